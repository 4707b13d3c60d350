"""The front doors: `fit` and its kin, and the functions that have SciPy's names."""
