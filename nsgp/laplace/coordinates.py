"""Coordinates for latent fields that have parameters in common, in place of their weights."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.laplace.hierarchy import Hierarchy, LatentField
from nsgp.posterior.information_matrix import Information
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
        weights: The places of the fields' weights among those of all latent fields.
        hyper: The places in x of their basis parameters.
        moves: The change of x that gives one unit of each coordinate, (entry, coordinate).
    """

    def __init__(self, h: Hierarchy, fields: list[LatentField], x: Array) -> None:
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
        self.weights = np.flatnonzero(np.isin(in_fields, entries))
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


class Substitution:
    """The map from y's inner entries to a, which has fields' coordinates in place of their weights.

    Any latent field that is not in `sets` is left out of both.

    Attributes:
        entries: The places, among the inner parameters, of the entries that are mapped.
        in_fields: The places of the coordinates in a.
        columns: The places of each set's coordinates among those.
    """

    def __init__(self, h: Hierarchy, sets: list[FieldCoordinates]) -> None:
        first, inner = h.in_fields.start, np.arange(len(h.inner))
        kept = np.sort(np.concatenate([inner[:0], *(each.weights for each in sets)]))
        ends = np.cumsum([0, *(each.moves.shape[1] for each in sets)])
        self.sets, self.columns = sets, [slice(*pair) for pair in itertools.pairwise(ends)]
        self.entries = np.insert(np.delete(inner, h.in_fields), first, first + kept)
        self.in_fields = slice(first, first + ends[-1])
        self._weights = [as_slice(kept.searchsorted(each.weights)) for each in sets]
        self._count, self._after = len(kept), len(inner) - h.in_fields.stop

    def coordinates(self, y: Array, inner: Array) -> Array:
        """The vector a, at y's basis parameters and these values of the entries, (..., entry)."""
        first = self.in_fields.start
        before, weights, after = np.split(inner, [first, first + self._count], axis=-1)
        affines = zip(self._weights, (each.at(y) for each in self.sets), strict=True)
        fields = (offset + weights[..., own] @ basis for own, (offset, basis) in affines)
        return np.concatenate([before, *fields, after], axis=-1)

    def pull_back(self, y: Array, derivatives: Array) -> Array:
        """Derivatives in a, along the last axis, as derivatives in the entries.

        The weights of very large groups, which come first, pass unchanged or may be absent.
        """
        stop = derivatives.shape[-1] - self._after
        first = stop - (self.in_fields.stop - self.in_fields.start)
        out = np.empty((*derivatives.shape[:-1], first + self._count + self._after))
        out[..., :first] = derivatives[..., :first]
        out[..., first + self._count :] = derivatives[..., stop:]
        weights, fields = out[..., first:], derivatives[..., first:]
        for each, own, columns in zip(self.sets, self._weights, self.columns, strict=True):
            weights[..., own] = fields[..., columns] @ each.at(y).basis.T
        return out

    def quadratic(
        self, y: Array, slope: Array, curvature: Information
    ) -> tuple[Array, Information, float]:
        """The slope, curvature and level in the entries of `slope' a - a' curvature a / 2`."""
        if not self.sets:
            return slope, curvature, 0.0
        offsets = (each.at(y).offset for each in self.sets)
        offset = np.concatenate([np.zeros(self.in_fields.start), *offsets])
        shifted, pull_back = slope - curvature.times(offset), functools.partial(self.pull_back, y)
        level = (slope + shifted)[: len(offset)] @ offset / 2
        return pull_back(shifted), curvature.transformed(pull_back), level
