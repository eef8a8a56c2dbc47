"""Covariance estimators and their reference distributions, shared by all models."""
