"""The public models and results, which wire the other layers together."""
