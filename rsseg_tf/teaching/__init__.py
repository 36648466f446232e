"""A model from one image and a few samples: cached features, a small head, where to look next."""
