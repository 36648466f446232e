"""What is computed once for an image, whatever its samples are."""
