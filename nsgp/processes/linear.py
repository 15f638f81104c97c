"""Regression on covariates."""

from collections.abc import Mapping

import numpy as np

from nsgp.checks import Array
from nsgp.data.sites import Sites
from nsgp.priors import CorrelatedNormal, Prior, check_prior
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values


def standardizer(design: Array, terms: list[str]) -> tuple[Array, Array]:
    """Return A, for which `design @ A` is centred and scaled, and a mask of the intercept.

    A 0/1 column is only centred, so that a rare category gets no wider a prior than a common one.
    """
    intercept = np.array([term == "Intercept" for term in terms])
    centre = design.mean(axis=0) * intercept.any() * ~intercept
    width = np.sqrt(np.mean((design - centre) ** 2, axis=0))
    width[(width == 0) | ((design == 0) | (design == 1)).all(axis=0)] = 1
    return (np.eye(len(terms)) - np.outer(intercept, centre)) / width, intercept


def term_sizes(design: Array) -> Array:
    sizes = np.sqrt(np.mean(design**2, axis=0))
    return np.where(sizes > 0, sizes, 1.0)


class Linear(ParameterProcess):
    """`field(s) = x(s)' coefficients`; in the `sd` slot, say, that is the log SD.

    Args:
        formula: The right-hand side of a formula, such as `"scale(elevation) * region"`. It has
            an intercept unless it says `0 +`. New sites reuse the training scaling and levels.
        prior: The prior of every coefficient. The default is normal on standardised covariates,
            so their units do not matter.
    """

    def __init__(self, formula: str, prior: Prior | None = None) -> None:
        self.formula, self.prior = formula, prior

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        design, terms = context.sites.design(self.formula), context.sites.terms(self.formula)
        standardize, intercept = standardizer(design, terms)
        # Without an intercept, indicators or a spline may still add up to one.
        level: Array = intercept * 1.0
        if not intercept.any():
            level = np.linalg.lstsq(design, np.ones(len(design)))[0]
        slope = context.spread / (1 if context.link == "identity" else 2)
        default = CorrelatedNormal(
            context.center * level,
            standardize * np.where(intercept, context.spread, slope),
            f"Normal({context.center:.4g}, {context.spread:.4g}) at the covariates' mean, "
            f"Normal(0, {slope:.4g}) per SD of each",
        )
        prior = default if self.prior is None else check_prior(self.prior, context.name)
        scale = None if self.prior is None else slope / term_sizes(design)
        return {
            "coefficients": Parameter(
                prior, len(terms), initial=default.mean, scale=scale, labels=terms
            )
        }

    def evaluate(self, values: Values, sites: Sites) -> Array:
        return sites.design(self.formula) @ values["coefficients"]

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        return {"coefficients": cotangent @ sites.design(self.formula)}

    def linear(self, sites: Sites) -> Array:
        return sites.design(self.formula)
