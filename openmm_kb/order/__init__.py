"""Order parameters and basins."""
