"""Grids, windows, bands, label rasters and maps."""
