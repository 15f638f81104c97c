"""The integrated mean's conditional, as a quadratic through a few exact ones.

Each exact conditional costs a likelihood. Many sites leave the other parameters so little room
that a quadratic in them is usually as good, which is tried before it is relied on.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from nsgp.arguments import Array
from nsgp.posterior.density import MeanGiven

_NODE = math.sqrt(3)  # of the three-point Gauss-Hermite rule
# Products of two coordinates are added in batches as needed, at two likelihoods each.
_BATCH, _MOST_PRODUCTS = 10, 100
# The mean Kullback-Leibler divergence allowed for each coefficient: that of a shift by a tenth of
# its standard deviation.
_TOLERANCE = 0.005


class _NoDensity(Exception):
    pass


def emulate(
    exact: Callable[[Array], MeanGiven | None], trials: Array
) -> Callable[[Array], MeanGiven] | None:
    """Return a cheap `exact`, or None if that fails somewhere or the `trials` show a difference.

    Both take standard normal coordinates, and `trials` has a row of them for each trial.
    """

    def required(white: Array) -> MeanGiven:
        if (given := exact(white)) is None:
            raise _NoDensity
        return given

    try:
        expected = [required(white) for white in trials]
        if not (width := len(expected[0].mean)):
            return lambda white: expected[0]
        quadratic = _Quadratic(required, trials.shape[1])
        pairs = quadratic.likely_pairs()[:_MOST_PRODUCTS]
        while (
            not np.mean([*map(_divergence, map(quadratic, trials), expected)]) < width * _TOLERANCE
        ):
            if not pairs:
                return None
            for i, j in pairs[:_BATCH]:
                quadratic.add_product(i, j)
            del pairs[:_BATCH]
    except _NoDensity:
        return None
    return quadratic


class _Quadratic:
    """It starts as a sum of parabolas, one along each coordinate."""

    def __init__(self, exact: Callable[[Array], MeanGiven], size: int) -> None:
        self.exact, self.centre, self.steps = exact, exact(np.zeros(size)), _NODE * np.eye(size)
        up, down = (np.array([*map(self._change, sign * self.steps)]) for sign in (1, -1))
        self.slopes, self.curves = (up - down) / (2 * _NODE), (up + down) / (2 * _NODE**2)
        self.pairs = [(i, i) for i in range(size)]

    def _change(self, white: Array) -> Array:
        """The shift and the root in the centre's units, with the root's diagonal in logs."""
        given = self.exact(white)
        change = _relative(given, self.centre)
        np.fill_diagonal(change, np.log(change.diagonal()))
        return change.ravel()

    def likely_pairs(self) -> list[tuple[int, int]]:
        """Pairs of coordinates, first those that each matter most alone."""
        effects = np.linalg.norm(np.hstack([self.slopes, self.curves]), axis=1)
        pairs = [(i, j) for i in range(len(effects)) for j in range(i)]
        return sorted(pairs, key=lambda pair: -effects[pair[0]] * effects[pair[1]])

    def add_product(self, i: int, j: int) -> None:
        corner = self.steps[i] + self.steps[j]
        both = (self._change(corner) + self._change(-corner)) / (2 * _NODE**2)
        self.curves = np.vstack([self.curves, both - self.curves[i] - self.curves[j]])
        self.pairs.append((i, j))

    def __call__(self, white: Array) -> MeanGiven:
        change = white @ self.slopes + white[np.array(self.pairs)].prod(axis=1) @ self.curves
        change = change.reshape(len(self.centre.mean), -1)
        np.fill_diagonal(change, np.exp(change.diagonal()))
        change = self.centre.root @ change
        return MeanGiven(self.centre.mean + change[:, -1], change[:, :-1])


def _relative(one: MeanGiven, other: MeanGiven) -> Array:
    """[root, mean] of `one`, in coordinates where `other` is standard normal."""
    both = np.column_stack([one.root, one.mean - other.mean])
    return linalg.solve_triangular(other.root, both, check_finite=False)


def _divergence(one: MeanGiven, other: MeanGiven) -> float:
    relative = _relative(one, other)
    return float(0.5 * ((relative**2).sum() - len(relative)) - np.log(relative.diagonal()).sum())
