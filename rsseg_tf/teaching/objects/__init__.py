"""Single objects from a few examples."""
