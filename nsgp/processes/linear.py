"""Regression on covariates."""

from collections.abc import Mapping

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, design_of
from nsgp.data.standardize import sizes
from nsgp.priors import CorrelatedNormal, Prior, check_prior
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values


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

    def __init__(self, formula: str, prior: Prior | None = None) -> None:
        self.formula, self.prior = formula, prior

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        design = design_of(context.sites, self.formula)
        slope = context.spread / (1 if context.link == "identity" else 2)
        default = CorrelatedNormal(
            context.center * design.level,
            design.standardizer * np.where(design.intercept, context.spread, slope),
            f"Normal({context.center:.4g}, {context.spread:.4g}) at the covariates' mean, "
            f"Normal(0, {slope:.4g}) per SD of each",
        )
        prior = default if self.prior is None else check_prior(self.prior, context.name)
        scale = None if self.prior is None else slope / sizes(design.training)
        return {
            "coefficients": Parameter(
                prior, len(design.terms), initial=default.mean, scale=scale, labels=design.terms
            )
        }

    def evaluate(self, values: Values, sites: Sites) -> Array:
        return sites.design(self.formula) @ values["coefficients"]

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        return {"coefficients": cotangent @ sites.design(self.formula)}

    def linear(self, sites: Sites) -> Array:
        return sites.design(self.formula)
