"""Likelihoods: fields and data to a log density."""
