"""Tests for cycles in one record, in NumPy. Frequencies are in cycles per sample."""
