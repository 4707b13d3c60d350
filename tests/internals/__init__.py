"""Tests of single steps against their formulas. Each goes when its step does."""
