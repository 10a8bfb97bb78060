"""Cuts, indexing, recognising a grid, and data on it."""
