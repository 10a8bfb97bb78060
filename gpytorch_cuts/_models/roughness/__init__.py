"""How rough the values are along the lines of their grid. Nothing here needs a fitted model."""
