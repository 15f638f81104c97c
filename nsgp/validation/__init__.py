"""Scores out of sample: leave-one-out, cross-validation and comparisons of models."""
