"""Exact additive Gaussian processes on incomplete grids."""
