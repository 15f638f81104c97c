"""Markov chains: the plan of updates, changes of variable, and running them."""
