"""OpenFF Sage 2.3.0 with AshGC charges, evaluated with RDKit and NumPy."""
