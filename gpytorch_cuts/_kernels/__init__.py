"""The additive kernel, its 1-D base kernels and its prediction strategy."""
