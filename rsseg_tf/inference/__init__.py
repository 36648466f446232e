"""Using a model: engines, the sliding window and `predict`."""
