"""Delayed acceptance: a nearest-neighbour likelihood turns most bad proposals away cheaply.

A proposal first passes with chance `min(1, exp(s))`, and is then accepted with its exact log ratio
less s. Since s changes sign with the move's direction, the posterior is kept, however wrong s is.
"""

import functools
import math

import numpy as np

import nsgp
from nsgp_treed.leaves import Leaf, LeafModel, Shape, Statistics
from nsgp_treed.tables import Array

LEAST_ROWS = 400  # in a leaf, below which its exact factor costs little more
_NEIGHBORS = 11
_REMEMBERED = 16  # sets of neighbours: those of the large leaves, and of a few proposals


@functools.lru_cache(_REMEMBERED)
def _bound(coords: bytes, d: int) -> nsgp.BoundLikelihood:
    return nsgp.NNGP(_NEIGHBORS).bind(np.frombuffer(coords).reshape(-1, d))


def log_evidence(model: LeafModel, rows: Array, shape: Shape) -> float:
    """Roughly, a leaf's likelihood times its prior, integrated over its mean and its SD."""
    if not len(rows := rows[model.used[rows]]) or not model.prior.reaches_shape(shape):
        return math.nan
    x, residual, fields = model.coords[rows], model.residual[rows], model.fields(len(rows), shape)
    bound = _bound(x.tobytes(), x.shape[1]).with_smoothness(model.smoothness)
    assert bound is not None
    centre, spread = residual.mean(), residual.std() or 1.0
    r, one = (residual - centre) / spread, np.ones(len(rows))
    # Four densities give the determinant and the three quadratic forms.
    zero, *others = (-2 * bound.log_density(z, fields) for z in (0 * one, one, r, r + one))
    ones, squares, both = (value - zero for value in others)
    if not ones > 0:
        return math.nan
    mean, log_det = (both - squares - ones) / 2 / ones, zero - len(rows) * math.log(2 * math.pi)
    squares = spread**2 * max(squares - mean**2 * ones, 0.0)
    found = Statistics(len(rows), log_det, ones, centre + spread * mean, squares)
    return model.weighed(Leaf(shape, model.proposal(found, shape)[0]), found).weight


def screen(
    model: LeafModel,
    new: list[tuple[Array, Shape]],
    old: list[tuple[Array, Shape]],
    log_ratio: float,
    slack: float,
) -> float:
    """s for replacing some leaves, given the rest of the log ratio. It is `slack` nearer to 0."""
    if all(len(rows) < LEAST_ROWS for rows, _ in new + old):
        return 0.0
    gain, loss = (sum(log_evidence(model, *leaf) for leaf in leaves) for leaves in (new, old))
    guess = log_ratio + gain - loss
    return math.copysign(max(abs(guess) - slack, 0.0), guess) if math.isfinite(guess) else 0.0
