"""A Gaussian stand-in for the likelihood, in which latent weights can be integrated out.

The likelihood is taken as quadratic in the *fields* of the processes that have latent weights,
at some anchor sites, and in all other parameters. Given those processes' hyperparameters, the
rest ("inner" parameters) are then jointly normal. Unlike a quadratic in the parameters, this
follows the curved ridge along which a hyperparameter and its weights trade off.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from nsgp.common.arguments import Array
from nsgp.laplace.curvature import positive_root
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.leaves import Leaf
from nsgp.processes.base import Values
from nsgp.spatial.dense import mirror

_SMALLEST_SINGULAR_VALUE = 1e-4  # of the largest: weaker changes of the fields are left out


class Conditional(NamedTuple):
    """The inner parameters are N(mean, (U'U)^-1); `marginal` is the hyperparameters' density."""

    mean: Array
    upper: Array
    marginal: float

    def whiten(self, inner: Array) -> Array:
        return self.upper @ (inner - self.mean)

    def color(self, white: Array) -> Array:
        """The inverse of `whiten`, of one vector or of each row."""
        return self.mean + linalg.solve_triangular(self.upper, white.T, check_finite=False).T

    def log_volume(self) -> float:
        return -float(np.log(self.upper.diagonal()).sum())


class _Part(NamedTuple):
    """Some entries of the state, times `axes`, add to the coordinates at `columns`."""

    axes: Array
    columns: slice


class _Linear(NamedTuple):
    """For given hyperparameters, a = offset + M inner."""

    offset: Array
    blocks: list[tuple[Array, Any, slice]]  # M' is their sum, each at its rows and columns
    product: Array  # M' times the curvature
    conditional: Conditional | None


class Surrogate:
    """log likelihood = slope' a - |root a|^2 / 2, where a is linear in `Hierarchy.state` - origin.

    `parts` give that map: one for each leaf, and the last for the rest. Near the origin, x changes
    by `reduced @ a`; a saved surrogate does not keep that matrix.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        origin: Array,
        parts: list[_Part],
        slope: Array,
        root: Array,
        reduced: Array | None = None,
    ) -> None:
        self.hierarchy, self.origin, self.parts, self.reduced = hierarchy, origin, parts, reduced
        self.slope, self.root, self.curvature = slope, root, root.T @ root
        self._last: tuple[bytes, _Linear] | None = None

    @classmethod
    def fit(cls, h: Hierarchy, x: Array, gradient: Array, information: Array) -> Self:
        """From the likelihood's gradient and Gauss-Newton information in x."""
        # A hyperparameter and its weights can change a field alike; a has no such redundancy.
        parts, reduced, end = dict[Leaf, _Part](), np.zeros((len(x), len(x))), 0
        for leaves, entries, jacobian in h.jacobians(x):
            norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
            left, values, right = linalg.svd(jacobian / norms, full_matrices=False)
            kept = values > _SMALLEST_SINGULAR_VALUE * values[0]
            columns = slice(end, end := end + kept.sum())
            reduced[entries, columns] = right[kept].T / values[kept] / norms[:, None]
            axes = np.split(left[:, kept], np.cumsum([leaf.size for leaf in leaves]))
            parts |= {leaf: _Part(part, columns) for leaf, part in zip(leaves, axes, strict=False)}
        rest = _Part(np.eye(len(h.rest)), slice(end, end := end + len(h.rest)))
        reduced[h.rest, rest.columns] = rest.axes
        reduced = reduced[:, :end]
        root = positive_root(reduced.T @ information @ reduced)
        ordered = [*(parts[leaf] for leaf in h.leaves), rest]
        return cls(h, h.state(x), ordered, gradient @ reduced, root, reduced)

    @classmethod
    def from_arrays(cls, h: Hierarchy, arrays: Mapping[str, Array]) -> Self:
        stack = np.vstack([arrays["slope"], arrays["root"]])
        blocks = np.split(stack.T, [rows.stop for rows in h.rows.values()])
        parts, identity = [_Part(block, slice(None)) for block in blocks], np.eye(len(stack))
        return cls(h, arrays["origin"], parts, identity[0], identity[1:])

    @functools.cached_property
    def arrays(self) -> dict[str, Array]:
        """The `origin`, and the `slope` and `root` in terms of the state, as runs keep them."""
        stack = np.vstack([self.slope, self.root])
        stack = np.hstack([stack[:, columns] @ axes.T for axes, columns in self.parts])
        return {"origin": self.origin, "slope": stack[0], "root": stack[1:]}

    def conditional(self, x: Array) -> Conditional | None:
        """The inner parameters given x's hyperparameters, or None where those are absurd."""
        return self._at(x).conditional

    def coordinates(self, x: Array) -> Array:
        """The vector a of each row of x. The rows must have the same hyperparameters."""
        here, inner = self._at(x[0]), x[:, self.hierarchy.inner]
        out = np.tile(here.offset, (len(x), 1))
        for block, where, columns in here.blocks:
            out[:, columns] += inner[:, where] @ block
        return out

    def _at(self, x: Array) -> _Linear:
        key = x[self.hierarchy.hyper].tobytes()
        if self._last is None or key != self._last[0]:
            with np.errstate(all="ignore"):
                self._last = key, self._linearize(x)
        return self._last[1]

    def _linearize(self, x: Array) -> _Linear:
        h, bare, size = self.hierarchy, x.copy(), len(self.hierarchy.inner)
        bare[h.inner] = 0
        values, offset = h.layout.constrain(bare), np.zeros(len(self.slope))
        blocks = []
        for leaf, where, (axes, columns) in zip(
            h.leaves, h.weights_in_inner, self.parts, strict=False
        ):
            offset[columns] += (leaf.field(values) - self.origin[h.rows[leaf]]) @ axes
            blocks.append((leaf.design(values).T @ axes, where, columns))
        axes, columns = self.parts[-1]
        offset[columns] -= self.origin[len(self.origin) - len(h.rest) :] @ axes
        blocks.append((axes, slice(len(h.latent), size), columns))

        slope = self.slope - self.curvature @ offset
        linear, product, precision = np.zeros(size), np.zeros((size, len(offset))), np.eye(size)
        for block, where, columns in blocks:
            linear[where] += block @ slope[columns]
            product[where] += block @ self.curvature[columns]
        for block, where, columns in blocks:
            precision[where] += block @ product[:, columns].T
        upper, failed = lapack.dpotrf(precision.T, overwrite_a=True)
        mean = linear if failed or not size else lapack.dpotrs(upper, linear)[0]
        if failed or not np.isfinite(mean).all():
            return _Linear(offset, blocks, product, None)
        twice = (self.slope + slope) @ offset + linear @ mean - bare @ bare
        marginal = twice / 2 - np.log(upper.diagonal()).sum()
        return _Linear(offset, blocks, product, Conditional(mean, upper, marginal))

    def marginal(self, x: Array) -> tuple[float, Array]:
        """The log marginal density of x's hyperparameters, and its gradient in them.

        The inner parameters' mean is a maximum, so only the fields' and the basis's changes count.
        """
        h, here = self.hierarchy, self._at(x)
        if (given := here.conditional) is None:
            return -math.inf, np.zeros(len(h.hyper))
        best, gradient = x.copy(), -x
        best[h.inner] = given.mean
        slope = self.slope - self.curvature @ self.coordinates(best[None])[0]
        mirror(covariance := lapack.dpotri(given.upper)[0])
        for leaf, where, (axes, columns) in zip(
            h.leaves, h.weights_in_inner, self.parts, strict=False
        ):
            weights = axes @ (covariance[where] @ here.product[:, columns]).T
            change = functools.partial(_first_order, leaf, axes @ slope[columns], weights)
            for i, derivative in h.slopes(leaf, change, best).items():
                gradient[i] += derivative
        if not np.isfinite(gradient).all():
            return -math.inf, np.zeros(len(h.hyper))
        return given.marginal, gradient[h.hyper]


def _first_order(leaf: Leaf, slope: Array, weights: Array, values: Values) -> float:
    """What changes as the marginal does: through the fit, and through the log determinant."""
    return float(slope @ leaf.field(values) - np.vdot(weights, leaf.design(values)))
