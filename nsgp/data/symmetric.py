"""A covariate as an axis of a process: standardised, with any skew or long tail taken out.

Ranks would also stretch the ends of a covariate that is evenly spread. Johnson's curves
`asinh((x - a) / b)` do not: they run from a straight line to a logarithm, and never steepen.
"""

import numpy as np
from scipy import special

from nsgp.common.arguments import Array

_COMPARED = 201  # quantiles, evenly spaced in their normal scores
_CENTRES = np.linspace(0, 1, 11)  # the quantiles that are tried as a
_WIDTHS = np.geomspace(1e4, 1e-4, 33)  # b, in typical distances from the median


def fit_curve(x: Array) -> Array:
    """The a and b that bring x nearest to its normal scores, and the result's mean and SD."""
    ordered = np.sort(x)
    if not (away := np.abs(ordered - np.median(ordered))).any():
        return np.array([ordered[0], abs(ordered[0]) or 1.0, 0.0, 1.0])
    reach = -special.ndtri(0.5 / len(x))
    levels = special.ndtr(np.linspace(-reach, reach, _COMPARED))
    values = np.quantile(ordered, levels, method="nearest")
    ranks = (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")) / 2
    scores = special.ndtri(ranks / len(x))
    grids = np.meshgrid(np.quantile(ordered, _CENTRES), np.median(away[away > 0]) * _WIDTHS)
    a, b = (grid.reshape(-1, 1) for grid in grids)
    curves = np.arcsinh((values - a) / b)
    curves -= curves.mean(axis=1, keepdims=True)
    # Rounded, so that among curves that fit alike the straightest is taken.
    best = np.argmax((curves @ scores / np.linalg.norm(curves, axis=1)).round(6))
    curved = np.arcsinh((ordered - a[best]) / b[best])
    return np.array([a[best, 0], b[best, 0], curved.mean(), curved.std()])


def on_curve(x: Array, curve: Array) -> Array:
    a, b, mean, sd = curve
    return (np.arcsinh((x - a) / b) - mean) / sd
