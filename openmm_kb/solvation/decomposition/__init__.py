"""Energies and temperatures by species."""
