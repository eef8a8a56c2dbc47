"""The version of pife."""

__version__ = "0.2.0"
