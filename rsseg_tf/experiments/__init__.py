"""What the scripts in experiments/ run: a paper's rows, trained, scored and set in tables."""
