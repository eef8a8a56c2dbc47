"""The estimation sample: validated once, then frozen."""
