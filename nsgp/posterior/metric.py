"""The coordinates that likelihoods and predictors are given, and in which neighbours are near.

The kernel is the same for sites `L s` and anisotropies `L S L'`, so only neighbours depend on L.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, take
from nsgp.data.space import Space
from nsgp.fields import Fields, SumFields
from nsgp.posterior.training_data import TrainingData
from nsgp.posterior.tree import Evaluator, Node
from nsgp.processes.base import Values
from nsgp.spatial.coordinates import box_diagonal
from nsgp.spatial.neighbors import sort_sites

KEY = "metric"  # of a fitted `stretch`, in a model's memory
# A fitted stretch's logarithm is rounded to this, so that noise in a fit leaves the graph alone.
_ROUNDING = 1 / 16
_LONGEST = math.log(1e3)  # of a spatial axis: a range that the data cannot bound may be anything
_SITES = 1000  # whose anisotropies stand for all


class Metric:
    """`stretch`, (D, D), acts on `Sites.scaled`, followed by any `Sites.scaled_time`."""

    def __init__(self, space: Space, stretch: Array | None = None) -> None:
        self.space, self.stretch = space, stretch
        units = space.axis_scale
        if stretch is not None:
            units = np.ones(len(stretch) - bool(space.clock)) if units is None else units
            units = np.append(units, [space.clock.span] if space.clock else [])
        self._divisors: Array | None = None if units is None else np.outer(units, units)
        self._product: Array | None = None
        if stretch is None or units is None:
            return
        if np.count_nonzero(stretch) == len(stretch):
            self._divisors = np.outer(units / stretch.diagonal(), units / stretch.diagonal())
        else:
            product = np.einsum("ia,jb->ijab", stretch / units, stretch / units)
            self._product = (product + product.swapaxes(0, 1)).reshape(stretch.size, -1) / 2

    def unsheared(self) -> "Metric":
        """With space as `Sites.scaled` has it."""
        if self.stretch is None or not self.space.clock:
            return Metric(self.space)
        return Metric(self.space, np.diag([*np.ones(len(self.stretch) - 1), self.stretch[-1, -1]]))

    def points(self, sites: Sites) -> Array:
        if self.stretch is None:
            return sites.scaled
        axes = [*sites.scaled.T, *([] if sites.scaled_time is None else [sites.scaled_time])]
        # Not by BLAS, whose rounding of a row depends on its place and would part repeats.
        columns = [sum(w * x for w, x in zip(row, axes, strict=True) if w) for row in self.stretch]
        points = np.column_stack(columns)
        points.flags.writeable = False
        return points

    def fields(self, fields: Fields) -> Fields:
        """The same covariance, for `points`."""
        return self._mapped(fields, None if self._product is None else self._product.T)

    def pull_back(self, gradient: Fields) -> Fields:
        """The adjoint of `fields`."""
        return self._mapped(gradient, self._product)

    def _mapped(self, fields: Fields, product: Array | None) -> Fields:
        if self._divisors is None or isinstance(fields, SumFields):  # a sum has its own coordinates
            return fields
        if product is None:
            matrices = fields.anisotropy / self._divisors
        else:
            entries = fields.anisotropy.reshape(-1, len(product))
            matrices = (entries @ product).reshape(fields.anisotropy.shape)
        return replace(fields, anisotropy=matrices, isotropic=False)


def first_stretch(sites: Sites, memory: Mapping[str, Any]) -> Array | None:
    """The one that is remembered. Before any fit, the span of time counts as that of space."""
    d, timed = sites.scaled.shape[1], sites.time is not None
    if (stretch := memory.get(KEY)) is None:
        return np.diag([*np.ones(d), extent_of(sites)]) if timed else None
    square = np.shape(stretch) == (d + timed, d + timed) and np.isfinite(stretch).all()
    if not square or not np.allclose(stretch, stretch.T) or np.linalg.eigvalsh(stretch)[0] <= 0:
        raise ValueError(f"the {KEY} is not a positive definite matrix with a row for each axis")
    return stretch


def extent_of(sites: Sites) -> float:
    return box_diagonal(sites.scaled) or 1.0


def stretch_for(
    data: TrainingData, points: Array, roots: dict[str, Node], values: Values, reshape: bool
) -> Array | None:
    """The `fitted_stretch` of the anisotropy at these `values`, or None if that is degenerate."""
    order = sort_sites(points)[0]  # so that the order of the rows does not matter
    sites = take(data.sites, order[:: 1 + len(order) // _SITES])
    matrices = Evaluator(roots, sites, 1).anisotropy(values)
    if not np.isfinite(matrices).all() or not np.all(np.einsum("nii->ni", matrices) > 0):
        return None
    return fitted_stretch(data.space, matrices, extent_of(data.sites), reshape)


def fitted_stretch(space: Space, matrices: Array, extent: float, reshape: bool) -> Array:
    """The stretch that makes round the mean logarithm of some anisotropies, (n, D, D).

    Space keeps its volume and, unless told to `reshape`, its shape. Time's factor is rounded as a
    multiple of the `extent` of space, so that it is the same in any units.
    """
    d = matrices.shape[1] - bool(space.clock)
    units = np.ones(d) if space.axis_scale is None else space.axis_scale
    squares, axes = np.linalg.eigh(matrices[:, :d, :d] / np.outer(units, units))
    logs = np.log(np.maximum(squares, np.finfo(float).eps * squares[:, -1:])) / 2
    shapes = np.clip(logs - logs.mean(axis=1, keepdims=True), -_LONGEST, _LONGEST)
    shape = np.einsum("nij,nj,nkj->ik", axes, shapes, axes) / len(axes)
    blocks = [linalg.expm(-_rounded((shape + shape.T) / 2 * reshape))]
    if space.clock:
        log_range = np.log(matrices[:, d, d]).mean() / 2 - math.log(space.clock.span)
        blocks.append(extent * np.exp(_rounded(logs.mean() - log_range - math.log(extent))))
    return linalg.block_diag(*blocks)


def _rounded(logs: Array) -> Array:
    return np.rint(logs / _ROUNDING) * _ROUNDING


def distortion(one: Array | None, other: Array) -> float:
    """The largest ratio of two lengths in one metric that are equal in the other."""
    return float(np.linalg.cond(other if one is None else other @ np.linalg.inv(one)))
