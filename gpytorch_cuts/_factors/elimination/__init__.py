"""The solver for cut grids with noise: top points in closed form, then the interface."""
