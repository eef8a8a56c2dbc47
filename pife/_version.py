"""The version of pife."""

__version__ = "0.1.0"
