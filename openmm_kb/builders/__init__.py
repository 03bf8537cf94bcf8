"""Molecules, their files and parameters, and liquids."""
