"""Molecules that come with no force field: SMILES, and SDF, MOL and MOL2 files."""
