"""The inner parameters' normal distribution, when some groups have too many weights to factorise.

Their block A of the precision is only multiplied by. Lanczos's iteration gives `f(A) v` for the
inverse, the inverse root and the logarithm alike (Ubaru, Chen and Saad 2017), and a few fixed
random vectors estimate traces. The other entries' marginal is exact, and dense.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.laplace.normal import Conditional, DenseConditional
from nsgp.posterior.information_matrix import Information

_TOLERANCE, _MOST_STEPS = 1e-3, 400  # a residual, over the vector's own length
_COLUMNS = 16  # at a time, since every step's vectors are kept
_PROBES = 4  # thousands of weights make a trace nearly the same for each


def matrix_functions(
    times: Callable[[Array], Array], columns: Array, *functions: Callable[[Array], Array]
) -> Array:
    """`f(A) @ columns` for each function, (function, m, k), where `times` multiplies by A."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, diagonal, beside = (
        [columns / np.where(lengths > 0, lengths, 1)],
        list[Array](),
        [0 * lengths],
    )
    pivot, residual = np.ones(len(lengths)), lengths > 0
    while np.any(residual > _TOLERANCE) or not diagonal:
        if len(basis) > _MOST_STEPS:
            raise np.linalg.LinAlgError("the weights' precision is too ill-conditioned")
        image = times(basis[-1]) - beside[-1] * basis[max(len(basis) - 2, 0)]
        diagonal.append(np.where(basis[-1].any(axis=0), np.einsum("ik,ik->k", image, basis[-1]), 1))
        image -= diagonal[-1] * basis[-1]
        pivot = diagonal[-1] - beside[-1] ** 2 / pivot
        # Once a column is exact, what is left of it is rounding, and is dropped.
        beside.append((size := np.linalg.norm(image, axis=0)) * (size > 1e-10))
        basis.append(image / np.where(beside[-1] > 0, size, np.inf))
        residual = residual * beside[-1] / np.abs(pivot)  # that of conjugate gradients
    weights = np.empty((len(functions), len(diagonal), len(lengths)))
    for k, length in enumerate(lengths):
        values, axes = linalg.eigh_tridiagonal(np.array(diagonal)[:, k], np.array(beside)[1:-1, k])
        weights[..., k] = [length * axes @ (f(values) * axes[0]) for f in functions]
    terms = (weights[:, j, None] * vectors for j, vectors in enumerate(basis[:-1]))
    return sum(terms, np.zeros(()))


def _inverse_root(values: Array) -> Array:
    return values**-0.5


class IterativeConditional(Conditional):
    """For the precision `I + D H D`, with the `information` H and the diagonal D of `spreads`.

    `linear` is the log density's slope at zero. It raises a LinAlgError if a solve fails.
    """

    def __init__(
        self, information: Information, spreads: Array, linear: Array, level: float = 0.0
    ) -> None:
        assert information.gram is not None and information.cross is not None
        self._gram, self._many = information.gram, information.many
        own, others = np.split(spreads, [self._many])
        # The iteration sees A scaled to a unit diagonal, which it makes far better conditioned.
        self._units = (1 + own**2 * self._gram.diagonal)[:, None] ** -0.5
        self._outer = own[:, None] * self._units
        right = np.column_stack([information.cross * np.outer(own, others), linear[: self._many]])
        solved = self._solve_many(right)
        # In this form, the Schur complement's error is the square of the solve's.
        residual = right - self._times(solved / self._units) / self._units
        removed = right.T @ solved + solved.T @ residual
        self._regression = solved[:, :-1]
        schur = information.dense * np.outer(others, others) + np.eye(len(others))
        schur -= removed[:-1, :-1]
        self._others = DenseConditional(schur, linear[self._many :] - removed[:-1, -1])
        self.upper = self._others.upper
        self.mean = self._joined(solved[:, -1], self._others.mean)
        self._level = level + removed[-1, -1] / 2 + self._others.log_evidence

    @property
    def log_evidence(self) -> float:  # type: ignore[override]
        return self._level + self.log_volume() - self._others.log_volume()

    def _times(self, columns: Array) -> Array:
        return self._units**2 * columns + self._outer * (self._gram @ (self._outer * columns))

    def _apply(self, function: Callable[[Array], Array], columns: Array) -> Array:
        parts = np.split(columns, range(_COLUMNS, columns.shape[1], _COLUMNS), axis=1)
        return np.hstack([matrix_functions(self._times, part, function)[0] for part in parts])

    def _solve_many(self, columns: Array) -> Array:
        return self._units * self._apply(np.reciprocal, self._units * columns)

    def _joined(self, given_others: Array, others: Array) -> Array:
        """Whole vectors, in which the many weights follow their regression on the others."""
        return np.concatenate([given_others - others @ self._regression.T, others], axis=-1)

    def deviation(self, white: Array) -> Array:
        many, others = np.split(np.atleast_2d(white), [self._many], axis=1)
        # An antithetic pair needs only one root.
        paired = len(many) % 2 == 0 and np.array_equal(many[::2], -many[1::2])
        roots = (self._units * self._apply(_inverse_root, many[:: 1 + paired].T)).T
        roots = np.stack([roots, -roots], axis=1).reshape(many.shape) if paired else roots
        return self._joined(roots, self._others.deviation(others)).reshape(white.shape)

    def _reduced(self, gradient: Array) -> Array:
        return gradient[..., self._many :] - gradient[..., : self._many] @ self._regression

    def pull_back(self, gradient: Array) -> Array:
        many = self._apply(_inverse_root, self._units * gradient[: self._many, None])
        return np.append(many, self._others.pull_back(self._reduced(gradient)))

    def solve(self, gradient: Array) -> Array:
        many = self._solve_many(gradient[: self._many, None])[:, 0]
        return self._joined(many, self._others.solve(self._reduced(gradient)))

    def regressed(self, rows: Array) -> Array:
        return self._others.regressed(self._reduced(rows))

    @functools.cached_property
    def _signs(self) -> Array:
        return np.random.default_rng(0).choice([-1.0, 1.0], (self._many, _PROBES))

    @functools.cached_property
    def _probed(self) -> tuple[float, Array]:
        """Half the log determinant of A, and each weight's variance given the other entries."""
        logs, roots = matrix_functions(self._times, self._signs, np.log, _inverse_root)
        half = np.vdot(self._signs, logs) / (2 * _PROBES) - np.log(self._units).sum()
        return half, np.square(self._units * roots).mean(axis=1)

    def log_volume(self) -> float:
        return self._others.log_volume() - self._probed[0]

    def total_variance(self, entries: Array) -> float:
        if entries[0] >= self._many:
            return self._others.total_variance(entries - self._many)
        through_others = self._others.pull_back(self._regression[entries].T)
        return float(self._probed[1][entries].sum() + np.square(through_others).sum())

    def spectrum(self, entries: Array) -> tuple[Array, Array, Array]:
        if entries[0] >= self._many:
            return self._others.spectrum(entries - self._many)
        # Equal axes, as many as give the right traces of I - C and of its square. The evidence
        # then has the right slope and information in the group's scale.
        signs = np.zeros(self._signs.shape)
        signs[entries] = self._signs[entries]
        second = np.square(signs - self._solve_many(signs))[entries].sum() / _PROBES
        first = max(len(entries) - self.total_variance(entries), 1e-12)
        share = float(np.clip(second / first, first / len(entries), 1))
        count = first / share
        square = np.square(self.mean[entries]).sum() / count
        return np.array([1 - share]), np.array([square]), np.array([count])
