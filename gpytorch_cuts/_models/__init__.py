"""The ready-made model: recipes, fitting, saving and sensitivity."""
