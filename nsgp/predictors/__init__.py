"""Predictors: one posterior draw to a predictive distribution."""
