"""Checking a fitted model against its data."""
