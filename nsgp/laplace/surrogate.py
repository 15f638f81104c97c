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
from nsgp.laplace.normal import Conditional
from nsgp.laplace.quadratic import Quadratic
from nsgp.posterior.information_matrix import Information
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

    The vector a is y's inner entries, with the latent fields' weights replaced by those fields'
    coordinates along the directions in which their parameters can move them.

    Args:
        point: The centred vector y about which the likelihood is expanded.
        gradient: The log likelihood's gradient there, in the inner and then the basis parameters.
        information: Its curvature, in the same order.
    """

    def __init__(
        self, h: Hierarchy, point: Array, gradient: Array, information: Information
    ) -> None:
        self.hierarchy, self.point = h, point
        self.gradient, self.information = gradient, information
        self._projections: list[_Projection] = []
        self._last: tuple[bytes, _Linearization] | None = None
        # The changes of the parameters that move the fields by one unit of each coordinate.
        moves = np.hstack([np.empty((len(point), 0)), *map(self._project, h.linked_fields())])
        self._first, self._count = h.in_fields.start, moves.shape[1]
        self._moves = moves[np.append(h.inner, h.basis_parameters)[self._first :]]
        self._in_fields = slice(self._first, self._first + self._count)
        self.curvature = information.transformed(self._in_coordinates) if h.fields else information
        centre = self._with_fields(point[h.inner], np.zeros(self._count))
        self.slope = self._in_coordinates(gradient) + self.curvature.times(centre)

    def _project(self, fields: list[LatentField]) -> Array:
        """Give coordinates to some linked fields. Return the parameters' moves along each."""
        h, blocks = self.hierarchy, []
        values = h.layout.constrain(x := h.at_reference(self.point))
        entries = np.unique([i for each in fields for i in h.layout.indices(each.node.depends)])
        for latent in fields:
            block = np.zeros((len(h.field(latent, values)), len(entries)))
            block[:, entries.searchsorted(h.inner[h.in_fields][latent.weights])] = h.design(
                latent, values
            )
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

    def _with_fields(self, inner: Array, fields: Array) -> Array:
        """The vector a, from y's inner entries and the fields' coordinates."""
        weights = self.hierarchy.in_fields
        parts = inner[..., : weights.start], fields, inner[..., weights.stop :]
        return np.concatenate(parts, axis=-1)

    def _in_coordinates(self, derivatives: Array) -> Array:
        """Derivatives in the parameters, along the last axis, as derivatives in a.

        Here and in `_in_inner`, the weights of very large groups pass unchanged, or may be absent.
        """
        h = self.hierarchy
        many, few = np.split(derivatives, [derivatives.shape[-1] - len(self._moves)], axis=-1)
        direct = few[..., h.in_fields.stop - self._first : len(h.inner) - self._first]
        return np.concatenate([many, few @ self._moves, direct], axis=-1)

    def _in_inner(self, bases: list[Array], derivatives: Array) -> Array:
        """Derivatives in a, along the last axis, as derivatives in y's inner entries."""
        h = self.hierarchy
        end = derivatives.shape[-1] - (len(h.inner) - h.in_fields.stop)
        many, fields, direct = np.split(derivatives, [end - self._count, end], axis=-1)
        weights = np.zeros((*fields.shape[:-1], h.in_fields.stop - self._first))
        for (latent, _, _, columns), basis in zip(self._projections, bases, strict=True):
            weights[..., latent.weights] += fields[..., columns] @ basis.T
        return np.concatenate([many, weights, direct], axis=-1)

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
            slope = self.slope - self.curvature.times(np.pad(offset, (self._first, 0)))
            level = ((self.slope + slope)[self._in_fields] @ offset - hyper @ hyper) / 2
            in_inner = functools.partial(self._in_inner, bases)
            quadratic = Quadratic(h, in_inner(slope), self.curvature.transformed(in_inner), level)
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
            fields[..., columns] += (
                inner[..., self.hierarchy.in_fields][..., latent.weights] @ basis
            )
        return self._with_fields(inner, fields)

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
        slope = self.slope - self.curvature.times(self._coordinates(y, best[h.inner]))
        slope, rows = slope[self._in_fields], self.curvature.rows(self._in_fields)
        coupling = given.regressed(self._in_inner(self._at(y).bases, rows) * h.spreads(y))
        coupling = coupling[:, self._first - self.curvature.many :]
        for latent, _, axes, columns in self._projections:
            weights = axes @ coupling[columns][:, latent.weights]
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
