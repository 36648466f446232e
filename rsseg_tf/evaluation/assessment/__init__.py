"""How right a map is, from a random sample of points that someone has looked at."""
