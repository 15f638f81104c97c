"""Covariates on scales that a long tail cannot upset."""

from typing import NamedTuple

import numpy as np
from scipy import special

from nsgp.common.arguments import Array
from nsgp.data.design import Design
from nsgp.data.sites import Sites, kept

# A normal score is exact at these quantiles of the training rows, and linear between them.
_LEVELS = special.ndtr(np.linspace(-4, 4, 17))
_DIGITS = 9  # of a standardised value, beyond which two differ by rounding
_LINEAR_REACH = 2.0  # in training ranges: further out, a term grows as a logarithm
_BOUND = 2.0  # of a score: rarer values are too few to show more of a variance or a range


class Forms(NamedTuple):
    """Covariates at some sites, each (n, columns).

    Attributes:
        bounded: The scores, kept within the training range and within 2 of zero.
        standard: The standard values. Beyond the training range they carry on, at first in a line
            and then ever more slowly.
        scores: The `ranked` terms' scores, which carry on likewise.
    """

    bounded: Array
    standard: Array
    scores: Array


class Scores:
    """A formula's terms without the intercept, both standardised and as normal scores.

    Attributes:
        terms: Their names.
        ranked: A mask of those with over two values. The others' scores are their standard values.
    """

    def __init__(self, design: Design) -> None:
        self.formula = design.formula.text
        self.terms = [design.terms[i] for i in np.flatnonzero(~design.intercept)]
        self._standardizer = design.standardizer[:, ~design.intercept]
        self._curves = [_curve(x) for x in (design.training @ self._standardizer).T]
        self.ranked = np.array([len(knots) > 2 for knots, _ in self._curves])
        self._low, self._high = np.array([knots[[0, -1]] for knots, _ in self._curves]).T
        self._slopes = np.array([_end_slopes(*curve) for curve in self._curves]).T

    def forms(self, sites: Sites) -> Forms:
        """The covariates at some sites. Fields that have the same formula share the result."""
        return kept(sites, (Forms, self.formula), lambda: self._computed(sites))

    def _computed(self, sites: Sites) -> Forms:
        standard = sites.design(self.formula) @ self._standardizer
        columns = zip(standard.T, self._curves, strict=True)
        scores = np.column_stack([np.interp(x, *curve) for x, curve in columns])
        bounded = np.where(self.ranked, scores.clip(-_BOUND, _BOUND), scores)
        inside = standard.clip(self._low, self._high)
        reach = _LINEAR_REACH * np.where(self._high > self._low, self._high - self._low, 1)
        excess = reach * np.arcsinh((standard - inside) / reach)
        scores += excess * np.where(excess < 0, *self._slopes)
        return Forms(bounded, inside + excess, scores[:, self.ranked])


def _curve(values: Array) -> tuple[Array, Array]:
    """Some of the values, from the least to the greatest, and their normal scores."""
    ordered = np.sort(values.round(_DIGITS))
    knots = np.unique(np.quantile(ordered, [0, *_LEVELS, 1], method="nearest"))
    if len(knots) <= 2:
        return knots, knots
    ranks = (ordered.searchsorted(knots, "left") + ordered.searchsorted(knots, "right")) / 2
    return knots, special.ndtri(ranks / len(ordered))


def _end_slopes(knots: Array, scores: Array) -> Array:
    """The score's slope from the median to each end, but no more than a normal covariate's, 1."""
    runs = knots[[0, -1]] - np.interp(0, scores, knots)
    return np.minimum(np.divide(scores[[0, -1]], runs, np.ones(2), where=runs != 0), 1)
