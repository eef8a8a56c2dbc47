"""Real panels to try the models on."""

from pife.datasets._gapminder import gapminder
from pife.datasets._growth import growth, growth_from_files

__all__ = ["gapminder", "growth", "growth_from_files"]
