"""The projection estimator, P-IFE."""
