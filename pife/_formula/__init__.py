"""Formulas: the only part of pife that imports patsy. What it returns can be pickled."""
