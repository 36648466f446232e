"""Area, share and count by class, for the whole or for each zone."""
