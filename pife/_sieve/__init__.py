"""The sieve basis in the characteristics."""
