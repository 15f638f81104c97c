"""Geometry and covariance, with no notion of a model."""
