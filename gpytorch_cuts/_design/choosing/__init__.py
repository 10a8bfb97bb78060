"""Choosing the points to evaluate next."""
