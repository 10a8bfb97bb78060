"""Kernel mathematics, as pure functions of points and hyperparameters."""
