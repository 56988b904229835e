"""Sparse rows: a list for each column, and exact answers."""
