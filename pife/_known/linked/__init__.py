"""Solve for the periods' coefficients where gaps or weights link them to the entities' slopes."""
