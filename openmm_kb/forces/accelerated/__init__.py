"""Any System with its pair interactions, angles and torsions in the compiled kernels."""
