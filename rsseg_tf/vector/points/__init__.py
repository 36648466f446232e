"""Objects that are points, and the heat maps that stand for them."""
