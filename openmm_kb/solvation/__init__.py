"""A solute in its solvent: free energies, spectral shifts and energies by species."""
