"""Choosing where to evaluate a function: the adaptive design."""
