"""Factorisations of a kernel matrix plus noise: solves, log-determinants and their gradients."""
