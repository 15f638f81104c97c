"""The terms that a `Multiscale` field adds up: covariates, levels of bumps, and stations."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from nsgp.common.arguments import Array, require_memory
from nsgp.data.design import Design
from nsgp.data.scores import Scores
from nsgp.data.sites import Sites, unlocate
from nsgp.processes.base import Context
from nsgp.processes.groups import Groups
from nsgp.processes.term import Term
from nsgp.spatial import stations
from nsgp.spatial.bumps import bumps
from nsgp.spatial.clusters import kmeans
from nsgp.spatial.neighbors import maxmin

STATIONS, LASTING = "stations", "lasting"  # the labels of their scales
# Of the sites' extent. Kriging depends on little but the variance over the range (Zhang 2004), so
# the scale makes up for it. On two networks, a fitted range predicted no better.
_LASTING_RANGE = 0.1
_KNOTS_BETWEEN = 150  # the stations, which lets a joint draw vary together at half that range
_SITES_A_KNOT, _LEAST_SITES = 20, 3000  # a sample that places knots as well as all sites would


class Covariates(Term):
    """A formula's standardised columns. If `held`, they stay within their training range."""

    def __init__(self, design: Design, held: bool) -> None:
        self._formula, self._labels = (
            design.formula.text,
            np.compress(~design.intercept, design.terms),
        )
        self._standardizer = design.standardizer[:, ~design.intercept]
        training = design.training @ self._standardizer
        self._limits = (training.min(axis=0), training.max(axis=0)) if held else (-np.inf, np.inf)

    def name(self) -> str:
        return "covariates"

    def construct(self, context: Context) -> Sequence[str]:
        return self._labels.tolist()

    def design(self, sites: Sites) -> Array:
        return np.clip(sites.design(self._formula) @ self._standardizer, *self._limits)


class ScoredCovariates(Term):
    """Covariates in one of the forms of `Scores`: "bounded", "standard" or "scores"."""

    def __init__(self, scores: Scores, form: str) -> None:
        self._scores, self._form = scores, form

    def name(self) -> str:
        return "scores" if self._form == "scores" else "covariates"

    def construct(self, context: Context) -> Sequence[str]:
        if self._form != "scores":
            return self._scores.terms
        return [f"score of {x}" for x in np.compress(self._scores.ranked, self._scores.terms)]

    def design(self, sites: Sites) -> Array:
        return getattr(self._scores.forms(sites), self._form)


class Trend(Term):
    """A plane in `Sites.scaled`, in the sites' SDs. It is held within their bounding box."""

    def name(self) -> str:
        return "trend"

    def construct(self, context: Context) -> Sequence[str]:
        points = context.sites.scaled
        self._box, self._centre = (points.min(axis=0), points.max(axis=0)), points.mean(axis=0)
        # One unit for all the axes, so that the prior is the same however they are turned.
        self._unit = float(np.sqrt(points.var(axis=0).sum())) or 1.0
        return [f"axis {i + 1}" for i in range(points.shape[1])]

    def design(self, sites: Sites) -> Array:
        return (sites.scaled.clip(*self._box) - self._centre) / self._unit


class Level(Term):
    """Bumps on some knots, in space or else `in_time`."""

    def __init__(self, knots: Array, in_time: bool) -> None:
        self.bumps, self.in_time = bumps(knots), in_time
        self._count, self._where = len(knots), " in time" * in_time

    def name(self) -> str:
        return f"{self._count} knots{self._where}" if self._count > 1 or self.in_time else "flat"

    def construct(self, context: Context) -> Sequence[str]:
        self._makes_up = self.in_time and context.field in ("mean", "nugget")
        return [f"{i} of {self._count}{self._where}" for i in range(self._count)]

    def design(self, sites: Sites) -> Any:
        points = sites.scaled_time if self.in_time else sites.scaled
        assert points is not None
        return self.bumps.operator(points)

    def new_effects(self, sites: Sites) -> Iterator[tuple[Array, Array]]:
        """The share of the level's SD that its bumps have lost, beyond the first and last time."""
        if not self._makes_up or (times := sites.scaled_time) is None:
            return
        share = np.zeros(len(times))
        if len(beyond := np.flatnonzero((times < 0) | (times > 1))):
            both = np.append([0.0, 1.0], times[beyond])
            variances = self.bumps.build(both[:, None]).power(2).sum(axis=1)
            at_end = np.maximum(variances[(times[beyond] > 1).astype(int)], np.finfo(float).tiny)
            share[beyond] = np.sqrt(np.clip(1 - variances[2:] / at_end, 0, 1))
        yield share, np.floor(times * self._count)


class StationEffects(Groups):
    """Groups whose levels are the training places, known by their coordinates up to rounding."""

    def __init__(self) -> None:
        super().__init__("station")

    def name(self) -> str:
        return STATIONS

    def construct(self, context: Context) -> Sequence[str]:
        if context.field not in ("mean", "nugget"):
            raise ValueError(
                f"stations=True is for the mean or the nugget, not for {context.field}"
            )
        self._stations = stations.Stations(context.sites.scaled)
        return [f"station {number}" for number in super().construct(context)]

    def keys(self, sites: Sites) -> pd.Index:
        found = self._stations.matrix(sites.scaled)
        keys = -1 - stations.places(sites.scaled)[1]  # each other place is a level of its own
        keys[np.diff(found.indptr) > 0] = found.indices
        return pd.Index(keys)


class LastingField(Term):
    """A process with an exponential covariance, which has a weight for each training place.

    With C the correlation and L L' that of the places, its design is `C(s, places) L^-T`. Further
    knots between the places carry that factor on, with effects that have no weight.
    """

    def name(self) -> str:
        return LASTING

    def construct(self, context: Context) -> Sequence[str]:
        if context.field != "mean":
            raise ValueError(f"lasting=True is for the mean, not for {context.field}")
        self._stations = stations.Stations(context.sites.scaled)
        count, self._range = len(self._stations.knots), _LASTING_RANGE * context.extent
        what = f"lasting=True at {count:,} places in {len(context.sites):,} rows"
        require_memory(3.0 * count * len(context.sites), what, "Use levels= instead.")
        self._knots = _with_knots_between(self._stations.knots)
        self._lower = np.linalg.cholesky(self._correlations(self._knots, len(self._knots)))
        return [f"lasting {i} of {count}" for i in range(count)]

    def _correlations(self, points: Array, knots: int) -> Array:
        from scipy.spatial.distance import cdist

        return np.exp(-cdist(points, self._knots[:knots]) / self._range)

    def _factor(self, sites: Sites, knots: int) -> Array:
        """The rows for these sites, in the columns of the first so many knots."""
        (points, which), lower = stations.places(sites.scaled), self._lower[:knots, :knots]
        columns = linalg.solve_triangular(lower, self._correlations(points, knots).T, lower=True)
        return columns.T[which]

    def design(self, sites: Sites) -> Array:
        return self._factor(sites, len(self._stations.knots))

    def new_effects(self, sites: Sites) -> Iterator[tuple[Array, Array]]:
        """What the training places leave: a pattern for each further knot, and then fine detail."""
        if (new := np.diff(self._stations.matrix(sites.scaled).indptr) == 0).any():
            factor, shared = self._factor(sites, len(self._knots)), np.zeros(len(sites))
            yield from ((new * x, shared) for x in factor.T[len(self._stations.knots) :])
            left = 1 - np.square(factor).sum(axis=1)
            yield new * np.sqrt(left.clip(0)), stations.places(sites.scaled)[1]


def _with_knots_between(places: Array) -> Array:
    """The places, and then evenly spread points on the lines that join them."""
    rng = np.random.default_rng(0)
    ends = places[rng.integers(len(places), size=(2, 10 * _KNOTS_BETWEEN))]
    points = ends[0] + rng.uniform(0.1, 0.9, (ends.shape[1], 1)) * (ends[1] - ends[0])
    points = points[(ends[0] != ends[1]).any(axis=1)]
    return np.vstack([places, points[maxmin(points)[:_KNOTS_BETWEEN]]]) if len(points) else places


def levels_on(context: Context, counts: Iterable[int], in_time: bool) -> Iterator[Level]:
    """One for each number of knots, until every site is a knot and they would repeat."""
    most = 0
    for count in counts:
        if len(found := knots(context, int(count), in_time)) > most:
            most = len(found)
            yield Level(found, in_time)


def knots(context: Context, count: int, in_time: bool) -> Array:
    """Under a name of their own, they are found and saved once for all fields."""
    sites, most = context.sites, max(_LEAST_SITES, _SITES_A_KNOT * count)
    common = replace(context, name=f"multiscale{count}")
    if not in_time:
        centres = common.remember(
            "knots", lambda: unlocate(sites, kmeans(sites.scaled, count, most))
        )
        return sites.locate(centres)
    if (times := sites.scaled_time) is None:
        raise ValueError(
            f"{context.name} has time_levels, but the model has no time=. Give nsgp.Model that "
            "column, or leave out time_levels"
        )
    return common.remember("time.knots", lambda: kmeans(times[:, None], count, most))
