"""The lattice estimator: priors on the reflection coefficients, and their posterior."""
