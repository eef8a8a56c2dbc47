"""Pesaran's common correlated effects, CCE."""
