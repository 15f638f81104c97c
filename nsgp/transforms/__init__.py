"""Increasing maps from the response y to the z that the Gaussian model describes."""
