"""Bai's principal-components estimator, PC-IFE."""
