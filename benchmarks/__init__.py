"""Measurements. `python -m benchmarks --help`, in the project root, lists them."""
