"""Maximising an objective over hyperparameters, and reporting how that went."""
