"""Evaluating a user's function: chunks, executors and checkpoints."""
