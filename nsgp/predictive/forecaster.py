"""Running a predictor over posterior draws and tiles of new sites."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, frame_of, take
from nsgp.fields import Fields, ProcessFields, processes_of, rescaled
from nsgp.likelihoods.parametric import has_taper
from nsgp.machine.parallel import Pool
from nsgp.machine.progress import progress_bar
from nsgp.posterior.draws import typical
from nsgp.posterior.gaussian_data import GaussianData
from nsgp.posterior.metric import Metric
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.predictors.base import KrigingProblem, Predictor, TilePreparer, for_sums, prepares_tiles
from nsgp.processes.base import Values
from nsgp.spatial.clusters import bisect
from nsgp.spatial.stations import places

TILE_SITES = 50_000
_LEAST_TILE_SITES = 1_000  # in smaller tiles, a draw's fixed costs outweigh its kriging

# From the forecaster, a tile's components and its rows to an array (..., row).
Reducer = Callable[["Recipe", Iterator[tuple[Array, ...]], Array], Array]
Unseen = dict[str, list[tuple[Array, Array]]]  # for the mean, the log SD and the log nugget


def drawn(unseen: Iterable[tuple[Array, Array]], rng: np.random.Generator) -> Any:
    """A joint draw of the sum of some effects that have no weight, (site,), or 0 without any."""
    total: Any = 0.0
    for spread, keys in unseen:
        keys = np.reshape(keys, (len(spread), -1)).astype(float)
        shared = places(keys)[1] if np.ptp(keys) else np.zeros(1, int)
        total = total + spread * rng.standard_normal(shared.max() + 1)[shared]
    return total


def unseen_in_sd(evaluator: Evaluator, values: Values, fields: Fields) -> list[tuple[Array, Array]]:
    """Those effects on the log SD. In a sum, each process's count by its share of the variance."""
    found = []
    for gp, own in zip(evaluator.covariance.processes, processes_of(fields), strict=True):
        for spread, keys in evaluator.unseen(evaluator.roots[gp.sd], values):
            if isinstance(own, ProcessFields):
                spread = spread * np.sqrt(own.variance) / np.where(fields.sd > 0, fields.sd, 1)
            found.append((spread, keys))
    return found


@dataclass(eq=False)
class Recipe(ABC):
    """How to make a predictive distribution's components, one for each posterior draw.

    It gives the same ones every time, so they need not be kept. `columns` are those of the family
    that the target needs, at the sites. `term` names the one term that is predicted, if it is not
    the whole "process".
    """

    problem: Problem
    values: list[Values]
    target: str
    joint: bool
    seed: list[int]
    columns: dict[str, Array] = field(default_factory=dict)
    term: str | None = None

    @property
    def parts(self) -> int:
        """How many arrays a component has."""
        return 1 if self.joint else self.problem.observation.parts(self.target)

    @abstractmethod
    def components(self, sites: Sites, tile: int) -> Iterator[tuple[Array, ...]]:
        """Each draw's mean and variance on z's scale, and its nugget if there are three `parts`.

        If `joint`, a sample of the target itself.
        """

    def cut(self, sites: Sites, count: int) -> list[Array]:
        """The rows of that many tiles, or of one if the sites must be predicted together."""
        return list(np.array_split(np.arange(len(sites)), count))

    def tiles(self, sites: Sites, capacity: int) -> list[Array]:
        """The rows of each tile, with at most `capacity` draws x sites if they can be so cut."""
        size = min(TILE_SITES, max(_LEAST_TILE_SITES, capacity // len(self.values)))
        return self.cut(sites, 1 if self.joint else -(-len(sites) // size)) if len(sites) else []

    def run(
        self,
        sites: Sites,
        reducer: Reducer,
        out: Array,
        capacity: int,
        progress: bool,
        executor: Any = None,
    ) -> Array:
        """One pass of the predictor: fill `out`, (..., site), with each tile's reduction."""
        tiles, frame = self.tiles(sites, capacity), frame_of(sites)
        steps = len(tiles) * len(self.values)
        with (
            progress_bar("Predicting", progress, steps, delay=2) as bar,
            # A copy, so that what its tiles share is neither sent to workers nor kept afterwards.
            Pool(replace(self), executor) as pool,
        ):
            tick = bar.update if executor is None else None
            tasks = [
                (frame.iloc[rows], tile, rows, reducer, tick) for tile, rows in enumerate(tiles)
            ]
            for tile, result in pool.map(_reduce_tile, tasks):
                if result is not out:
                    out[..., tiles[tile]] = result
                bar.update(0 if tick else len(self.values))
        return out


@dataclass(eq=False, kw_only=True)
class Forecaster(Recipe):
    """The recipe that kriges."""

    predictor: Predictor
    _adapted: bool = False  # whether it has come from `for_sums`

    def __post_init__(self) -> None:
        if self.problem.covariance.is_sum and not self._adapted:
            self.predictor, self._adapted = for_sums(self.predictor), True
        if has_taper(likelihood := self.problem.likelihood) and not self.predictor.tapered:
            raise ValueError(
                f"{self.predictor!r} would ignore the taper of {likelihood!r}, and so predict from "
                "another model. Leave out predictor= for the likelihood's own, which must have "
                "tapered = True"
            )

    def cut(self, sites: Sites, count: int) -> list[Array]:
        return bisect(self._metric.points(sites), count if self.predictor.sitewise else 1)

    @cached_property
    def _data(self) -> GaussianData:
        return GaussianData(self.problem, self.values)

    @cached_property
    def _metric(self) -> Metric:
        metric = self.problem.metric
        return metric if self.predictor.fitted_metric else metric.unsheared()

    @cached_property
    def _points(self) -> Array:
        return self._metric.points(self.problem.data.sites)

    @cached_property
    def _prepare_tile(self) -> TilePreparer:
        problem, values = self.problem, typical(self.values)
        fields = Evaluator(problem.roots, problem.data.sites).fields(values)
        fields = self._metric.fields(self._data.at(values, fields)[1])
        return self.predictor.prepare_tiles(self._points, fields, problem.smoothness(values))

    def _geometry(self, new_coords: Array) -> tuple[Array | None, Any]:
        """The training rows that matter, or None for all, and the predictor's geometry."""
        predictor, coords = self.predictor, self._points
        if prepares_tiles(predictor):
            return self._prepare_tile(new_coords, self.joint)
        rows = predictor.rows_used(coords, new_coords) if len(coords) > len(new_coords) else None
        used = coords if rows is None else coords[rows]
        return rows, predictor.prepare(used, new_coords, self.joint)

    def components(self, sites: Sites, tile: int) -> Iterator[tuple[Array, ...]]:
        try:
            yield from self._components(sites, tile)
        except core.InvalidFields:
            raise ValueError(
                "a field overflows at the new sites: their covariates or coordinates are far "
                "beyond the training data's. Check their units"
            ) from None

    def new_fields(self, evaluator: Evaluator, values: Values) -> tuple[Fields, Unseen]:
        """Also the effects that the fit has no weight for, such as a new group's."""
        roots, noisy = self.problem.roots, self.problem.observation.needs_nugget(self.target)
        new = evaluator.fields(values, None if noisy else "nugget")
        return new, {
            "mean": evaluator.unseen(roots["mean"], values),
            "sd": unseen_in_sd(evaluator, values, new),
            "nugget": evaluator.unseen(roots["nugget"], values) if noisy else [],
        }

    def _components(self, sites: Sites, tile: int) -> Iterator[tuple[Array, ...]]:
        problem, predictor, metric = self.problem, self.predictor, self._metric
        rows, geometry = self._geometry(new_points := metric.points(sites))
        points = self._points if rows is None else self._points[rows]
        old = problem.data.sites if rows is None else take(problem.data.sites, rows)
        at_old, at_new = Evaluator(problem.roots, old, 1), Evaluator(problem.roots, sites, 1)
        rng = np.random.default_rng([*self.seed, tile])
        observation = problem.observation
        for values in self.values:
            fields, (new, unseen) = at_old.fields(values), self.new_fields(at_new, values)
            doubt = {slot: sum(sd**2 for sd, _ in effects) for slot, effects in unseen.items()}
            # A lognormal's root mean square for the nugget, and its mean for the SD.
            new = metric.fields(rescaled(new, np.exp(doubt["sd"] / 2)) if unseen["sd"] else new)
            new.nugget = new.nugget * np.exp(doubt["nugget"])
            z, fields = self._data.at(values, fields, rows)
            fields, smoothness = metric.fields(fields), problem.smoothness(values)
            own = problem.own.values(values)
            kriging = KrigingProblem(points, z, fields, new_points, new, smoothness, geometry, own)
            if self.joint:
                draw = predictor.sample(kriging, rng)
                growth = np.expm1(drawn(unseen["sd"], rng) - doubt["sd"] / 2)
                draw = draw + growth * (draw - new.mean) + drawn(unseen["mean"], rng)
                draw = observation.sample(self.target, values, draw, new.nugget, self.columns, rng)
                yield (draw,)
            else:
                mean, variance = predictor.moments(kriging, rng)
                if unseen["sd"]:
                    square = variance + (mean - new.mean) ** 2
                    variance = variance + np.expm1(doubt["sd"]) * square
                variance, apart = variance + doubt["mean"], self.parts == 3
                yield (mean, variance, new.nugget) if apart else (mean, variance + new.nugget**2)


def _reduce_tile(
    forecaster: Recipe, frame: Any, tile: int, rows: Array, reducer: Reducer, tick: Any
) -> Array:
    def components() -> Iterator[tuple[Array, ...]]:
        for component in forecaster.components(Sites(frame, forecaster.problem.data.schema), tile):
            yield component
            if tick:
                tick()

    return reducer(forecaster, components(), rows)
