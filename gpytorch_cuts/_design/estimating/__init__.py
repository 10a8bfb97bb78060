"""Estimating a design's error and its noise from the values so far."""
