"""What a command finds out about its input: readers report their guesses, and `audit` checks."""
