"""The default estimator under the exact likelihood, for uneven times and known errors."""
