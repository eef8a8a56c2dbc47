"""The version of pife."""

__version__ = "0.3.0"
