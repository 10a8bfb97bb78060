"""Solves and log-determinants of kernel plus noise, on plain tensors."""
