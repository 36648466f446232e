"""Writing one layer of our own as a GeoPackage or GeoJSON."""
