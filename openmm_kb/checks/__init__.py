"""What `openmm-kb check` runs: each force, and the plugin, against an independent value on a given platform."""
