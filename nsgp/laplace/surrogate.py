"""A Gaussian stand-in for the likelihood, in which latent weights can be integrated out.

The likelihood is taken as quadratic in the latent *fields*, in the products of scales and weights,
and in the rest. Given the hyperparameters, the inner parameters are then jointly normal. Unlike a
quadratic in the parameters, this follows the curved ridge along which a hyperparameter and its
weights trade off.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.laplace.hierarchy import Hierarchy, LatentField
from nsgp.laplace.quadratic import Conditional, Quadratic
from nsgp.processes.base import Values

_SMALLEST_SINGULAR_VALUE = 1e-4  # of the largest: weaker changes of the fields are left out


class _Projection(NamedTuple):
    """A latent field less its `origin`, times `axes`, adds to the coordinates at `columns`."""

    latent: LatentField
    origin: Array
    axes: Array
    columns: slice


class _Linearization(NamedTuple):
    """At given basis parameters, the latent fields' coordinates are affine in their weights."""

    offset: Array
    bases: list[Array]
    quadratic: Quadratic


class Surrogate:
    """The log likelihood as `slope' a - a' curvature a / 2`.

    The first coordinates of a are those of the latent fields, along the directions in which their
    parameters can move them. The others are the remaining inner entries of y.

    Args:
        point: The centred vector y about which the likelihood is expanded.
        gradient: The log likelihood's gradient there, in the inner and then the basis parameters.
        information: Its curvature, in the same order.
    """

    def __init__(self, h: Hierarchy, point: Array, gradient: Array, information: Array) -> None:
        self.hierarchy, self.point = h, point
        self.gradient, self.information = gradient, information
        self._projections: list[_Projection] = []
        self._last: tuple[bytes, _Linearization] | None = None
        # The changes of the parameters that move the fields by one unit of each coordinate.
        moves = np.hstack([np.empty((len(point), 0)), *map(self._project, h.linked_fields())])
        self._moves = moves[np.append(h.inner, h.basis_parameters)]
        self._direct, self._count = slice(h.scaled.start, len(h.inner)), self._moves.shape[1]
        self.slope, self.curvature = self._in_coordinates(gradient), information
        if h.fields:
            self.curvature = self._in_coordinates(self._in_coordinates(information).T)
        centre = np.append(np.zeros(self._count), point[h.inner][self._direct])
        self.slope += self.curvature @ centre

    def _project(self, fields: list[LatentField]) -> Array:
        """Give coordinates to some linked fields. Return the parameters' moves along each."""
        h, blocks = self.hierarchy, []
        values = h.layout.constrain(x := h.at_reference(self.point))
        entries = np.unique([i for each in fields for i in h.layout.indices(each.node.depends)])
        for latent in fields:
            block = np.zeros((len(h.field(latent, values)), len(entries)))
            block[:, entries.searchsorted(h.inner[latent.weights])] = h.design(latent, values)
            for i, slope in h.slopes(latent, h.field, x):
                block[:, entries.searchsorted(i)] = slope
            blocks.append(block)
        # A basis parameter and the weights can change a field alike; the coordinates cannot.
        norms = np.maximum(np.linalg.norm(jacobian := np.vstack(blocks), axis=0), 1e-300)
        left, sizes, right = linalg.svd(jacobian / norms, full_matrices=False)
        kept = sizes > _SMALLEST_SINGULAR_VALUE * sizes[0]
        first = max((each.columns.stop for each in self._projections), default=0)
        parts = np.split(left[:, kept], np.cumsum([len(block) for block in blocks]))
        for latent, axes in zip(fields, parts, strict=False):
            columns = slice(first, first + kept.sum())
            self._projections.append(_Projection(latent, h.field(latent, values), axes, columns))
        moves = np.zeros((len(x), kept.sum()))
        moves[entries] = right[kept].T / sizes[kept] / norms[:, None]
        return moves

    def _in_coordinates(self, derivatives: Array) -> Array:
        """Derivatives in the parameters, along the last axis, as derivatives in a."""
        return np.concatenate([derivatives @ self._moves, derivatives[..., self._direct]], axis=-1)

    def _in_inner(self, bases: list[Array], derivatives: Array) -> Array:
        """Derivatives in a, along the last axis, as derivatives in y's inner entries."""
        out = np.zeros((*derivatives.shape[:-1], len(self.hierarchy.inner)))
        out[..., self._direct] = derivatives[..., self._count :]
        for (latent, _, _, columns), basis in zip(self._projections, bases, strict=True):
            out[..., latent.weights] += derivatives[..., columns] @ basis.T
        return out

    def _at(self, y: Array) -> _Linearization:
        h = self.hierarchy
        if not h.fields:
            return _Linearization(np.zeros(0), [], Quadratic(h, self.slope, self.curvature))
        hyper = y[h.basis_parameters]
        if self._last is None or self._last[0] != hyper.tobytes():
            bare = np.zeros(len(y))
            bare[h.basis_parameters] = hyper
            values, offset, bases = h.layout.constrain(bare), np.zeros(self._count), []
            for latent, origin, axes, columns in self._projections:
                offset[columns] += (h.field(latent, values) - origin) @ axes
                bases.append(h.design(latent, values).T @ axes)
            slope = self.slope - self.curvature[:, : self._count] @ offset
            level = ((self.slope + slope)[: self._count] @ offset - hyper @ hyper) / 2
            curvature = self._in_inner(bases, self._in_inner(bases, self.curvature).T)
            quadratic = Quadratic(h, self._in_inner(bases, slope), curvature, level)
            self._last = hyper.tobytes(), _Linearization(offset, bases, quadratic)
        return self._last[1]

    def quadratic(self, y: Array) -> Quadratic:
        """The likelihood at y's basis parameters, whose log prior is in its level."""
        return self._at(y).quadratic

    def conditional(self, y: Array) -> Conditional | None:
        """The inner parameters given y's hyperparameters, or None where those are absurd."""
        with np.errstate(all="ignore"):
            return self.quadratic(y).conditional(y)

    def _coordinates(self, y: Array, inner: Array) -> Array:
        """The vector a, at y's hyperparameters and these inner entries of y, (..., inner)."""
        offset, bases, _ = self._at(y)
        fields = np.tile(offset, (*inner.shape[:-1], 1))
        for (latent, _, _, columns), basis in zip(self._projections, bases, strict=True):
            fields[..., columns] += inner[..., latent.weights] @ basis
        return np.concatenate([fields, inner[..., self._direct]], axis=-1)

    def first_order(self, gradients: Array, y: Array, inner: Array) -> Array:
        """Functions of the fields, as linear in a and less a constant, (row, function).

        `gradients` has a row for each function, at `point`. They are evaluated at y's
        hyperparameters and each row of `inner`, which has the inner entries of x.
        """
        h = self.hierarchy
        slopes = self._in_coordinates(gradients[:, np.append(h.inner, h.basis_parameters)])
        return self._coordinates(y, h.spreads(y) * inner) @ slopes.T

    def marginal(self, y: Array) -> tuple[float, Array]:
        """The log density of y's basis parameters given its scales, and its gradient in them.

        The inner parameters' mean is a maximum, so only the fields' and the bases' changes count.
        """
        h = self.hierarchy
        if (given := self.conditional(y)) is None:
            return -math.inf, np.zeros(len(h.basis_parameters))
        best, gradient = h.with_inner(y, given.mean), -y
        slope = self.slope - self.curvature @ self._coordinates(y, best[h.inner])
        coupling = self._in_inner(self._at(y).bases, self.curvature[: self._count]) * h.spreads(y)
        covariance = given.covariance()
        for latent, _, axes, columns in self._projections:
            weights = axes @ (coupling[columns] @ covariance[:, latent.weights])
            change = functools.partial(self._change, axes @ slope[columns], weights)
            for i, derivative in h.slopes(latent, change, h.at_reference(best)):
                gradient[i] += derivative
        if not np.isfinite(gradient := gradient[h.basis_parameters]).all():
            return -math.inf, np.zeros(len(gradient))
        return given.log_evidence, gradient

    def _change(self, slope: Array, weights: Array, latent: LatentField, values: Values) -> float:
        """What changes as the marginal does: through the fit, and through the log determinant."""
        h = self.hierarchy
        return float(slope @ h.field(latent, values) - np.vdot(weights, h.design(latent, values)))
