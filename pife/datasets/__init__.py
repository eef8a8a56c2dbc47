"""Real panels to try the models on."""

from pife.datasets._gapminder import gapminder

__all__ = ["gapminder"]
