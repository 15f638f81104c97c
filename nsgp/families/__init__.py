"""Families: the distribution of a response given the latent Gaussian model."""
