"""Radial distributions, diffusion, rotation and the symmetry index."""
