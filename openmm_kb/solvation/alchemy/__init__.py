"""Solvation free energies, by mixing one solute into another."""
