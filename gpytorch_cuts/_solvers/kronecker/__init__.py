"""Full grids, on which the kernel is diagonal in a Kronecker product of small orthogonal matrices."""
