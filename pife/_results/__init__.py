"""What a fit answers: estimates, tests, predictions and factors."""
