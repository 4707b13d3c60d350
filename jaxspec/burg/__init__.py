"""Burg's recursion, direct and fast, and the choice and the check of an order."""
