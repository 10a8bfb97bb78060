"""Finding the grid that rows of coordinates fill."""
