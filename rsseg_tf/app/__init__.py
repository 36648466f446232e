"""The page of `label`, and its server. All learning is left to `teaching`."""
