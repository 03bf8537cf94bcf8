"""Clusters, cycles, contacts and cohesive energies, in a frame or along a run."""
