"""Saved models, the readers of data files, and safe writing."""
