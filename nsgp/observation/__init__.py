"""Observation models: how the response follows from the latent Gaussian model."""
