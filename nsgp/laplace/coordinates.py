"""Coordinates for latent fields that have parameters in common, in place of their weights."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.laplace.hierarchy import Hierarchy, LatentField
from nsgp.posterior.layout import as_slice

_SMALLEST_SINGULAR_VALUE = 1e-4  # of the largest: weaker changes of the fields are left out
_REMEMBERED = 8  # values of the basis parameters: a chain returns to one after a few proposals


class Affine(NamedTuple):
    """The coordinates are `offset + weights @ basis`."""

    offset: Array
    basis: Array


class FieldCoordinates:
    """The fields' change from those at x, along each direction in which parameters can move them.

    Attributes:
        axes: For each field, those directions, (site, coordinate). Together they are orthonormal.
        columns: The coordinates' places among those of all latent fields, starting at `first`.
        weights: Likewise, the places of the fields' weights.
        hyper: The places in x of their basis parameters.
        moves: The change of x that gives one unit of each coordinate, (entry, coordinate).
    """

    def __init__(self, h: Hierarchy, fields: list[LatentField], x: Array, first: int) -> None:
        self.hierarchy, self.fields = h, fields
        values, in_fields = h.layout.constrain(x), h.inner[h.in_fields]
        entries = np.unique([i for each in fields for i in h.layout.indices(each.node.depends)])
        self._origins = [h.field(latent, values) for latent in fields]
        blocks = [np.zeros((len(origin), len(entries))) for origin in self._origins]
        for latent, block in zip(fields, blocks, strict=True):
            block[:, entries.searchsorted(in_fields[latent.weights])] = h.design(latent, values)
            for i, slope in h.slopes(latent, h.field, x):
                block[:, entries.searchsorted(i)] = slope
        # A basis parameter and the weights can change a field alike; the coordinates cannot.
        norms = np.maximum(np.linalg.norm(jacobian := np.vstack(blocks), axis=0), 1e-300)
        left, sizes, right = linalg.svd(jacobian / norms, full_matrices=False)
        kept = sizes > _SMALLEST_SINGULAR_VALUE * sizes[0]
        self.axes = np.split(left[:, kept], np.cumsum([len(block) for block in blocks])[:-1])
        self.columns = slice(first, first + kept.sum())
        self.weights = as_slice(np.flatnonzero(np.isin(in_fields, entries)))
        self.moves = np.zeros((len(x), kept.sum()))
        self.moves[entries] = right[kept].T / sizes[kept] / norms[:, None]
        self.hyper = np.intersect1d(entries, h.basis_parameters)
        self._affine = functools.lru_cache(_REMEMBERED)(self._compute)

    def at(self, y: Array) -> Affine:
        """The coordinates as a function of the weights, given y's basis parameters."""
        return self._affine(y[self.hyper].tobytes())

    def _compute(self, hyper: bytes) -> Affine:
        h = self.hierarchy
        without_weights = np.zeros(h.layout.size)
        without_weights[self.hyper] = np.frombuffer(hyper)
        values, offset = h.layout.constrain(without_weights), np.zeros(self.moves.shape[1])
        basis = np.zeros((h.in_fields.stop - h.in_fields.start, len(offset)))
        for latent, origin, axes in zip(self.fields, self._origins, self.axes, strict=True):
            offset += (h.field(latent, values) - origin) @ axes
            basis[latent.weights] += h.design(latent, values).T @ axes
        return Affine(offset, basis[self.weights])
