"""A model as a function of one vector: its value, gradient and information."""
