"""A posterior taken apart by cuts: terms, increments and Sobol indices."""
