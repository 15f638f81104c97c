"""Posterior predictive distributions at new sites."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, probability, require_rows
from nsgp.data.columns import is_labelled
from nsgp.data.missing_codes import notice_codes
from nsgp.laws.base import Law
from nsgp.posterior.problem import Problem
from nsgp.predictive import pit, scoring, zonal
from nsgp.predictive.geography import Geography
from nsgp.predictive.mixture import Mixture
from nsgp.predictive.new_columns import NewColumns
from nsgp.predictive.site_values import SiteValues


class Prediction:
    """The result of `Fit.predict` or `Fit.term`. Arrays follow the rows of the table.

    They are in the response's units, or for a term on its field's real scale, as the "process".

    At each site it is a mixture of normals, one for each posterior draw. With a transform, each
    normal is sent back through its own draw's inverse; only the target "process" stays on z's
    scale. With a family, the "response" is the family integrated over each normal, and the "mean"
    is `E[y | process]`. A discrete response has whole quantiles, and may be given to `scores`,
    `cdf` and `exceedance` in its own labels if it is binary.

    The means and variances are kept if they fit in 512 MB and in a quarter of the memory.
    Otherwise each call of `quantile`, `interval`, `cdf`, `exceedance` or `scores` runs the
    predictor once more, within that limit; if the predictor is not `sitewise`, quantiles, scores
    and all of a family's summaries then use a temporary file of 16 bytes for each draw and site. A
    joint prediction stores its draws, and its summaries are theirs.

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
        self, mixture: Mixture, table: Any, coords: pd.DataFrame, complete: Array, new: NewColumns
    ) -> None:
        # The `complete` rows are kriged. The empty ones have no exposure, and so a count of zero.
        self._mixture, self._complete, self._columns = mixture, complete, new.columns
        self._empty = np.broadcast_to(new.empty, complete.shape)
        self._problem = problem = mixture.forecaster.problem
        self._geography = Geography(table, coords, problem.data.schema, complete | self._empty)
        self._given = SiteValues(coords.index, is_labelled(table))
        self.coords = coords
        self.target = mixture.forecaster.target
        self.response = problem.spec.response
        self.mean: Array = self._spread(mixture.moments[0].copy())
        self.sd: Array = self._spread(np.sqrt(mixture.moments[1]))

    def __len__(self) -> int:
        return len(self._complete)

    def __repr__(self) -> str:
        kind = "joint" if self._mixture.forecaster.joint else "marginal"
        count = len(self._mixture.forecaster.values)
        what = f"term {term}" if (term := term_of(self)) else self.target
        return f"<Prediction of the {what} at {len(self):,} sites: {kind}, {count} draws>"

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
        if self._mixture.draws is None:
            raise AttributeError("only a joint prediction has draws; use predict(..., joint=True)")
        return self._spread(self._mixture.draws)

    def quantile(self, q: ArrayLike) -> Array:
        """Return the y with P(Y <= y) = `q`: (site,) for one q in (0, 1), else (len(q), site)."""
        levels = np.array([probability(level, "q") for level in np.ravel(q)])
        found = self._mixture.ask(lambda law: [law.quantile(levels)], len(levels))
        return self._spread(found).reshape(*np.shape(q), len(self))

    def interval(self, level: float = 0.95) -> Array:
        """Return the ends of the central interval with probability `level`, shape (2, site)."""
        return self.quantile(scoring.central(probability(level, "level")))

    def _tail(self, y: Array, upper: bool = False) -> Array:
        certain = np.heaviside(-y if upper else y, not upper)
        return self._spread(self._mixture.cdf(y[self._complete], upper), certain)

    def _responses(self, values: Any, name: str) -> Array:
        return self._given.responses(values, name, self._problem.observation, self.target)

    def cdf(self, values: ArrayLike) -> Array:
        """Return P(Y <= `values`), (site,), for a number or (site,) in the response's units."""
        return self._tail(self._responses(values, "values"))

    def exceedance(self, threshold: ArrayLike) -> Array:
        """Return P(Y > `threshold`), (site,), for a number or (site,) in the response's units."""
        return self._tail(self._responses(threshold, "threshold"), upper=True)

    def _area(self, weights: ArrayLike | None) -> tuple[Array, Array]:
        timed = self._problem.data.space.time is not None
        return zonal.area_shares(weights, self._geography, self._given, timed)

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
        levels = self._given.numbers(threshold, "threshold")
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
        if self._mixture.draws is None:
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
        y, observation = observed_values(self, observed), self._problem.observation
        options = {}
        if self.target != "process":
            options = observation.allowances(y, self._columns).get(self.response, {})
            options |= {"known": (0.0, observation.y.max())} if observation.discrete else {}
        notice_codes("`observed`", y, self.coords.index, **options)
        levels = scoring.central(probability(level, "level"))

        def scores(law: Law, y: Array, side: Array) -> list[Array]:
            return [
                scoring.crps(law, y, side),
                scoring.log_density(law, y, side),
                law.quantile(levels),
            ]

        side, joint = observation.sides(self._columns, len(y)), self._mixture.draws is not None
        found = self._mixture.ask(scores, 4, y[self._complete], side[self._complete])
        logs = np.where(np.isnan(y) | joint, np.nan, np.where(y, -np.inf, 0))
        found = self._spread(found, [np.abs(y), logs, *np.zeros((2, len(y)))])
        columns = scoring.score_columns(y, self.mean, found[0], found[1], found[2:], level, side)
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
    return prediction._problem


def term_of(prediction: Prediction) -> str | None:
    """The name of the term that it is of, if it comes from `Fit.term`."""
    return prediction._mixture.forecaster.term


def quantity_of(prediction: Prediction) -> str:
    """What is predicted, for a label."""
    if term := term_of(prediction):
        return term
    return prediction._problem.observation.quantity(prediction.target, prediction._columns)


def is_share(prediction: Prediction) -> bool:
    """Whether it is of a probability, or of a count for each unit of exposure."""
    return prediction._problem.observation.is_share(prediction.target, prediction._columns)


def pit_of(prediction: Prediction, y: Array, uniform: Array | None = None) -> Array:
    """The cdf at `observed_values`, randomised at a count, a point mass or a limit."""
    observation = prediction._problem.observation
    under = observation.just_below(y) if prediction.target == "response" else None
    side = observation.sides(prediction._columns, len(y))
    uniform = pit.uniforms(len(y)) if uniform is None else uniform
    return pit.randomized(prediction._tail, y, under, side, uniform)


def observed_values(prediction: Prediction, observed: Any) -> Array:
    """As numbers, (site,), which must be possible under any family."""
    y, labels = prediction._responses(observed, "observed"), prediction.coords.index
    if prediction.target == "response":
        if (observation := prediction._problem.observation).discrete:
            require_rows(~np.isinf(y), "observed has an infinite count", labels, "Make it NaN")
        observation.check_observed(y, prediction._columns, labels)
        message = "observed has a count where there is no exposure or no trial"
        require_rows(~(prediction._empty & (y > 0)), message, labels, "Correct it, or make it NaN")
    return y
