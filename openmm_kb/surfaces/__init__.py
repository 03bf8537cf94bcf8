"""Surface free energies by cleaving."""
