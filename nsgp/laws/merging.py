"""Fewer components for a site's mixture, by merging draws that are alike."""

import itertools
import math

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laws.base import Latent

# Into how many groups the draws are cut by a parameter, then by their variance, then by their mean.
# With 32, the distribution function moves far less than it would with another set of draws.
_PLAIN_CUTS, _CUTS = (1, 8, 4), (8, 2, 2)


def merged(latent: Latent) -> tuple[Latent, Array]:
    """Components with their groups' means and variances, and their weights, (component,).

    If one of the `values` differs between draws, neighbouring groups share its average. So few
    groups could not keep the spread of several, and the draws are then left as they are.
    """
    varying = [key for key, x in latent.values.items() if np.ptp(x, axis=1).any()]
    count, cuts = latent.mean.shape[1], _CUTS if varying else _PLAIN_CUTS
    if count <= math.prod(cuts) or len(varying) > 1:
        return latent, np.full(count, 1 / count)
    parameter = latent.values[varying[0]] if varying else latent.mean
    order, edges = np.tile(np.arange(count), (len(parameter), 1)), np.array([0, count])
    keys = parameter, latent.variance + latent.nugget**2, latent.mean
    for sorted_by, cut in zip(keys, cuts, strict=True):
        for first, last in itertools.pairwise(edges if cut > 1 else ()):
            part = order[:, first:last]
            ranks = np.take_along_axis(sorted_by, part, 1).argsort(axis=1)
            part[:] = np.take_along_axis(part, ranks, 1)
        edges = np.arange((groups := (len(edges) - 1) * cut) + 1) * count // groups

    def average(x: Array, edges: Array = edges) -> Array:
        return np.add.reduceat(np.take_along_axis(x, order, 1), edges[:-1], axis=1) / np.diff(edges)

    centre = latent.mean[:, :1]
    mean = average(offsets := latent.mean - centre)
    variance = average(latent.variance) + np.maximum(average(offsets**2) - mean**2, 0)
    values = {name: x[:, : mean.shape[1]] for name, x in latent.values.items()}
    for key in varying:
        values[key] = np.repeat(average(parameter, edges[:: (each := cuts[1] * cuts[2])]), each, 1)
    nugget = np.sqrt(average(latent.nugget**2))
    return Latent(centre + mean, variance, nugget, values), np.diff(edges) / count
