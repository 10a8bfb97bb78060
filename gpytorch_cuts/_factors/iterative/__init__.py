"""The iterative factor, for noisy values on downward-closed grids that are no cut grids."""
