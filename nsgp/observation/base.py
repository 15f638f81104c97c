"""The interface of an observation model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.families.base import Family
from nsgp.fields import Fields
from nsgp.laws.base import Law, resampled
from nsgp.laws.normal import Normals
from nsgp.laws.warped import Curves, Warped
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.observation.rows import Augmentation, GaussianDensity, Geometry, HasPrecision, RowModel
from nsgp.processes.base import Parameter, Values
from nsgp.transforms.warp import Warp

# The key, among an MCMC fit's draws, of each row's z; with t errors, of its error's SD in nuggets.
LATENT = "latent"
_WEAK = 0.5  # a weight, about that of counts near 1

Columns = Mapping[str, Array]  # those that a family reads, by its keys
# Gives the law at a block of sites from (parts, columns, weights). The parts are the draws' normals
# on z's scale, each (site, draw): the mean, the variance, and the nugget if it is kept apart. The
# columns are (site,). The weights are the draws', (site, draw), or None if they are equal.
LawMaker = Callable[[Sequence[Array], Columns, Array | None], Law]


def require_variation(y: Array, response: Any) -> None:
    if len(y) > 1 and not np.ptp(y):
        raise ValueError(
            f"the response {response!r} is constant ({y[0]:g}): there is nothing to fit. "
            "Check the column, and any filter on the rows"
        )


def _normals(parts: Sequence[Array], columns: Columns, weights: Array | None) -> Law:
    if weights is not None:
        chosen = resampled(weights)
        parts = [np.take_along_axis(x, chosen, 1) for x in parts]
    return Normals(*parts)


class ObservationModel(ABC):
    """The training response, and how it follows from the latent `z = mean + process + error`.

    The defaults are those of a response that is z itself, once any transform is applied. A target
    is "response", "mean" or "process", as in `Fit.predict`. Arrays are (n,), over the rows that
    have a response.

    Attributes:
        name: The response's column.
        y: The response, in its own units.
        start: The response after any transform, at the starting values of its parameters.
        centre, spread: A typical z and its SD.
        weight: The share of z's variance that one row explains, on average. It is about 0.17 for
            binary data, and is taken as 1 if the response is `measured`.
        measured: Whether a row measures z, so that the nugget is its only noise.
        has_latent: Whether each row has an unknown of its own, which expectation propagation
            integrates out and MCMC samples.
        discrete: Whether the response is a count.
        binary: Whether it is true or false.
        parameters: Those of the transform or the family, by their full names.
        warp: The transform, or None.
        outliers: A mask of the rows that are set aside, or None.
        takes_transform: Whether it could have a transform.
        family: The user's `Family`, or None.
        columns: Those that the family reads.
        column_names: Their names in a table, by the same keys.
        size_key: The key of the one that is an exposure or a number of trials, or None.
        categories: A binary response's failure and success, if it was given so.
        nugget_role: What the nugget is, if it is not the error's SD.
    """

    start: Array
    centre: float
    spread: float
    weight = 1.0
    measured = takes_transform = True
    has_latent = discrete = binary = False
    parameters: Mapping[str, Parameter] = MappingProxyType({})
    warp: Warp | None = None
    outliers: Array | None = None
    family: Family | None = None
    columns: Columns = MappingProxyType({})
    column_names: Mapping[str, Any] = MappingProxyType({})
    size_key: str | None = None
    categories: list[str] | None = None
    nugget_role: str | None = None

    def __init__(self, name: Any, y: Array) -> None:
        self.name, self.y = name, y

    @property
    def weak(self) -> bool:
        """Whether a row says so little that many more must be pooled than of measurements."""
        return self.weight < _WEAK

    @property
    def size_column(self) -> Any:
        """The name of the exposure or the trials, or None."""
        return None if self.size_key is None else self.column_names.get(self.size_key)

    def sides(self, columns: Columns, count: int) -> Array:
        """For `count` rows: -1 or 1 if the true value is below or above the response, else 0."""
        return np.zeros(count)

    @cached_property
    def side(self) -> Array:
        """The training rows' `sides`."""
        return self.sides(self.columns, len(self.y))

    # Fitting

    @abstractmethod
    def row_model(self, precise: bool = False) -> RowModel:
        """A Laplace fit's row model. If `precise`, none of its results depends on an earlier."""

    def reference(
        self, geometry: Geometry, gaussian: GaussianDensity, values: Values, fields: Fields
    ) -> dict[str, Array]:
        """What `augmentation` takes from the posterior's mode. It is saved with a run."""
        return {}

    def augmentation(self, geometry: Geometry, reference: Columns) -> Augmentation | None:
        """The row model for MCMC, if it is not that of a Laplace fit."""
        return None

    def log_jacobian(self, values: Values) -> float:
        """What turns a row model's log density into that of the response."""
        return 0.0

    def transform_derivatives(self, values: Values) -> dict[str, tuple[Array, float]]:
        """Those of z, (n,), and of `log_jacobian`, in each of the transform's parameters."""
        return {}

    def without_outliers(self, array: Array) -> Array:
        """The array, with zeros in the rows that are set aside."""
        return array if self.outliers is None else np.where(self.outliers, 0.0, array)

    def at_rows(self, rows: Array, memory: dict[str, Any]) -> "ObservationModel":
        """The same model of fewer rows. Only one that has no latent unknowns need offer it."""
        raise NotImplementedError

    def latent_fault(self, ends: Array) -> str | None:
        """What is wrong with saved `LATENT` values, given each row's least and greatest, (2, n)."""
        return None

    def auto_options(self) -> Mapping[str, Any]:
        """The keywords that it asks of `Model.auto`."""
        return {}

    # The training rows under one draw

    def is_approximated(self, draw: Values) -> bool:
        """Whether the draw's Gaussian data are pseudo-data, for want of its latent values."""
        return self.has_latent and LATENT not in draw

    @abstractmethod
    def gaussian_data(
        self, draw: Values, fields: Fields, rows: Array | None = None
    ) -> tuple[Array, Fields]:
        """The data to krige from, at some rows or at all, and those rows' `fields` to go with them.

        The draw must not be one that `is_approximated`.
        """

    @abstractmethod
    def left_out(self, bound: HasPrecision, z: Array, seen: Fields, nugget: Array) -> Array:
        """Each row's `parts` for the target "response", given the other rows' Gaussian data."""

    def likelihood_terms(self, draw: Values, parts: Array, log_densities: Array) -> Array:
        """What each row adds to the log posterior, given its `left_out` parts and log density."""
        terms = log_densities.copy()
        if self.warp is not None:
            # A score takes a response at the transform's limit as a point mass. The likelihood
            # takes it as an ordinary value of z.
            curve = self.warp.curve(draw)
            floored = (self.y == curve.limit) & (self.side == 0)
            y, (mean, variance) = self.y[floored], parts[:, floored]
            squares = (curve.forward(y) - mean) ** 2 / variance + np.log(2 * math.pi * variance)
            terms[floored] = self.warp.log_slopes(curve, y) - squares / 2
        return self.without_outliers(terms)

    def latent_nugget(self, nugget: Array) -> Array:
        """The nugget in the Gaussian density of z."""
        return nugget

    def with_normal_errors(self, draw: Values, z: Array, nugget: Array) -> Array:
        """The process plus a normal error with the nugget as its SD, given z at each row."""
        return z

    # Prediction

    def is_normal(self, target: str) -> bool:
        """Whether the target is z or the process as it stands, and so is normal under each draw."""
        return self.warp is None or target == "process"

    def needs_nugget(self, target: str) -> bool:
        """Whether the target depends on it, as a mean does through a transform or a link."""
        return target == "response" or not self.is_normal(target)

    def parts(self, target: str) -> int:
        """3 if the target's law takes the nugget apart from the process's variance, and else 2."""
        return 3 if target == "mean" and not self.is_normal(target) else 2

    def laws(self, target: str, draws: Sequence[Values]) -> LawMaker:
        """What gives the target's law, mixed over these draws."""
        if self.warp is None or target == "process":
            return _normals
        curves = Curves(self.warp, draws)

        def law(parts: Sequence[Array], columns: Columns, weights: Array | None) -> Law:
            mean, variance, *nugget = parts
            return Warped(curves, mean, variance, nugget[0] if nugget else None, weights)

        return law

    def is_bernoulli(self, target: str) -> bool:
        """Whether the target is 0 or 1, with an exact mean that then gives its whole law."""
        return False

    def wanted_columns(self, target: str) -> dict[str, bool]:
        """The keys of the columns that are read at new sites, and whether each must be there."""
        return {}

    def check(self, y: Array, columns: Columns, labels: Any) -> None:
        """Refuse impossible responses or columns in the rows `labels`. NaN is never refused."""
        return

    def check_observed(self, y: Array, columns: Columns, labels: Any) -> None:
        """Likewise, for the responses that a prediction is scored against."""
        self.check(y, columns, labels)

    def just_below(self, y: Array) -> Array | None:
        """The values at which the cdf is `P(Y < y)`, or None if the PIT ignores point masses."""
        return None

    # Drawing

    def error_sds(self, draw: Values, nugget: Array, rng: np.random.Generator) -> Array:
        """The SDs of new rows' normal errors. They are random if the errors have heavy tails."""
        return nugget

    def response_given(
        self, z: Array, draw: Values, columns: Columns, rng: np.random.Generator
    ) -> Array:
        """A draw of the response at each z."""
        return z if self.warp is None else self.warp.curve(draw).inverse(z)

    def expected_response(
        self,
        process: Array,
        nugget: Array,
        draw: Values,
        columns: Columns,
        rng: np.random.Generator,
    ) -> Array:
        """E(y | process), where that is not the process itself."""
        assert self.warp is not None
        return Curves(self.warp, [draw]).expected(process[:, None], nugget[:, None])[:, 0]

    def sample(
        self,
        target: str,
        draw: Values,
        process: Array,
        nugget: Array,
        columns: Columns,
        rng: np.random.Generator,
    ) -> Array:
        """From one draw's joint sample of the process at new sites to one of the target."""
        if target == "mean" and not self.is_normal(target):
            return self.expected_response(process, nugget, draw, columns, rng)
        z = process + self.error_sds(draw, nugget, rng) * rng.standard_normal(len(process))
        return z if self.is_normal(target) else self.response_given(z, draw, columns, rng)

    def simulate(
        self, bound: BoundLikelihood, values: Values, fields: Fields, rng: np.random.Generator
    ) -> dict[Any, Array]:
        """A new response at the training sites, and any columns that change with it, by name."""
        z = bound.simulate(replace(fields, nugget=self.error_sds(values, fields.nugget, rng)), rng)
        return {self.name: self.response_given(z, values, self.columns, rng)}

    # Notices and words

    def notice(self, frame: pd.DataFrame, observed: Array) -> None:
        """Warn of what looks wrong in the user's table, whose `observed` rows are used."""
        return

    def allowances(self, y: Array, columns: Columns) -> dict[Any, dict[str, Any]]:
        """By column, the options of `notice_codes` that spare its ordinary values."""
        return {}

    def limits(self, target: str, draw: Values, columns: Columns) -> tuple[Any, Any]:
        """The least and the greatest training value, as the target would be at new sites."""
        kept = self.y if self.outliers is None else self.y[~self.outliers]
        values = self.start if target == "process" else kept
        return values.min(), values.max()

    def tail_advice(self) -> str | None:
        """The end of the message that rare huge values decide a mean; None if they cannot."""
        if self.warp is None:
            return None
        return (
            " once the transform is undone. Read quantile() or interval() instead, or use a "
            "transform with linear_tails=True."
        )

    def quantity(self, target: str, columns: Columns) -> str:
        """What is predicted, for a label."""
        return f"transformed {self.name}" if self.warp and target == "process" else str(self.name)

    def is_share(self, target: str, columns: Columns) -> bool:
        """Whether that is a probability, or a count for each unit of exposure."""
        return False

    def family_text(self) -> str | None:
        """The family, and what it found in the data."""
        return None

    def scale_text(self) -> str:
        """A sentence on the units of the fields, if the family makes one necessary."""
        return ""
