"""Predictive distributions at a block of sites, with no notion of a model."""
