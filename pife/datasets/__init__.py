"""Real panel data sets: Gapminder, and the paper's application to economic growth."""

from pife.datasets._gapminder import gapminder
from pife.datasets._growth import growth, growth_from_files

__all__ = ["gapminder", "growth", "growth_from_files"]
