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
from nsgp.laplace.coordinates import FieldCoordinates, Substitution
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
        substitution: The map from y's inner entries to a.
    """

    def __init__(
        self, h: Hierarchy, point: Array, gradient: Array, information: Information
    ) -> None:
        self.hierarchy, self.point = h, point
        self.gradient, self.information = gradient, information
        sets = [FieldCoordinates(h, each, h.at_reference(point)) for each in h.linked_fields()]
        self.substitution = Substitution(h, sets)
        # The search and the draws try many scales at one value of the basis parameters.
        self._last: tuple[bytes, Quadratic] | None = None
        moves = np.hstack([np.empty((len(point), 0)), *(each.moves for each in sets)])
        self._moves = moves[np.append(h.inner, h.basis_parameters)[h.in_fields.start :]]
        self.curvature = information.transformed(self._in_coordinates) if h.fields else information
        others, fields = np.delete(point[h.inner], h.in_fields), np.zeros(moves.shape[1])
        centre = np.insert(others, h.in_fields.start, fields)
        self.slope = self._in_coordinates(gradient) + self.curvature.times(centre)

    def _in_coordinates(self, derivatives: Array) -> Array:
        """Derivatives in the parameters, along the last axis, as derivatives in a.

        The weights of very large groups, which come first, pass unchanged or may be absent.
        """
        h, first = self.hierarchy, self.hierarchy.in_fields.start
        many, few = np.split(derivatives, [derivatives.shape[-1] - len(self._moves)], axis=-1)
        direct = few[..., h.in_fields.stop - first : len(h.inner) - first]
        return np.concatenate([many, few @ self._moves, direct], axis=-1)

    def quadratic(self, y: Array) -> Quadratic:
        """The likelihood at y's basis parameters, whose log prior is in its level."""
        h, hyper = self.hierarchy, y[self.hierarchy.basis_parameters]
        if self._last is None or self._last[0] != hyper.tobytes():
            slope, curvature, level = self.substitution.quadratic(y, self.slope, self.curvature)
            self._last = hyper.tobytes(), Quadratic(h, slope, curvature, level - hyper @ hyper / 2)
        return self._last[1]

    def conditional(self, y: Array) -> Conditional | None:
        """The inner parameters given y's hyperparameters, or None where those are absurd."""
        with np.errstate(all="ignore"):
            return self.quadratic(y).conditional(y)

    def first_order(self, gradients: Array, y: Array, inner: Array) -> Array:
        """Functions of the fields, as linear in a and less a constant, (row, function).

        `gradients` has a row for each function, at `point`. They are evaluated at y's
        hyperparameters and each row of `inner`, which has the inner entries of x.
        """
        h = self.hierarchy
        slopes = self._in_coordinates(gradients[:, np.append(h.inner, h.basis_parameters)])
        return self.substitution.coordinates(y, h.spreads(y) * inner) @ slopes.T

    def marginal(self, y: Array) -> tuple[float, Array]:
        """The log density of y's basis parameters given its scales, and its gradient in them.

        The inner parameters' mean is a maximum, so only the fields' and the bases' changes count.
        """
        h, sub = self.hierarchy, self.substitution
        if (given := self.conditional(y)) is None:
            return -math.inf, np.zeros(len(h.basis_parameters))
        best, gradient = h.with_inner(y, given.mean), -y
        slope = self.slope - self.curvature.times(sub.coordinates(y, best[h.inner]))
        slope, rows = slope[sub.in_fields], self.curvature.rows(sub.in_fields)
        coupling = given.regressed(sub.pull_back(y, rows) * h.spreads(y))
        coupling = coupling[:, h.in_fields.start - self.curvature.many :]
        for each, columns in zip(sub.sets, sub.columns, strict=True):
            for latent, axes in zip(each.fields, each.axes, strict=True):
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
