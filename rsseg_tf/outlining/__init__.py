"""Outlining single objects from boxes and clicks, with SAM 2.1."""
