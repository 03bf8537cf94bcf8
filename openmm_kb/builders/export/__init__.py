"""A molecule's parameters as files for OpenMM, Amber and GROMACS."""
