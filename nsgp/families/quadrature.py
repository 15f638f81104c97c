"""Tilted moments of any log density, by a grid that moves and shrinks until it fits."""

import math
from collections.abc import Callable

import numpy as np

from nsgp.common.arguments import Array
from nsgp.processes.base import Values

# In SDs. The trapezoid rule is then good to 1e-6 for a smooth density with exponential tails.
_NODES = np.linspace(-12, 12, 61)
_SPACING = _NODES[1] - _NODES[0]
_FITS = 0.35  # a grid fits once the mean and the log SD that it finds are this near its own
_MOST_PASSES = 40  # each can shrink a grid fivefold
_ROWS_AT_ONCE = 4096

LogDensity = Callable[[Array, Array, Values], Array]


def take_rows(values: Values, rows: Array | slice) -> Values:
    """The same values, with the columns among them at some rows."""
    return {key: x[rows] if np.ndim(x) else x for key, x in values.items()}


def tilted_moments(
    log_density: LogDensity, y: Array, mean: Array, variance: Array, values: Values
) -> Array:
    """As `Family.tilted`."""
    out = np.empty((3, len(y)))
    centre, width = np.array(mean, float), np.sqrt(variance)
    for first in range(0, len(y), _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, len(y)))
        for _ in range(_MOST_PASSES):
            z = centre[rows] + width[rows] * _NODES[:, None]
            with np.errstate(all="ignore"):
                logs = log_density(y[rows], z, take_rows(values, rows))
                logs = np.where(np.isnan(logs), -np.inf, logs)
                total, shift, spread = _moments(logs - (z - mean[rows]) ** 2 / (2 * variance[rows]))
                total += np.log(_SPACING * width[rows] / np.sqrt(2 * math.pi * variance[rows]))
            out[:, rows] = total, centre[rows] + width[rows] * shift, (width[rows] * spread) ** 2
            # Mass at an end lies beyond the grid, as it may if there is none at all.
            inside = np.abs(shift) < _NODES[-2]
            factor = np.where(inside, np.maximum(spread, _SPACING / 2), 2.0)
            centre[rows] += width[rows] * np.nan_to_num(shift)
            width[rows] *= factor
            if not len(rows := rows[~(np.abs(shift) + np.abs(np.log(factor)) < _FITS)]):
                break
    return out


def _moments(logs: Array) -> tuple[Array, Array, Array]:
    """The log of each column's sum, and the mean and the SD of `_NODES` under it."""
    top = logs.max(axis=0)
    weights = np.exp(logs - top)
    weights /= (total := weights.sum(axis=0))
    mean = _NODES @ weights
    spread = np.sqrt(np.einsum("ij,ij->j", weights, (_NODES[:, None] - mean) ** 2))
    return np.where(top > -np.inf, top + np.log(total), -np.inf), mean, spread
