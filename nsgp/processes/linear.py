"""Regression on covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, design_of
from nsgp.data.standardize import sizes
from nsgp.priors import CorrelatedNormal, Prior, check_prior
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values
from nsgp.processes.term import slope_spread


class Linear(ParameterProcess):
    """`field(s) = x(s)' coefficients`; in the `sd` slot, say, that is the log SD.

    The parameter `coefficients`, (p,), has an entry for each column of the formula's design, in
    units of the real field for each unit of that column.

    Args:
        formula: The right-hand side of a formula, such as `"scale(elevation) * region"`. It has an
            intercept unless it says `0 +`. New sites reuse the training scaling and levels.
        prior: The prior of every coefficient; its arguments may be arrays, (p,). The default does
            not depend on the covariates' origins or units. With the centre and spread of
            `Constant`'s table, the field at the covariates' mean is `Normal(centre, spread)`, and
            the slope for one SD of a covariate (or the range of an indicator) is
            `Normal(0, spread / 2)`, or `Normal(0, spread)` in a mean or a shape.
    """

    exact_hints = unimodal = True
    _kept: Array | None = None  # the design's columns, if it leaves out the intercept

    def __init__(self, formula: str, prior: Prior | None = None) -> None:
        self.formula, self.prior = formula, prior

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        design = design_of(context.sites, self.formula)
        self._kept = (
            None if context.holds_level or not design.intercept.any() else ~design.intercept
        )
        own = slice(None) if self._kept is None else self._kept
        labels, slope = np.array(design.terms)[own].tolist(), slope_spread(context)
        if not labels:
            return {}
        factor = design.standardizer * np.where(design.intercept, context.spread, slope)
        default = CorrelatedNormal(
            context.center * design.level[own],
            factor[own][:, own],
            f"Normal({context.center:.4g}, {context.spread:.4g}) at the covariates' mean, "
            * (self._kept is None)
            + f"Normal(0, {slope:.4g}) per SD of each",
        )
        # Without its intercept it is centred, so that it leaves the field's level alone.
        self._centre = design.training[:, own].mean(axis=0)
        prior = default if self.prior is None else check_prior(self.prior, context.name)
        scale = None if self.prior is None else slope / sizes(design.training)[own]
        return {
            "coefficients": Parameter(
                prior, len(labels), initial=default.mean, scale=scale, labels=labels
            )
        }

    def _design(self, sites: Sites) -> Array:
        design = sites.design(self.formula)
        return design if self._kept is None else design[:, self._kept] - self._centre

    def evaluate(self, values: Values, sites: Sites) -> Array:
        return self._design(sites) @ values.get("coefficients", np.zeros(0))

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        return dict.fromkeys(values, cotangent @ self._design(sites))

    def linear(self, sites: Sites) -> Array:
        return self._design(sites)


def formula_terms(process: Linear, sites: Sites) -> dict[str, tuple[list[int], frozenset[Any]]]:
    """As `Design.parts`, for a process in a model, which may have left out the intercept."""
    parts = dict(design_of(sites, process.formula).parts)
    if process._kept is None:
        return parts
    del parts["Intercept"]
    places = np.cumsum(process._kept) - 1
    return {name: (places[own].tolist(), reads) for name, (own, reads) in parts.items()}
