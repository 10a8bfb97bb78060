"""The geometry of incomplete grids: cuts, indexing and locating points."""
