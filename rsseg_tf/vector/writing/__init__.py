"""Writing one layer of our own."""
