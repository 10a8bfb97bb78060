"""Kernel matrices on downward-closed grids that are no cut grids."""
