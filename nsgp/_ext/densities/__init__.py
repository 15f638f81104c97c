"""Densities, quantiles and integrals of mixtures and families."""
