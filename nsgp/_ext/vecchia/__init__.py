"""Vecchia approximations: ordering, neighbours, the U factor and solves with it."""
