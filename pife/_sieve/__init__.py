"""The sieve basis in the characteristics, and the projection off it."""
