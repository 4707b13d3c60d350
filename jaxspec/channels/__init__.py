"""Several channels: a lattice of matrix reflection coefficients."""
