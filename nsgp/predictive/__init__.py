"""Predictive distributions at new sites, and the checks that they are in proportion to the data."""
