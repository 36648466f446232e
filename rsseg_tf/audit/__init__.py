"""Checks of scenes and labels. Each is a small function from samples of scenes to findings."""
