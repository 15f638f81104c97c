"""A Gaussian stand-in for the likelihood, in which latent weights can be integrated out.

The likelihood is taken as quadratic in the *fields* of the processes that have latent weights,
at some anchor sites, and in all other parameters. Given those processes' hyperparameters, the
rest ("inner" parameters) are then jointly normal. Unlike a quadratic in the parameters, this
follows the curved ridge along which a hyperparameter and its weights trade off.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.arguments import Array
from nsgp.laplace.leaves import Leaf, all_nodes, find_leaves, linked
from nsgp.posterior.density import Posterior
from nsgp.posterior.tree import take

_SMALLEST_SINGULAR_VALUE = 1e-4


class Conditional(NamedTuple):
    """The inner parameters are N(mean, (U'U)^-1); `marginal` is the hyperparameters' density."""

    mean: Array
    upper: Array
    marginal: float

    def whiten(self, inner: Array) -> Array:
        return self.upper @ (inner - self.mean)

    def color(self, white: Array) -> Array:
        return self.mean + linalg.solve_triangular(self.upper, white, check_finite=False)

    def log_volume(self) -> float:
        return -float(np.log(self.upper.diagonal()).sum())


class Hierarchy:
    """The split of x into hyperparameters, latent weights and the rest.

    A saved surrogate has meaning only with its own split, so `arrays` are saved beside it.
    """

    def __init__(self, posterior: Posterior, arrays: dict[str, Array] | None = None) -> None:
        self.layout = layout = posterior.layout
        self.arrays = arrays = arrays or find_leaves(posterior.problem, layout)
        nodes, sites = all_nodes(posterior.problem), posterior.problem.sites
        for key, count in [
            ("leaves", len(nodes)),
            ("latent", layout.size),
            ("anchors", len(sites)),
        ]:
            _check_places(arrays[key], count, key)
        anchors = take(sites, arrays["anchors"]) if len(arrays["leaves"]) else sites
        latent = {name for name, where in layout.slices.items() if where.start in arrays["latent"]}
        self.leaves = [Leaf(nodes[i], layout, latent, anchors) for i in arrays["leaves"]]
        ends = np.cumsum([0, *(leaf.size for leaf in self.leaves)])
        self.rows = dict(zip(self.leaves, map(slice, ends, ends[1:]), strict=True))
        names = dict.fromkeys(name for leaf in self.leaves for name in leaf.names)
        self.hyper = layout.indices(name for name in names if name not in latent)
        self.latent = layout.indices(name for name in names if name in latent)
        self.own = np.concatenate([self.hyper, self.latent])
        self.rest = np.setdiff1d(np.arange(layout.size), self.own)
        self.inner = np.concatenate([self.latent, self.rest])

    def groups(self) -> list[Array]:
        """The hyperparameters of each process, together with any that shares a parameter."""
        groups = (self.layout.indices(names) for names in linked(x.names for x in self.leaves))
        return [hyper for group in groups if len(hyper := np.intersect1d(group, self.hyper))]

    def fields(self, x: Array) -> Array:
        values = self.layout.constrain(x)
        return np.concatenate([np.empty(0), *(leaf.field(values) for leaf in self.leaves)])

    def project(self, x: Array, matrix: Array) -> Array:
        """`matrix` times the derivative of `fields` in the latent weights."""
        values, out = self.layout.constrain(x), np.zeros((len(matrix), self.layout.size))
        for leaf, rows in self.rows.items():
            for name in leaf.latent:
                out[:, self.layout.slices[name]] += matrix[:, rows] @ leaf.basis(values, name)
        return out[:, self.latent]


def _check_places(places: Array, count: int, name: str) -> None:
    """They may come from a file."""
    whole = isinstance(places, np.ndarray) and places.ndim == 1 and places.dtype.kind == "i"
    if not whole or len(np.unique(places[(places >= 0) & (places < count)])) < len(places):
        raise ValueError(f"the {name} must be distinct places among {count}")


class Surrogate:
    """log likelihood = slope' e - |root e|^2 / 2, where e = (fields, rest) - origin."""

    def __init__(self, hierarchy: Hierarchy, origin: Array, slope: Array, root: Array) -> None:
        self.hierarchy = hierarchy
        self.arrays = {"origin": origin, "slope": slope, "root": root}
        self.origin, self._stack = origin, np.vstack([slope, root])
        self._last: tuple[bytes, Conditional | None] = (b"none", None)

    @classmethod
    def fit(cls, h: Hierarchy, x: Array, gradient: Array, information: Array) -> "Surrogate":
        """From the likelihood's gradient and Gauss-Newton information in x."""
        fields = h.fields(x)
        # x = reduced @ a near here, where a = to_reduced @ e has no redundant direction.
        reduced = to_reduced = np.eye(len(x))
        if h.leaves:
            steps = 1e-4 * h.layout.scales()[h.hyper, None] * np.eye(len(x))[h.hyper]
            columns = [(h.fields(x + s) - h.fields(x - s)) / (2 * s.sum()) for s in steps]
            jacobian = np.column_stack([*columns, h.project(x, np.eye(len(fields)))])
            norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
            left, values, right = linalg.svd(jacobian / norms, full_matrices=False)
            kept = values > _SMALLEST_SINGULAR_VALUE * values[0]
            reduced = np.zeros((len(x), kept.sum() + len(h.rest)))
            reduced[h.own, : kept.sum()] = right[kept].T / values[kept] / norms[:, None]
            reduced[h.rest, kept.sum() :] = np.eye(len(h.rest))
            to_reduced = linalg.block_diag(left[:, kept].T, np.eye(len(h.rest)))
        curvature = reduced.T @ information @ reduced
        root = positive_root(curvature) @ to_reduced
        return cls(h, np.concatenate([fields, x[h.rest]]), gradient @ reduced @ to_reduced, root)

    def conditional(self, x: Array) -> Conditional | None:
        """The inner parameters given x's hyperparameters, or None where those are absurd."""
        key = x[self.hierarchy.hyper].tobytes()
        if key != self._last[0]:
            with np.errstate(all="ignore"):
                self._last = key, self._conditional(x)
        return self._last[1]

    def _conditional(self, x: Array) -> Conditional | None:
        h, bare = self.hierarchy, x.copy()
        bare[h.inner] = 0
        fields = h.fields(bare)
        offset = self._stack @ (np.concatenate([fields, bare[h.rest]]) - self.origin)
        design = np.hstack([h.project(bare, self._stack), self._stack[:, len(fields) :]])
        linear = design[0] - offset[1:] @ design[1:]
        precision = design[1:].T @ design[1:] + np.eye(len(h.inner))
        try:
            upper = linalg.cholesky(precision)
            mean = linalg.cho_solve((upper, False), linear)
        except ValueError:
            return None
        quadratic = linear @ mean - offset[1:] @ offset[1:] - bare @ bare
        return Conditional(mean, upper, offset[0] + quadratic / 2 - np.log(upper.diagonal()).sum())

    def marginal(self, x: Array, hyper: Array) -> float:
        x = x.copy()
        x[self.hierarchy.hyper] = hyper
        conditional = self.conditional(x)
        return -math.inf if conditional is None else conditional.marginal


def positive_root(matrix: Array) -> Array:
    """R with R'R = the symmetric part of `matrix`, its eigenvalues made positive."""
    scale = np.sqrt(np.abs(matrix.diagonal()) + 1)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    return np.sqrt(np.abs(values))[:, None] * vectors.T * scale
