"""Free-energy profiles along a coordinate."""
