"""Errors with heavy tails."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from nsgp._ext.densities import tilted
from nsgp.common.arguments import Array
from nsgp.families.base import Family
from nsgp.priors import Prior, Uniform, number_or_prior
from nsgp.processes.base import Parameter, Values

# From the heaviest tails that have a variance to nearly a normal's.
DEFAULT_DF = Uniform(2, 30)
_START = 4.0  # a search that starts with light tails lets the process bend to the outliers


class StudentT(Family):
    """`y = mean + process + nugget * t`, where t has Student's distribution.

    A gross error then has little influence, wherever it is. The fields are in the response's units.
    The nugget is the error's scale, and its SD is `nugget * sqrt(df / (df - 2))`. This family's z
    has no error of its own, and its methods find the nugget in `values`. The default priors follow
    the response's median, and the SD of a normal with its 10% and 90% quantiles; see `Constant`.

    Args:
        df: The degrees of freedom, above 1: a number, or a prior for `family.df`. By default
            `Uniform(2, 30)`. Up to 2, a new response has an infinite SD.
    """

    def __init__(self, df: Prior | float | None = None) -> None:
        self.df = number_or_prior(df, "StudentT's df", DEFAULT_DF, 0)
        if not isinstance(self.df, Prior) and self.df <= 1:
            raise ValueError(f"StudentT's df must be above 1, for there to be a mean, not {df!r}")

    def parameters(self) -> Mapping[str, Parameter]:
        if not isinstance(self.df, Prior):
            return {}
        return {"df": Parameter(self.df, initial=_START, scale=_START / 2)}

    def freedom(self, values: Values) -> Array:
        """Return the degrees of freedom, whether they are fixed or among the `values`."""
        return np.asarray(values.get("df", self.df))

    def error_df(self, values: Values) -> Array:
        return self.freedom(values)

    def log_density(self, y: Array, z: Array, values: Values) -> Array:
        df, scale = self.freedom(values), values["nugget"]
        constant = -special.betaln(df / 2, 0.5) - np.log(np.sqrt(df) * scale)
        return constant - (df + 1) / 2 * np.log1p(((y - z) / scale) ** 2 / df)

    def sample(self, z: Array, values: Values, rng: np.random.Generator) -> Array:
        return z + values["nugget"] * rng.standard_t(self.freedom(values), np.shape(z))

    def mean(self, z: Array, values: Values) -> Array:
        return np.array(z, float)

    def variance(self, z: Array, values: Values) -> Array:
        df = self.freedom(values)
        with np.errstate(divide="ignore"):
            return values["nugget"] ** 2 * df / np.maximum(df - 2, 0) + np.zeros_like(z)

    def cdf(self, y: Array, z: Array, values: Values) -> Array:
        return special.stdtr(self.freedom(values), (y - z) / values["nugget"])

    def tilted(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        return tilted_t(y, values["nugget"], float(self.freedom(values)), mean, variance)


def tilted_t(y: Array, scale: Array, df: float, mean: Array, variance: Array) -> Array:
    """`Family.tilted` for any response with t errors."""
    if not 0 < df < math.inf:
        return np.full((3, len(y)), np.nan)
    return tilted.student(y, np.broadcast_to(scale, y.shape), df, mean, variance)
