"""Units, errors, estimates, molecules, box geometry and a System's pair model."""
