"""The factors for values with gradients."""
