"""Point estimates, and the per-entity moments that inference needs."""
