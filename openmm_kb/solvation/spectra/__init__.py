"""Ghost states and spectral shifts."""
