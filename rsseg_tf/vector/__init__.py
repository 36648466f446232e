"""Shapes in, polygons out."""
