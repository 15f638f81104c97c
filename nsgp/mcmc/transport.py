"""A partially non-centred parameterisation: the transport of weights as hyperparameters move.

Under the surrogate, the weights given the hyperparameters are N(m, P^-1) with P = I + A'A, so
they can be written w = m + P^-1 (a + A'b) with a and b standard normal. We draw (a, b) given w and
hold them fixed. Directions that the data inform then keep their field, as in a centred update,
and the others keep their weights, as in a non-centred one. The density along this curve is the
true one times a known correction, so the surrogate's quality affects speed alone. That needs m
and A to be the same functions from every point of the curve: nothing that moves may enter them
except as their argument.
"""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.laplace.surrogate import Surrogate
from nsgp.processes.base import Values

# Directions with less than this share of the greatest information are dropped, for speed.
_WEAKEST = 1e-6
_KEPT = 6  # conditionals: the next update starts where one of the last few proposals ended
_MADE: "weakref.WeakValueDictionary[tuple[int, bytes], Transport]" = weakref.WeakValueDictionary()


class _Weights(NamedTuple):
    """What the weights' conditional depends on, at one value of the hyperparameters."""

    offset: Array  # the fields with the moving weights zero
    basis: Array
    design: Array  # A
    upper: Array  # of P

    def solve(self, vector: Array) -> Array:
        return linalg.lapack.dpotrs(self.upper, vector)[0]


class Transport:
    def __init__(self, surrogate: Surrogate, hyper: Array) -> None:
        self.surrogate, self.hyper, h = surrogate, hyper, surrogate.hierarchy
        self.layout = layout = h.layout
        owners = [leaf for leaf in h.leaves if np.isin(layout.indices(leaf.names), hyper).any()]
        names = list(dict.fromkeys(name for leaf in owners for name in leaf.latent))
        self.weights = layout.indices(names)
        ends = np.cumsum([0, *(len(layout.indices([name])) for name in names)])
        self.columns = dict(zip(names, map(slice, ends, ends[1:]), strict=True))
        # Every field that changes on the way, including those that only share the weights.
        self.leaves = [leaf for leaf in h.leaves if leaf in owners or set(leaf.latent) & set(names)]
        self.rows = np.concatenate([np.r_[h.rows[leaf]] for leaf in self.leaves])
        root = surrogate.arrays["root"][:, self.rows]
        values, vectors = np.linalg.eigh(root @ root.T)
        self.root = vectors[:, values > _WEAKEST * values.max(initial=0)].T @ root
        self.names = list(dict.fromkeys(name for leaf in self.leaves for name in leaf.names))
        self.entries, self.identity = layout.indices(self.names), np.eye(len(self.weights))
        self.recent: dict[bytes, _Weights | None] = {}

    def _weights(self, x: Array) -> _Weights | None:
        unweighted = x.copy()
        unweighted[self.weights] = 0
        if (key := unweighted[self.entries].tobytes()) not in self.recent:
            if len(self.recent) >= _KEPT:
                del self.recent[next(iter(self.recent))]
            self.recent[key] = self._compute(
                {n: self.layout.value(unweighted, n) for n in self.names}
            )
        return self.recent[key]

    def _compute(self, values: Values) -> _Weights | None:
        basis = np.zeros((len(self.rows), len(self.weights)))
        design, end = np.zeros((len(self.root), len(self.weights))), 0
        for leaf in self.leaves:
            rows = slice(end, end := end + leaf.size)
            for name in self.columns.keys() & leaf.latent:
                part = basis[rows, self.columns[name]] = leaf.basis(values, name)
                design[:, self.columns[name]] += self.root[:, rows] @ part
        upper, info = linalg.lapack.dpotrf(design.T @ design + self.identity)
        if info or not np.isfinite(upper.diagonal()).all():
            return None
        offset = np.concatenate([leaf.field(values) for leaf in self.leaves])
        return _Weights(offset, basis, design, upper)

    def through(
        self, x: Array, rng: np.random.Generator
    ) -> Callable[[Array], tuple[Array | None, float]]:
        """Return a map from hyperparameters to the state (None if absurd) and the correction."""
        h, arrays = self.surrogate.hierarchy, self.surrogate.arrays
        error = h.state(x) - arrays["origin"]
        error[self.rows] = 0
        slope = (arrays["slope"] - (arrays["root"] @ error) @ arrays["root"])[self.rows]
        origin = arrays["origin"][self.rows]

        def natural_mean(given: _Weights) -> Array:
            """P m."""
            return (slope - (self.root @ (given.offset - origin)) @ self.root) @ given.basis

        here, w = self._weights(x), x[self.weights]
        if here is None:
            return lambda hyper: (None, -math.inf)
        a, b = rng.standard_normal(len(w)), rng.standard_normal(len(self.root))
        shift = w - here.solve(natural_mean(here) + a + b @ here.design)
        a, b = a + shift, b + here.design @ shift

        def transport(key: bytes) -> tuple[Array | None, float]:
            moved = x.copy()
            moved[self.hyper] = np.frombuffer(key)
            unmoved = key == x[self.hyper].tobytes()
            with np.errstate(all="ignore"):
                there = here if unmoved else self._weights(moved)
            if there is None:
                return None, -math.inf
            noise = a + b @ there.design
            if not unmoved:
                moved[self.weights] = there.solve(natural_mean(there) + noise)
            log_det = np.log(there.upper.diagonal()).sum()
            return moved, 0.5 * noise @ there.solve(noise) - log_det

        known: dict[bytes, tuple[Array | None, float]] = {}

        def remembered(hyper: Array) -> tuple[Array | None, float]:
            if (key := hyper.tobytes()) not in known:
                known[key] = transport(key)
            return known[key]

        return remembered


def transport_of(surrogate: Surrogate, hyper: Array) -> Transport:
    """One for all the updates of these hyperparameters, which then share its conditionals."""
    key = id(surrogate), hyper.tobytes()  # it holds its surrogate, whose id is thus not reused
    return _MADE.get(key) or _MADE.setdefault(key, Transport(surrogate, hyper))
