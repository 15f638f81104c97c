"""A Gaussian stand-in for the likelihood, in which latent weights can be integrated out.

The likelihood is taken as quadratic in the latent *fields*, in the products of scales and weights,
and in the rest. Given the hyperparameters, the inner parameters are then jointly normal. Unlike a
quadratic in the parameters, this follows the curved ridge along which a hyperparameter and its
weights trade off.
"""

import functools
import math

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.coordinates import FieldCoordinates
from nsgp.laplace.hierarchy import Hierarchy, LatentField
from nsgp.laplace.normal import Conditional
from nsgp.laplace.quadratic import Quadratic
from nsgp.posterior.information_matrix import Information
from nsgp.processes.base import Values


class Surrogate:
    """The log likelihood as `slope' a - a' curvature a / 2`.

    The vector a is y's inner entries, with the latent fields' weights replaced by those fields'
    coordinates along the directions in which their parameters can move them.

    Args:
        point: The centred vector y about which the likelihood is expanded.
        gradient: The log likelihood's gradient there, in the inner and then the basis parameters.
        information: Its curvature, in the same order.

    Attributes:
        sets: The coordinates of each set of linked fields.
        in_fields: Their places in a.
    """

    def __init__(
        self, h: Hierarchy, point: Array, gradient: Array, information: Information
    ) -> None:
        self.hierarchy, self.point = h, point
        self.gradient, self.information = gradient, information
        self.sets: list[FieldCoordinates] = []
        self._last: tuple[bytes, Quadratic] | None = None
        self._first, self._count = h.in_fields.start, 0
        for fields in h.linked_fields():
            self.sets.append(FieldCoordinates(h, fields, h.at_reference(point), self._count))
            self._count = self.sets[-1].columns.stop
        moves = np.hstack([np.empty((len(point), 0)), *(each.moves for each in self.sets)])
        self._moves = moves[np.append(h.inner, h.basis_parameters)[self._first :]]
        self.in_fields = slice(self._first, self._first + self._count)
        self.curvature = information.transformed(self._in_coordinates) if h.fields else information
        centre = self._with_fields(point[h.inner], np.zeros(self._count))
        self.slope = self._in_coordinates(gradient) + self.curvature.times(centre)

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

    def _in_inner(self, y: Array, derivatives: Array) -> Array:
        """Derivatives in a, along the last axis, as derivatives in y's inner entries."""
        h, (*others, size) = self.hierarchy, derivatives.shape
        direct = len(h.inner) - h.in_fields.stop
        first = size - direct - self._count
        stop = first + h.in_fields.stop - self._first
        out = np.empty((*others, stop + direct))
        out[..., :first] = derivatives[..., :first]
        out[..., stop:] = derivatives[..., size - direct :]
        weights, fields = out[..., first:], derivatives[..., first:]
        for each in self.sets:
            weights[..., each.weights] = fields[..., each.columns] @ each.at(y).basis.T
        return out

    def quadratic(self, y: Array) -> Quadratic:
        """The likelihood at y's basis parameters, whose log prior is in its level."""
        h = self.hierarchy
        if not h.fields:
            return Quadratic(h, self.slope, self.curvature)
        hyper = y[h.basis_parameters]
        if self._last is None or self._last[0] != hyper.tobytes():
            offset = np.concatenate([np.zeros(self._first), *(x.at(y).offset for x in self.sets)])
            slope = self.slope - self.curvature.times(offset)
            level = ((self.slope + slope)[: len(offset)] @ offset - hyper @ hyper) / 2
            in_inner = functools.partial(self._in_inner, y)
            curvature = self.curvature.transformed(in_inner)
            self._last = hyper.tobytes(), Quadratic(h, in_inner(slope), curvature, level)
        return self._last[1]

    def conditional(self, y: Array) -> Conditional | None:
        """The inner parameters given y's hyperparameters, or None where those are absurd."""
        with np.errstate(all="ignore"):
            return self.quadratic(y).conditional(y)

    def coordinates(self, y: Array, inner: Array) -> Array:
        """The vector a, at y's hyperparameters and these inner entries of y, (..., inner)."""
        weights = inner[..., self.hierarchy.in_fields]
        fields = np.empty((*inner.shape[:-1], self._count))
        for each in self.sets:
            offset, basis = each.at(y)
            fields[..., each.columns] = offset + weights[..., each.weights] @ basis
        return self._with_fields(inner, fields)

    def first_order(self, gradients: Array, y: Array, inner: Array) -> Array:
        """Functions of the fields, as linear in a and less a constant, (row, function).

        `gradients` has a row for each function, at `point`. They are evaluated at y's
        hyperparameters and each row of `inner`, which has the inner entries of x.
        """
        h = self.hierarchy
        slopes = self._in_coordinates(gradients[:, np.append(h.inner, h.basis_parameters)])
        return self.coordinates(y, h.spreads(y) * inner) @ slopes.T

    def marginal(self, y: Array) -> tuple[float, Array]:
        """The log density of y's basis parameters given its scales, and its gradient in them.

        The inner parameters' mean is a maximum, so only the fields' and the bases' changes count.
        """
        h = self.hierarchy
        if (given := self.conditional(y)) is None:
            return -math.inf, np.zeros(len(h.basis_parameters))
        best, gradient = h.with_inner(y, given.mean), -y
        slope = self.slope - self.curvature.times(self.coordinates(y, best[h.inner]))
        slope, rows = slope[self.in_fields], self.curvature.rows(self.in_fields)
        coupling = given.regressed(self._in_inner(y, rows) * h.spreads(y))
        coupling = coupling[:, self._first - self.curvature.many :]
        for each in self.sets:
            for latent, axes in zip(each.fields, each.axes, strict=True):
                weights = axes @ coupling[each.columns][:, latent.weights]
                change = functools.partial(self._change, axes @ slope[each.columns], weights)
                for i, derivative in h.slopes(latent, change, h.at_reference(best)):
                    gradient[i] += derivative
        if not np.isfinite(gradient := gradient[h.basis_parameters]).all():
            return -math.inf, np.zeros(len(gradient))
        return given.log_evidence, gradient

    def _change(self, slope: Array, weights: Array, latent: LatentField, values: Values) -> float:
        """What changes as the marginal does: through the fit, and through the log determinant."""
        h = self.hierarchy
        return float(slope @ h.field(latent, values) - np.vdot(weights, h.design(latent, values)))
