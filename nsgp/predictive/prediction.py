"""Posterior predictive distributions at new sites."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, float_array, memory_limit, probability, require_rows
from nsgp.data.columns import align, read_numbers
from nsgp.data.missing_codes import notice_codes
from nsgp.data.sites import Sites
from nsgp.data.vectors import is_shape
from nsgp.families.base import RESPONSE
from nsgp.families.binomial import Binomial
from nsgp.families.censored import sides
from nsgp.families.counts import NegativeBinomial, Poisson
from nsgp.posterior.observations import as_counts
from nsgp.posterior.problem import Problem
from nsgp.predictive import blocks, censoring, mixture, pit, zonal
from nsgp.predictive.forecaster import Forecaster
from nsgp.predictive.geography import Geography
from nsgp.predictive.new_columns import notice_unflagged_limits
from nsgp.predictive.outcomes import Outcomes, through_family
from nsgp.predictive.proportion import notice_absurd
from nsgp.predictive.warped import Warped

# Components are kept up to this many draws x sites (512 MB), and this share of the memory that the
# process may use, so that several predictions fit at once. Beyond that they are made again.
_KEPT_COMPONENTS, _KEPT_SHARE = 32_000_000, 0.25
_COMPONENT_BYTES = 16


class Prediction:
    """The result of `Fit.predict`. Arrays follow the rows of the table, in the response's units.

    At each site it is a mixture of normals, one for each posterior draw. With a transform, each
    normal is sent back through its own draw's inverse; only the target "process" stays on z's
    scale. With a family, the "response" is the family integrated over each normal, and the "mean"
    is `E[y | process]`. A discrete response has whole quantiles, and may be given to `scores`,
    `cdf` and `exceedance` in its own labels if it is binary.

    The means and variances are kept if they fit in 512 MB and in a quarter of the memory.
    Otherwise each call of `quantile`, `interval`, `cdf`, `exceedance` or `scores` runs the
    predictor once more, within that limit; if the predictor is not `sitewise`, quantiles and scores
    then use a temporary file of 16 bytes for each draw and site. A joint prediction stores its
    draws, and its summaries are theirs.

    Where a method takes a value for each site, a Series is matched by its index, and an array by
    position. A masked value gives NaN, or a weight of zero.

    Attributes:
        mean: Shape (site,); NaN where a covariate, or a column that the family needs, is missing.
            It is zero for certain where the exposure or the number of trials is zero.
        sd: Shape (site,).
        coords: A DataFrame of the coordinates, with the caller's index.
        target: "response", "mean" or "process".
        response: The name of the response.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        sites: Sites,
        complete: Array,
        coords: pd.DataFrame,
        progress: bool,
        executor: Any,
        labelled: bool = True,
        columns: dict[str, Array] | None = None,
        table: Any = None,
        empty: Any = False,
    ) -> None:
        # The `complete` rows are kriged. The `empty` ones have no exposure, and so a count of zero.
        self._empty = np.broadcast_to(empty, complete.shape)
        self._geography = Geography(table, coords, forecaster.problem.schema, complete | empty)
        self._forecaster, self._sites, self._complete = forecaster, sites, complete
        self._progress, self._labelled, self.coords = progress, labelled, coords
        self.target = forecaster.target
        self.response = forecaster.problem.spec.response
        capacity = min(_KEPT_COMPONENTS, int(_KEPT_SHARE * memory_limit() / _COMPONENT_BYTES))
        self._capacity = 2 * capacity // max(2, forecaster.parts)
        self._law: Any = None  # for a plain mixture of normals
        if forecaster.warp is not None and not forecaster.joint:
            self._law = Warped(forecaster.warp, forecaster.values)
        self._columns, rows = columns or {}, forecaster.problem.observations
        self._discrete = rows is not None and rows.family.discrete and self.target == "response"
        censored = rows is not None and rows.side is not None and self._columns
        self._side = sides(self._columns) if censored else None
        self._given: list[Array] = []  # what the mixture's summaries read after the components
        if not forecaster.joint and (outcomes := forecaster.outcomes(self._columns)):
            self._law, self._given = outcomes, [x[complete] for x in self._columns.values()]
        self._components: Array | None = None
        self._draws: Array | None = None
        if forecaster.joint:
            self._draws = forecaster.keep(sites, self._capacity, progress, executor)[:, 0]
        elif len(forecaster.values) * len(sites) <= self._capacity:
            self._components = forecaster.keep(sites, self._capacity, progress, executor)
        mean, variance = self._reduce(self._mixture.moments, *self._given, executor=executor)
        if isinstance(self._mixture, Outcomes):
            pooled = self._mixture.pooled(mean, variance)
            self._components = self._components if pooled is None else pooled
        self.mean: Array = self._spread(mean)
        self.sd: Array = self._spread(np.sqrt(variance))
        at_sites = {key: column[complete] for key, column in self._columns.items()}
        notice_absurd(
            forecaster, sites, at_sites, (mean, self.sd[complete]), coords.index[complete]
        )

    @property
    def _mixture(self) -> Any:
        # A module cannot be pickled, so it is not kept as an attribute.
        return mixture if self._law is None else self._law

    def __len__(self) -> int:
        return len(self._complete)

    def __repr__(self) -> str:
        kind = "joint" if self._forecaster.joint else "marginal"
        count = len(self._forecaster.values)
        return f"<Prediction of the {self.target} at {len(self):,} sites: {kind}, {count} draws>"

    def _reduce(self, reducer: Callable[..., Array], *arrays: Array, executor: Any = None) -> Array:
        if self._draws is not None:
            return reducer(((row, np.zeros_like(row)) for row in self._draws), *arrays)
        if self._components is not None:
            return reducer(self._components, *arrays)
        return self._forecaster.reduce(
            self._sites,
            reducer,
            *arrays,
            capacity=self._capacity,
            progress=self._progress,
            executor=executor,
        )

    def _summarize(self, summary: blocks.Summary, *arrays: Array) -> Array:
        kept = self._components if self._draws is None else self._draws[:, None]
        if kept is not None:
            size = len(self._sites)
            return blocks.summarize(summary, [kept], size, *arrays, progress=self._progress)
        return self._forecaster.summarize(
            self._sites, summary, *arrays, capacity=self._capacity, progress=self._progress
        )

    def _spread(self, values: Array, if_empty: Any = 0.0) -> Array:
        """From the kriged sites to all rows."""
        if self._complete.all():
            return values
        out = np.empty((*values.shape[:-1], len(self)))
        out[:] = np.where(self._empty, if_empty, np.nan)
        out[..., self._complete] = values
        return out

    @property
    def draws(self) -> Array:
        """Joint draws, shape (draw, site). Only a prediction with `joint=True` has them."""
        if self._draws is None:
            raise AttributeError("only a joint prediction has draws; use predict(..., joint=True)")
        return self._spread(self._draws)

    def quantile(self, q: ArrayLike) -> Array:
        """Return the y with P(Y <= y) = `q`: (site,) for one q in (0, 1), else (len(q), site)."""
        levels = np.array([probability(level, "q") for level in np.ravel(q)])
        joint = partial(mixture.sample_quantiles, discrete=self._discrete)
        summary = self._mixture.quantiles if self._draws is None else joint
        found = self._summarize(partial(summary, levels=levels), *self._given)
        return self._spread(found).reshape(*np.shape(q), len(self))

    def interval(self, level: float = 0.95) -> Array:
        """Return the ends of the central interval with probability `level`, shape (2, site)."""
        return self.quantile(mixture.central(probability(level, "level")))

    def _tail(self, y: Array, upper: bool = False) -> Array:
        certain, y = np.heaviside(-y if upper else y, not upper), y[self._complete]
        if isinstance(self._mixture, Outcomes):
            found = self._summarize(partial(self._mixture.tails, upper=upper), *self._given, y)
        else:
            found = self._reduce(partial(self._mixture.tail, upper=upper), y)
        return self._spread(found, certain)

    def cdf(self, values: ArrayLike) -> Array:
        """Return P(Y <= `values`), (site,), for a number or (site,) in the response's units."""
        return self._tail(_responses(self, values, "values"))

    def exceedance(self, threshold: ArrayLike) -> Array:
        """Return P(Y > `threshold`), (site,), for a number or (site,) in the response's units."""
        return self._tail(_responses(self, threshold, "threshold"), upper=True)

    def _area(self, weights: ArrayLike | None) -> tuple[Array, Array]:
        """Which sites count, and their shares."""
        geography, timed = self._geography, self._forecaster.problem.space.time is not None
        if is_shape(weights) or (weights is None and (timed or geography.is_raster)):
            zonal.notice_pooled(geography)
        if is_shape(weights):
            weights = zonal.weights_within(weights, geography)
        weights = True if weights is None else weights
        shares = per_site(self, weights, "weights", 0) * geography.predicted
        if geography.is_raster and np.asarray(weights).dtype == bool:
            shares *= 1 if geography.cells is None else geography.cells.areas
        if not (np.all(shares >= 0) and 0 < shares.sum() < np.inf):
            raise ValueError("weights must be finite and not negative, and cover a predicted site")
        return shares > 0, shares[shares > 0] / shares.sum()

    def area_average(self, weights: ArrayLike | None = None) -> Array:
        """Return joint draws of `sum(w Y) / sum(w)`, shape (draw,).

        `weights`, (site,), are numbers, such as cell areas, or a mask of booleans. With a mask, and
        by default, an xarray grid's cells count by their areas on the ground, and a table's rows
        equally. `weights` may also be polygons, whose union is weighted as in `average_over`. Sites
        with no prediction are left out. Several times are pooled, with a warning unless you give
        the weights; `average_over` keeps them apart.
        """
        counted, shares = self._area(weights)
        return self.draws[:, counted] @ shares

    def area_exceedance(self, threshold: float, weights: ArrayLike | None = None) -> Array:
        """Return joint draws of the share of the area where Y > threshold, shape (draw,).

        `threshold` is a number or (site,), and `weights` are as in `area_average`.
        `(share > 0).mean()` is then the probability that the threshold is exceeded anywhere.
        """
        counted, shares = self._area(weights)
        levels = per_site(self, threshold, "threshold")
        require_rows(
            ~(np.isnan(levels) & counted),
            "the threshold is missing",
            self.coords.index,
            "Give one for each site",
        )
        return (self.draws[:, counted] > levels[counted]) @ shares

    def average_over(self, polygons: Any, quantiles: ArrayLike = (0.025, 0.975)) -> Any:
        """Return the polygons as a GeoDataFrame, with each one's average and its uncertainty.

        For each joint draw the average is `sum(w Y) / sum(w)`. If the sites are cells of a grid, w
        is the area on the ground that a cell shares with the polygon; otherwise it is 1 for each
        site within. It needs `joint=True`, and usually `target="mean"`, which leaves out the noise
        of single observations.

        Args:
            polygons: A GeoDataFrame, a GeoSeries or Shapely polygons. They are reprojected, or
                without a CRS taken to be in the predicted table's.
            quantiles: Probabilities, each for a column such as `q0.025`.

        Returns:
            A row for each polygon, and for each time if there is one. `mean`, `sd` and the
                quantiles are in the response's units. `sites` counts those that were averaged, and
                `covered` is the share of the polygon that their cells cover, or NaN off a grid.
        """
        if self._draws is None:
            raise ValueError(
                "the uncertainty of an average depends on how the sites vary together: use "
                "predict(..., joint=True)"
            )
        levels = _named(quantiles)
        return zonal.averages(polygons, self._geography, self.draws, levels)

    def scores(self, observed: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Score each site against `observed`, (site,); `.mean()` gives the overall scores.

        With y observed and (l, u) the central interval at `level` = 1 - a, the columns are
        `mspe` (y - mean)^2, `mae` |y - mean|, `crps`, `log_score` -log p(y), `interval_score`
        (u - l) + (2 / a) (distance of y outside it), and `coverage`. Lower is better in all but
        the last. Joint draws have no density, and so no log score. At a transform's lower limit,
        p(y) is the mean density over half the gap to the least training value above it.

        The CRPS is E|Y - y| - E|Y - Y'| / 2 for independent Y and Y' from the prediction, in the
        response's units. It is exact for joint draws, and within 0.3% for a mixture.

        For a discrete response p(y) is a probability, and an impossible y is an error. If the
        predicted table marks a row as censored, y is its limit: p(y) is the probability of lying
        beyond it, and the other scores count only errors on its other side. Of such a row's scores,
        only the log score is proper.
        """
        y, rows = observed_values(self, observed), self._forecaster.problem.observations
        options: dict[str, Any] = {}
        if rows is not None and self.target != "process":
            flagged = np.zeros(len(y)) if self._side is None else self._side
            if rows.family.discrete:
                known, checked = (0.0, rows.y.max()), isinstance(rows.family, Binomial)
                options = {"known": known, "listed": True, "genuine": checked}
            else:
                options = {"listed": flagged != 0, "genuine": (flagged > 0) & (y > 0)}
        notice_codes("`observed`", y, self.coords.index, **options)
        levels = mixture.central(probability(level, "level"))
        joint = partial(mixture.sample_scores, discrete=self._discrete)
        summary, given = self._mixture.scores if self._draws is None else joint, self._given
        if (side := self._side) is not None:
            summary = partial(censoring.scores, summary, self._forecaster.warp)
            given = [side[self._complete]]
        found = self._summarize(partial(summary, levels=levels), *given, y[self._complete])
        logs = np.where(np.isnan(y) | (self._draws is not None), np.nan, np.where(y, -np.inf, 0))
        found = self._spread(found, [np.abs(y), logs, *np.zeros((2, len(y)))])
        columns = mixture.score_columns(y, self.mean, found[0], found[1], found[2:], level, side)
        return pd.DataFrame(columns, index=self.coords.index)

    def _summaries(self, quantiles: ArrayLike) -> dict[str, Array]:
        columns = {"mean": self.mean.copy(), "sd": self.sd.copy()}
        if levels := _named(quantiles):
            columns |= zip(levels, self.quantile(list(levels.values())), strict=True)
        return columns

    def to_frame(self, quantiles: ArrayLike = ()) -> pd.DataFrame:
        """Return the coordinates, `mean`, `sd` and any `quantiles`, with the caller's index.

        Each of the `quantiles`, a probability, gives a column such as `q0.05`.
        """
        return self.coords.assign(**self._summaries(quantiles))

    def to_xarray(self, quantiles: ArrayLike = ()) -> Any:
        """Return `mean`, `sd` and any `quantiles`, such as `q0.05`, as an xarray Dataset.

        For a grid they are (..., y, x), with its own coordinates and CRS, and NaN in masked cells.
        So they are for a table whose rows are cells of some grid. Scattered rows give (site,).
        `.rio.to_raster` and `.to_netcdf` write the result. It needs the extra `geo`.
        """
        return self._geography.to_xarray(self._summaries(quantiles))

    def to_geopandas(self, quantiles: ArrayLike = ()) -> Any:
        """Return `mean`, `sd`, any `quantiles`, such as `q0.05`, and any time as a GeoDataFrame.

        A GeoDataFrame's rows keep their index, geometry and CRS. Other rows become points in the
        model's CRS, and a grid's predicted cells in the grid's. It needs the extra `geo`.
        """
        return self._geography.to_geopandas(self._summaries(quantiles))


def _named(quantiles: ArrayLike) -> dict[str, float]:
    return {f"q{q:g}": probability(q, "q") for q in np.ravel(quantiles)}


def problem_of_prediction(prediction: Prediction) -> Problem:
    """The model that it comes from."""
    return prediction._forecaster.problem


def quantity_of(prediction: Prediction) -> str:
    """What is predicted, for a label."""
    problem, name, target = prediction._forecaster.problem, prediction.response, prediction.target
    if (rows := problem.observations) is None or not through_family(problem, "mean"):
        return f"transformed {name}" if problem.response.warp and target == "process" else str(name)
    family = rows.family
    if rows.categories is not None:
        name = f"{name} = {rows.categories[-1]}"
    if target == "response":
        return str(name)
    if isinstance(family, Binomial):
        return f"{'probability' if target == 'mean' else 'log odds'} of {name}"
    if isinstance(family, Poisson | NegativeBinomial):
        if target == "process":
            return f"log rate of {name}"
        if family.exposure is not None and "exposure" not in prediction._columns:
            return f"{name} per unit of {family.exposure}"
    return f"{'expected' if target == 'mean' else 'latent'} {name}"


def has_family(prediction: Prediction) -> bool:
    """Whether it comes from a model with a family."""
    return prediction._forecaster.problem.observations is not None


def pit_of(prediction: Prediction, y: Array, uniform: Array | None = None) -> Array:
    """The distribution function at `observed_values`, randomised if they are discrete or limits."""
    below = prediction._tail(y)
    if not prediction._discrete and prediction._side is None:
        return below
    short = prediction._tail(y - 1) if prediction._discrete else below
    uniform = pit.uniforms(len(y)) if uniform is None else uniform
    return pit.randomized(short, below, prediction._side, uniform)


def observed_values(prediction: Prediction, observed: Any) -> Array:
    """As numbers, (site,), which must be possible under any family."""
    y = _responses(prediction, observed, "observed")
    problem, labels = prediction._forecaster.problem, prediction.coords.index
    if (rows := problem.observations) and rows.side is None and prediction.target == "response":
        if prediction._discrete:
            require_rows(~np.isinf(y), "observed has an infinite count", labels, "Make it NaN")
        rows.check(y, prediction._columns, labels)
        message = "observed has a count where there is no exposure or no trial"
        require_rows(~(prediction._empty & (y > 0)), message, labels, "Correct it, or make it NaN")
    elif rows and prediction.target == "response":
        notice_unflagged_limits(problem, prediction._columns, y, labels)
    return y


def _responses(prediction: Prediction, values: Any, name: str) -> Array:
    """As `per_site`, but a binary response may be in its own labels."""
    rows = prediction._forecaster.problem.observations
    if rows is None or RESPONSE not in rows.family.flags or prediction.target == "process":
        numbers = per_site(prediction, values, name)
        return as_counts(numbers) if prediction._discrete else numbers
    index = prediction.coords.index
    values = align(values, index, name, prediction._labelled)
    if np.ndim(values) == 0:
        values = np.full(len(index), values)
    if np.shape(values) == index.shape:
        column = pd.Series(values, name=name).set_axis(index).infer_objects()
        # A probability of 1 is not the category "1".
        plain = prediction.target == "mean" and column.dtype.kind == "f"
        values = read_numbers(column) if plain else rows.new_response(column)
    return per_site(prediction, values, name)


def per_site(prediction: Prediction, values: Any, name: str, masked: float = np.nan) -> Array:
    """One number, or one for each row of the predicted table, as an array of shape (site,)."""
    values = align(values, prediction.coords.index, name, prediction._labelled)
    if isinstance(values, pd.Series):
        values = read_numbers(values)
    elif np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), masked)
    given = np.full(len(prediction), values) if np.ndim(values) == 0 else values
    return float_array(given, name, (len(prediction),))
