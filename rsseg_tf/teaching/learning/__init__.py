"""What each round computes from the samples."""
