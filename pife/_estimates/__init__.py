"""A fit's numbers under their labels: coefficients, tests, residuals and factors."""
