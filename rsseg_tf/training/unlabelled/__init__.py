"""Learning from imagery without labels."""
