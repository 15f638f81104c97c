"""A log likelihood that is quadratic in the inner parameters, and what follows for the scales."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.iterative import IterativeConditional
from nsgp.laplace.normal import Conditional, DenseConditional
from nsgp.posterior.information_matrix import Information

_LEAST_RATIO = 1e-3  # stands for zero, where a group's evidence is read from its posterior


def conditional_of(
    curvature: Information, spreads: Array, slope: Array, level: float = 0.0
) -> Conditional | None:
    """The normal of entries over their prior SDs `spreads`; None if it has no factor."""
    try:
        if curvature.many:
            return IterativeConditional(curvature, spreads, spreads * slope, level)
        precision = curvature.dense * spreads
        precision *= spreads[:, None]
        precision.flat[:: len(spreads) + 1] += 1
        return DenseConditional(precision, spreads * slope, level)
    except np.linalg.LinAlgError:
        return None


class Quadratic(NamedTuple):
    """The log likelihood as `level + slope' c - c' curvature c / 2`, in y's inner entries c.

    It holds at one value of the basis parameters, and at every value of the scales.
    """

    hierarchy: Hierarchy
    slope: Array
    curvature: Information
    level: float = 0.0

    def conditional(self, y: Array) -> Conditional | None:
        """Given y's scales; None if rounding leaves no factor."""
        return conditional_of(self.curvature, self.hierarchy.spreads(y), self.slope, self.level)

    def better_ratios(self, y: Array) -> Array:
        """One step of MacKay's (1992) fixed point for the scales' marginal mode, with their prior.

        At that mode, each group's sum of squared weights equals its effective number of weights,
        less the slope of its log prior in the log scale.
        """
        h = self.hierarchy
        scales, ratios = h.scales, y[h.scales.entries]
        if (given := self.conditional(y)) is None:
            return ratios
        for g, (own, table) in enumerate(zip(h.groups, scales.table, strict=True)):
            effective = max(len(own) - given.total_variance(own), _LEAST_RATIO**2)
            square = ratios[g] ** 2 * np.square(given.mean[own]).sum()
            # The prior's slope is taken at the new scale, since near a limit it changes very fast.
            excess = effective - scales.prior_slopes[g] - square / table**2
            ratios[g] = np.interp(0, np.maximum.accumulate(excess), table)
        return ratios

    def scale_evidences(self, y: Array) -> Iterator[Callable[[Array], Array]]:
        """For each scale, the log evidence as a function of its ratio, with the others as in y."""
        h, y = self.hierarchy, y.copy()
        y[h.scales.entries] = ratios = np.maximum(y[h.scales.entries], _LEAST_RATIO)
        if (given := self.conditional(y)) is None:
            raise np.linalg.LinAlgError("the weights' precision could not be factorised")
        for own, ratio in zip(h.groups, ratios, strict=True):
            yield functools.partial(_evidence, ratio, *given.spectrum(own))


def _evidence(
    ratio: float, variances: Array, squares: Array, counts: Array, ratios: Array
) -> Array:
    """Along a group's principal axes its weights are independent, whatever their scale."""
    variances, growth = variances.clip(1e-16, 1), (ratios[:, None] / ratio) ** 2
    gains = growth * (1 / variances - 1)
    return (growth * squares / variances**2 / (1 + gains) - np.log1p(gains)) @ counts / 2
