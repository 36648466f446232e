"""Teaching a small network what a large one says of unlabelled imagery."""
