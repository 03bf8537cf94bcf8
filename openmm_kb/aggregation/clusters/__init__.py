"""Droplets and crystallites: building them, keeping them whole, and running them."""
