"""What several test modules share: panels, stored results, and slow and obvious estimators."""
