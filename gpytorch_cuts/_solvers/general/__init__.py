"""Solvers for noisy data on downward-closed grids that are no cut grids."""
