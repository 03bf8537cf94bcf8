"""GROMACS topologies, read by GROMACS's own rules. What cannot be honoured is refused with its line."""
