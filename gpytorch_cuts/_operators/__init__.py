"""Kernel matrices on grids, as products, entries and gradients on plain tensors."""
