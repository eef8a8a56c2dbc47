"""The public classes that `fit` and `compare` return, one file for each."""
