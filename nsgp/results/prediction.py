"""Posterior predictive distributions at new sites."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.arguments import Array, float_array, probability, require_rows
from nsgp.data.columns import align, read_numbers
from nsgp.data.missing_codes import notice_codes
from nsgp.data.sites import Sites
from nsgp.results import mixture
from nsgp.results.forecaster import Forecaster

# Up to this many draws x sites, components are kept; beyond it they are made again when needed.
_KEPT_COMPONENTS = 500_000


class Prediction:
    """The result of `Fit.predict`. Arrays follow the rows of the table, in the response's units.

    At each site it is a mixture of normals, one for each posterior draw. Only running summaries
    are stored, so on a large grid `quantile`, `cdf` and `scores` pass over the draws again. A
    joint prediction stores its draws, and its summaries are theirs.

    Where a method takes a value for each site, a Series is matched by its index, and an array by
    position. A masked value gives NaN, or a weight of zero.

    Attributes:
        mean: Shape (site,); NaN where a covariate is missing.
        sd: Shape (site,).
        coords: A DataFrame of the coordinates, with the caller's index.
        target: "response" or "process".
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
    ) -> None:
        self._forecaster, self._sites, self._complete = forecaster, sites, complete
        self._progress, self._labelled, self.coords = progress, labelled, coords
        self.target = "response" if forecaster.with_nugget else "process"
        self.response = forecaster.problem.spec.response
        count, size = len(forecaster.values), len(sites)
        self._components: Array | None = None
        self._draws: Array | None = None
        options: dict[str, Any] = {"progress": progress, "executor": executor}
        if not size:
            self._components = np.zeros((count, 2, 0))
        if forecaster.joint:
            draws = (
                forecaster.reduce(sites, mixture.means, **options) if size else np.zeros((count, 0))
            )
            self._draws = draws
        elif size and count * size <= _KEPT_COMPONENTS:
            self._components = forecaster.reduce(sites, mixture.keep, **options)
        mean, variance = self._reduce(mixture.moments, executor=executor)
        self.mean: Array = self._spread(mean)
        self.sd: Array = self._spread(np.sqrt(variance))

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
            self._sites, reducer, *arrays, progress=self._progress, executor=executor
        )

    def _spread(self, values: Array) -> Array:
        if self._complete.all():
            return values
        out = np.full((*values.shape[:-1], len(self)), np.nan)
        out[..., self._complete] = values
        return out

    @property
    def draws(self) -> Array:
        """Joint draws, shape (draw, site). Only a prediction with `joint=True` has them."""
        if self._draws is None:
            raise AttributeError("only a joint prediction has draws; use predict(..., joint=True)")
        return self._spread(self._draws)

    def quantile(self, q: ArrayLike) -> Array:
        """Return quantiles: shape (site,) for one probability, (len(q), site) for several."""
        levels = np.array([probability(level, "q") for level in np.ravel(q)])[:, None]
        if self._draws is not None:
            found = np.quantile(self._draws, levels[:, 0], axis=0)
        else:
            mean, sd = self.mean[self._complete], self.sd[self._complete]
            # Newton's error is about the square of its last step, and passes over a grid are dear.
            tolerance = 1e-8 if self._components is not None else 0.02
            found = mixture.quantiles(
                lambda y: self._reduce(mixture.distribution, y), mean, sd, levels, tolerance
            )
        return self._spread(found).reshape(*np.shape(q), len(self))

    def interval(self, level: float = 0.95) -> Array:
        """Return the ends of the central interval, shape (2, site)."""
        tail = (1 - probability(level, "level")) / 2
        return self.quantile([tail, 1 - tail])

    def cdf(self, values: ArrayLike) -> Array:
        """Return P(Y <= value) at each site, for one value or one per site: (site,)."""
        y = per_site(self, values, "values")[self._complete]
        return self._spread(self._reduce(mixture.distribution, y)[0])

    def exceedance(self, threshold: ArrayLike) -> Array:
        """Return P(Y > threshold) at each site, shape (site,)."""
        return 1 - self.cdf(threshold)

    def _area(self, weights: ArrayLike | None) -> tuple[Array, Array]:
        """Which sites count, and their shares."""
        shares = per_site(self, 1.0 if weights is None else weights, "weights", 0) * self._complete
        if not (np.all(shares >= 0) and 0 < shares.sum() < np.inf):
            raise ValueError("weights must be finite and not negative, and cover a predicted site")
        return shares > 0, shares[shares > 0] / shares.sum()

    def area_average(self, weights: ArrayLike | None = None) -> Array:
        """Return joint draws of `sum(w Y) / sum(w)`, shape (draw,).

        `weights`, (site,), are cell areas or a mask. Sites with no prediction are left out.
        """
        counted, shares = self._area(weights)
        return self.draws[:, counted] @ shares

    def area_exceedance(self, threshold: float, weights: ArrayLike | None = None) -> Array:
        """Return joint draws of the share of the area where Y > threshold, shape (draw,).

        `(share > 0).mean()` is then the probability that the threshold is exceeded anywhere.
        """
        counted, shares = self._area(weights)
        levels = per_site(self, threshold, "threshold")
        require_rows(~(np.isnan(levels) & counted), "the threshold is missing", self.coords.index)
        return (self.draws[:, counted] > levels[counted]) @ shares

    def scores(self, observed: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Score each site against `observed`, (site,); `.mean()` gives the overall scores.

        With y observed and (l, u) the central interval at `level` = 1 - a, the columns are
        `mspe` (y - mean)^2, `mae` |y - mean|, `crps`, `log_score` -log p(y), `interval_score`
        (u - l) + (2 / a) (distance of y outside it), and `coverage`. Lower is better in all but
        the last. Joint draws have no density, and so no log score.
        """
        y = per_site(self, observed, "observed")
        notice_codes("`observed`", y, self.coords.index)
        with np.errstate(invalid="ignore"):
            crps, log_density = self._spread(self._reduce(mixture.scores, y[self._complete]))
        log_density = log_density if self._draws is None else np.full(len(y), np.nan)
        columns = mixture.score_columns(
            y, self.mean, crps, log_density, self.interval(level), level
        )
        return pd.DataFrame(columns, index=self.coords.index)

    def to_frame(self, quantiles: ArrayLike = ()) -> pd.DataFrame:
        """Return the coordinates, `mean`, `sd` and any `quantiles`, with the caller's index."""
        columns = {"mean": self.mean, "sd": self.sd}
        if len(levels := np.ravel(quantiles)):
            columns |= zip((f"q{q:g}" for q in levels), self.quantile(levels), strict=True)
        return self.coords.assign(**columns)


def per_site(prediction: Prediction, values: Any, name: str, masked: float = np.nan) -> Array:
    """One number, or one for each row of the predicted table, as an array of shape (site,)."""
    values = align(values, prediction.coords.index, name, prediction._labelled)
    if isinstance(values, pd.Series):
        values = read_numbers(values)
    elif np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), masked)
    given = np.full(len(prediction), values) if np.ndim(values) == 0 else values
    return float_array(given, name, (len(prediction),))
