"""Handing points to the function, and keeping the checkpoint in step."""
