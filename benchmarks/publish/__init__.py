"""The manual's tables and pictures, made from the results files."""
