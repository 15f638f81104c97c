"""The Laplace fit: the search for the mode, and draws about it."""
