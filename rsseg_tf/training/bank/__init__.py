"""The feature bank: a fixed set of tiles, with what a frozen network says of each."""
