"""Means and covariances given a solved training set."""
