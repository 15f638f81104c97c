"""Samplers: updates of a vector under a log density. They know nothing of space."""
