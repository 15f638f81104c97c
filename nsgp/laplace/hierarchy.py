"""Hyperparameters, latent weights and the rest, and the fields that the first two make."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import take
from nsgp.laplace.leaves import Leaf, find_leaves, linked
from nsgp.posterior.density import Posterior
from nsgp.posterior.layout import as_slice
from nsgp.processes.base import Values

_DIFFERENCE = 1e-6  # in a hyperparameter's scale


class Hierarchy:
    """The split of x into hyperparameters, latent weights and the rest.

    A saved surrogate has meaning only with its own split, so `arrays` are saved beside it.
    """

    def __init__(self, posterior: Posterior, arrays: dict[str, Array] | None = None) -> None:
        self.layout = layout = posterior.layout
        self.scales = posterior.scales
        self.arrays = arrays = arrays or find_leaves(posterior.problem, layout)
        nodes, sites = posterior.problem.nodes(), posterior.problem.data.sites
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
        place = np.empty(layout.size, int)
        place[self.inner] = np.arange(len(self.inner))
        self.weights_in_inner = [as_slice(place[layout.indices(x.latent)]) for x in self.leaves]
        self._hyper_of = {
            x: np.intersect1d(layout.indices(x.names), self.hyper) for x in self.leaves
        }

    def groups(self) -> list[Array]:
        """The hyperparameters of each process, together with any that shares a parameter."""
        groups = (self.layout.indices(names) for names in linked(x.names for x in self.leaves))
        return [hyper for group in groups if len(hyper := np.intersect1d(group, self.hyper))]

    def slopes(self, leaf: Leaf, function: Callable[[Values], Any], x: Array) -> dict[int, Any]:
        """The derivative of a function of the natural values, in a leaf's hyperparameters."""
        here, slopes = function(self.layout.constrain(x)), {}
        for i in self._hyper_of[leaf]:
            y, step = x.copy(), _DIFFERENCE * self.scales[i]
            y[i] += step
            with np.errstate(all="ignore"):
                slopes[i] = (function(self.layout.constrain(y)) - here) / step
        return slopes

    def jacobians(self, x: Array) -> Iterator[tuple[list[Leaf], Array, Array]]:
        """For each set of linked leaves: those, their entries of x, and their fields' Jacobian."""
        values = self.layout.constrain(x)
        for names in linked(leaf.names for leaf in self.leaves):
            leaves = [leaf for leaf in self.leaves if names & set(leaf.names)]
            entries, blocks = np.sort(self.layout.indices(names)), []
            for leaf in leaves:
                block = np.zeros((leaf.size, len(x)))
                block[:, self.layout.indices(leaf.latent)] = leaf.design(values)
                for i, slope in self.slopes(leaf, leaf.field, x).items():
                    block[:, i] = slope
                blocks.append(block[:, entries])
            yield leaves, entries, np.vstack(blocks)

    def state(self, x: Array) -> Array:
        """All that the likelihood sees of x: the leaves' fields at the anchors, then the rest."""
        values = self.layout.constrain(x)
        return np.concatenate([*(leaf.field(values) for leaf in self.leaves), x[self.rest]])


def _check_places(places: Array, count: int, name: str) -> None:
    """They may come from a file."""
    whole = isinstance(places, np.ndarray) and places.ndim == 1 and places.dtype.kind == "i"
    if not whole or len(np.unique(places[(places >= 0) & (places < count)])) < len(places):
        raise ValueError(f"the {name} must be distinct places among {count}")
