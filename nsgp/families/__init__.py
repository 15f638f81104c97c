"""Families: the distribution of a response given the latent z, and their predictive laws."""
