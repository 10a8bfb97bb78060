"""Rows that depart from a full grid: missing, unevenly noisy and extra ones."""
