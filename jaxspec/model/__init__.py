"""The AR model and its methods, and the interface that a posterior offers it."""
