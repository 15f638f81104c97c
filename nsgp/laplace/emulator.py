"""The integrated mean's conditional, by kernel ridge regression on a few exact ones.

Each exact conditional costs a likelihood. It is a smooth function of the other parameters, so a
regression is usually as good, and its leave-one-out error says whether it is.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.posterior.mean import MeanGiven

_WIDTH = 4.0  # of the Gaussian kernel, beside the features' spread, so that it is nearly linear
_RIDGES = np.logspace(-10, 2, 13)


class Emulator:
    """A fit of `conditionals` to `features`, which have a row for each.

    Attributes:
        error: The leave-one-out Kullback-Leibler divergence for each coefficient, on average.
    """

    def __init__(self, features: Array, conditionals: Sequence[MeanGiven]) -> None:
        self.features, self.centre = features, conditionals[0]
        self.spreads = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), 1.0)
        changes = np.array([_change(given, self.centre) for given in conditionals])
        self.level = changes.mean(axis=0)
        kernel = self._kernel(features)
        self.weights, errors = _ridge_regression(kernel, changes)
        self._training = kernel.mean(axis=0)
        self.error = _divergence(changes - errors, changes)

    def _kernel(self, features: Array) -> Array:
        from scipy.spatial.distance import cdist

        squares = cdist(features / self.spreads, self.features / self.spreads, "sqeuclidean")
        return np.exp(-0.5 * squares / (_WIDTH**2 * len(self.spreads)))

    def __call__(self, features: Array) -> list[MeanGiven]:
        """The conditional at each row."""
        kernel = self._kernel(features) - self._training
        both = self.centre.root @ _undo_logs(self.level + np.tensordot(kernel, self.weights, 1))
        return [MeanGiven(self.centre.mean + each[:, -1], each[:, :-1]) for each in both]


def _ridge_regression(kernel: Array, changes: Array) -> tuple[Array, Array]:
    """The weights and the leave-one-out errors, for the ridge that makes those least."""
    # Within the contrasts, the level is fitted freely and left out with each point.
    contrasts = linalg.helmert(len(changes)).T
    values, vectors = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    vectors = contrasts @ vectors
    inverses = vectors / (np.abs(values) + _RIDGES[:, None, None]) @ vectors.T
    weights = np.tensordot(inverses, changes, 1)
    errors = weights / np.einsum("rii->ri", inverses)[..., None, None]
    best = (errors**2).sum(axis=(1, 2, 3)).argmin()
    return weights[best], errors[best]


def _change(given: MeanGiven, centre: MeanGiven) -> Array:
    """[root, mean] where the `centre` is standard normal, with the root's diagonal in logs."""
    both = np.column_stack([given.root, given.mean - centre.mean])
    change = linalg.solve_triangular(centre.root, both, check_finite=False)
    np.fill_diagonal(change, np.log(change.diagonal()))
    return change


def _undo_logs(changes: Array) -> Array:
    both, diagonal = changes.copy(), np.arange(changes.shape[1])
    both[:, diagonal, diagonal] = np.exp(both[:, diagonal, diagonal])
    return both


def _divergence(found: Array, exact: Array) -> float:
    if not found.size:  # no mean is integrated out
        return 0.0
    with np.errstate(all="ignore"):
        one, other = _undo_logs(found), _undo_logs(exact)
        one[..., -1] -= other[..., -1]
        relative = np.linalg.solve(other[..., :-1], one)
        logs = np.einsum("nii->n", (found - exact)[..., :-1])
        mean = np.mean(0.5 * (relative**2).sum(axis=(1, 2)) - logs) / found.shape[1] - 0.5
    return float(mean) if np.isfinite(mean) else np.inf
