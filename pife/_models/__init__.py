"""The public models, which wire the other layers together."""
