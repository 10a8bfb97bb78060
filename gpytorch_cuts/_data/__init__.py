"""Observations on a grid."""
