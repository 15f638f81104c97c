"""Carrying latent weights along as their hyperparameters change.

Under the surrogate, the weights given the hyperparameters are N(m, P^-1) with P = I + A'A, so
they can be written w = m + P^-1 (a + A'b) with a and b standard normal. We draw (a, b) given w and
hold them fixed. Directions that the data inform then keep their field, as in a centred update,
and the others keep their weights, as in a non-centred one. The density along this curve is the
true one times a known correction, so the surrogate's quality affects speed alone.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.checks import Array
from nsgp.inference.surrogate import Surrogate


class _Weights(NamedTuple):
    offset: Array  # the fields with all weights zero
    basis: list[Array]
    design: Array  # A
    upper: Array  # of P

    def solve(self, vector: Array) -> Array:
        return linalg.lapack.dpotrs(self.upper, vector)[0]


class Transport:
    def __init__(self, surrogate: Surrogate, hyper: Array) -> None:
        self.surrogate, self.hyper, h = surrogate, hyper, surrogate.hierarchy
        self.layout, self.anchors, count = h.layout, h.anchors, len(h.anchors)
        chosen = [
            i
            for i, (node, _) in enumerate(h.leaves)
            if np.isin(h.layout.indices(node.names.values()), hyper).any()
        ]
        self.leaves = [h.leaves[i] for i in chosen]
        names = [node.names[key] for node, keys in self.leaves for key in keys]
        self.weights = h.layout.indices(names)
        self.rows = (count * np.array(chosen)[:, None] + np.arange(count)).ravel()
        root = surrogate.arrays["root"][:, self.rows]
        values, vectors = np.linalg.eigh(root @ root.T)
        self.root = vectors[:, values > 1e-6 * values[-1]].T @ root

    def _weights(self, x: Array) -> _Weights | None:
        bare = x.copy()
        bare[self.weights] = 0
        values = self.layout.constrain(bare)
        offsets, bases = [], []
        for node, keys in self.leaves:
            own = node.own(values)
            offsets.append(node.process.evaluate(own, self.anchors))
            bases.append(np.hstack([node.process.basis(own, self.anchors, key) for key in keys]))
        parts = np.hsplit(self.root, len(bases))
        design = np.hstack([part @ basis for part, basis in zip(parts, bases, strict=True)])
        upper, info = linalg.lapack.dpotrf(design.T @ design + np.eye(len(self.weights)))
        if info or not np.isfinite(upper.diagonal()).all():
            return None
        return _Weights(np.concatenate(offsets), bases, design, upper)

    def through(
        self, x: Array, rng: np.random.Generator
    ) -> Callable[[Array], tuple[Array | None, float]]:
        """Return a map from hyperparameters to the state (None if absurd) and the correction."""
        h, arrays = self.surrogate.hierarchy, self.surrogate.arrays
        fields = h.fields(x)
        error = np.concatenate([fields, x[h.rest]]) - arrays["origin"]
        slope = (arrays["slope"] - (arrays["root"] @ error) @ arrays["root"])[self.rows]

        def pull(given: _Weights) -> Array:
            """P m."""
            force = slope - (self.root @ (given.offset - fields[self.rows])) @ self.root
            parts = zip(np.split(force, len(given.basis)), given.basis, strict=True)
            return np.concatenate([part @ basis for part, basis in parts])

        here, w = self._weights(x), x[self.weights]
        if here is None:
            return lambda hyper: (None, -math.inf)
        a, b = rng.standard_normal(len(w)), rng.standard_normal(len(self.root))
        shift = w - here.solve(pull(here) + a + b @ here.design)
        a, b = a + shift, b + here.design @ shift

        @functools.lru_cache(maxsize=4)
        def carry(key: bytes) -> tuple[Array | None, float]:
            moved = x.copy()
            moved[self.hyper] = np.frombuffer(key)
            unmoved = key == x[self.hyper].tobytes()
            with np.errstate(all="ignore"):
                there = here if unmoved else self._weights(moved)
            if there is None:
                return None, -math.inf
            noise = a + b @ there.design
            if not unmoved:
                moved[self.weights] = there.solve(pull(there) + noise)
            log_det = np.log(there.upper.diagonal()).sum()
            return moved, 0.5 * noise @ there.solve(noise) - log_det

        return lambda hyper: carry(hyper.tobytes())
