"""Users' frames, labels and columns, read into one form before any formula runs."""
