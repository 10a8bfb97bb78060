"""Fitting the candidate kernels, choosing among them, and setting the error bars."""
