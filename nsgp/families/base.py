"""The base class of a family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from nsgp.common.arguments import Array
from nsgp.common.component import Component, defined_together, overrides
from nsgp.families.quadrature import tilted_moments
from nsgp.laws.base import Latent, Law
from nsgp.processes.base import Parameter, Values

# The key of a column or "response", a mask of the rows at fault, and what is wrong with them.
Fault = tuple[str, Array, str]
RESPONSE = "response"
# In logs or log odds, for `Model.auto` where the data cannot show a nugget. It changes no
# prediction, and keeps the latent covariance well conditioned.
NEGLIGIBLE_NUGGET = 0.05
_WIDE = 10.0  # the SD, on the scale of a log or a logit, of a cavity that says next to nothing
_TAIL = 0.1  # the share of the rows at each end that a robust scale ignores


class Family(Component, ABC):
    """The distribution of each row's response y given its latent `z = mean + process + error`.

    The error has the nugget as its SD. A subclass writes `log_density` and `sample`; all else is
    optional. `nsgp.testing.check_family` tests it.

    In the methods, `y` is in the response's units and `z` on the link's scale. `values` holds the
    family's `parameters` and its `columns` by their keys. All are arrays that broadcast against
    each other, with the rows on the last axis, and a result has their common shape. So write
    elementwise NumPy and never index them.

    `Model.approximate` works best if the log density is concave in z. `Model.sample` does not need
    that.

    Attributes:
        discrete: Whether the response takes only the values 0, 1, 2 and so on. By default False.
        flags: The keys of the columns that hold true or false, which arrive as 1 or 0. With
            "response" among them, the response may also be two categories. By default there are
            none.
        count_keys: The keys of the columns that hold whole numbers. A value that is whole but for
            rounding is made so. By default "trials".
        point_masses: The values of a continuous response that have a probability of their own, such
            as `(0.0,)` for rain. `log_density` gives their log probability. By default none.
        exact_quantiles: Whether a prediction's quantiles and CRPS come from `cdf`, and not from
            draws. That takes ten to twenty times as long. By default False.
        size_key: The key of a column to which the expected response is proportional, such as an
            exposure or a number of trials. Where a table to predict has 0 there, the response is 0
            for certain. Without that column, the target "mean" is for a size of 1. By default None.
        mean_is_probability: Whether the target "mean" is a probability, and so is for a size of 1
            whatever the table holds. By default False.
        latent_name: What z is, for labels and `Fit.describe`, such as "log rate". By default None.
    """

    discrete: bool = False
    flags: tuple[str, ...] = ()
    count_keys: tuple[str, ...] = ("trials",)
    point_masses: tuple[float, ...] = ()
    exact_quantiles: bool = False
    size_key: str | None = None
    mean_is_probability: bool = False
    latent_name: str | None = None

    def columns(self) -> Mapping[str, Any]:
        """Return the names of the table's columns that it reads, by their keys in `values`.

        By default there are none.
        """
        return {}

    def parameters(self) -> Mapping[str, Parameter]:
        """Declare the unknowns by key, each a number; by default none.

        `Fit.summary` shows them as "family.KEY".
        """
        return {}

    @abstractmethod
    def log_density(self, y: Array, z: Array, values: Values) -> Array:
        """Return `log p(y | z)`, with all its constants; if `discrete`, the log probability."""

    @abstractmethod
    def sample(self, z: Array, values: Values, rng: np.random.Generator) -> Array:
        """Return a draw of y for each `z`, using no randomness but `rng`."""

    def mean(self, z: Array, values: Values) -> Array:
        """Return `E(y | z)`. Optional: without it, predictions average draws from `sample`."""
        raise NotImplementedError

    def variance(self, z: Array, values: Values) -> Array:
        """Return `Var(y | z)`. Optional, as `mean` is."""
        raise NotImplementedError

    def cdf(self, y: Array, z: Array, values: Values) -> Array:
        """Return `P(Y <= y | z)`, for any real y.

        Optional: with it, a prediction's probabilities are exact; see also `exact_quantiles`.
        """
        raise NotImplementedError

    def response_range(self, values: Values) -> tuple[Any, Any]:
        """Return the least and the greatest possible y. They may depend on the columns alone.

        By default there is no limit, except that a `discrete` response starts at 0.
        """
        return (0.0 if self.discrete else -math.inf), math.inf

    def faults(self, y: Array, values: Values) -> Iterable[Fault]:
        """Yield `(key, mask, text)` for what may be wrong with a table; arrays are (n,).

        If any row is masked, the error reads "column 'count' <text>; see row 3". A table to
        predict has NaN for y. By default, a `discrete` response must be a count.
        """
        if self.discrete:
            yield RESPONSE, y < 0, "has a negative count"
            yield RESPONSE, y % 1 > 0, "has a count that is not a whole number"

    def scale(self, y: Array, values: Values) -> tuple[float, float]:
        """Return a typical z and its SD between rows, given the training responses `y`, (n,).

        They are the m and s of the default priors; see `Constant`. By default they are the best
        single z and 1, which suits a log or a logit link. With `censored_sides` they follow y's
        mean and SD instead, and with `error_df` its quantiles.
        """
        if offers(self, "censored_sides"):
            return _censored_scale(y, self.censored_sides(values))
        if offers(self, "error_df"):
            return _robust_scale(y)

        def total(_: Array, z: Array, __: Values) -> Array:
            return np.array([[self.log_density(y, each, values).sum()] for each in z[:, 0]])

        cavity = np.zeros(1), np.full(1, _WIDE**2)
        centre = float(tilted_moments(total, np.zeros(1), *cavity, {})[1, 0])
        return (centre if math.isfinite(centre) else 0.0), 1.0

    def tilted(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        """Return, for `p(y | z) N(z; mean, variance)`, its log integral, mean and variance.

        The arguments are (n,), or numbers in `values`, and the result is (3, n). The default is
        adaptive quadrature of `log_density`; override it only for speed.
        """
        return tilted_moments(self.log_density, y, mean, variance, values)

    def predictive_law(self, latent: Latent, target: str) -> Law | None:
        """Return the `Law` of the `target`, "response" or "mean", given the `latent` normals.

        With None, the default, it is worked out from the other methods. Override it for speed, or
        for exact quantiles of the "mean".
        """
        return None

    def auto_options(self, y: Array, values: Values) -> Mapping[str, Any]:
        """Return keywords of `Model` that `Model.auto` should use in place of its own choices.

        `y` and the columns in `values` are the training rows', (n,). The keys may be "mean", "sd",
        "nugget", "anisotropy", "smoothness" and "likelihood". A user's own keywords come first.
        """
        return {}

    def censored_sides(self, values: Values) -> Array:
        """Return -1 where the true value is below y, 1 where it is above, and 0 where it is y.

        A family that defines this is fitted as `Censored` is: z is the true value. It may read only
        the columns. Those that a table to predict lacks are 0.
        """
        raise NotImplementedError

    def error_df(self, values: Values) -> Array:
        """Return the degrees of freedom of a t error, from the parameters alone.

        A family that defines this is fitted as `StudentT` is: z is the process alone, y is z plus
        the nugget times that error, and `values` also holds "nugget".
        """
        raise NotImplementedError


def _censored_scale(y: Array, side: Array) -> tuple[float, float]:
    # A censored value is typically most of an SD past its limit, and that widens the spread.
    spread = float(y.std()) or abs(float(y[0])) or 1.0
    filled = y + side * spread
    return float(filled.mean()), float(filled.std()) or spread


def _robust_scale(y: Array) -> tuple[float, float]:
    low, middle, high = np.quantile(y, [_TAIL, 0.5, 1 - _TAIL])
    spread = (high - low) / (2 * ndtri(1 - _TAIL)) or y.std() or abs(middle) or 1.0
    return float(middle), float(spread)


def offers(family: Family, method: str) -> bool:
    """Whether it has an optional method, and no subclass has since redefined the density."""
    return overrides(family, Family, method) and defined_together(family, "log_density", method)


def tilted(family: Family, y: Array, mean: Array, variance: Array, values: Values) -> Array:
    """`Family.tilted`, but never a parent's shortcut for another density."""
    if offers(family, "tilted"):
        return family.tilted(y, mean, variance, values)
    return Family.tilted(family, y, mean, variance, values)


def sample(family: Family, z: Array, values: Values, rng: np.random.Generator) -> Array:
    """`Family.sample` as floats, although a plugin may give integers or booleans."""
    return np.asarray(family.sample(z, values, rng), float)


def column_name(name: Any, role: str) -> Any:
    """An argument that names a column, or is None."""
    if np.ndim(name) > 0 and not isinstance(name, tuple):
        raise TypeError(f"{role} takes the name of a column; put these values in the table")
    return name
