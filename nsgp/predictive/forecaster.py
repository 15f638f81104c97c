"""Running a predictor over posterior draws and tiles of new sites."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, frame_of, take
from nsgp.likelihoods.parametric import has_taper
from nsgp.machine.parallel import Pool
from nsgp.machine.progress import progress_bar
from nsgp.posterior.draws import typical
from nsgp.posterior.gaussian_data import GaussianData
from nsgp.posterior.metric import Metric
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.predictors.base import KrigingProblem, Predictor, TilePreparer, prepares_tiles
from nsgp.processes.base import Values
from nsgp.spatial.clusters import bisect
from nsgp.spatial.stations import places

TILE_SITES = 50_000
_LEAST_TILE_SITES = 1_000  # in smaller tiles, a draw's fixed costs outweigh its kriging

# From the forecaster, a tile's components and its rows to an array (..., row).
Reducer = Callable[["Forecaster", Iterator[tuple[Array, ...]], Array], Array]


@dataclass(eq=False)
class Forecaster:
    """A recipe for a predictive distribution. It gives the same components every time.

    `columns` are those of the family that the target needs, at the sites.
    """

    problem: Problem
    values: list[Values]
    predictor: Predictor
    target: str
    joint: bool
    seed: list[int]
    columns: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if has_taper(likelihood := self.problem.likelihood) and not self.predictor.tapered:
            raise ValueError(
                f"{self.predictor!r} would ignore the taper of {likelihood!r}, and so predict from "
                "another model. Leave out predictor= for the likelihood's own, which must have "
                "tapered = True"
            )

    @property
    def parts(self) -> int:
        """How many arrays a component has."""
        return 1 if self.joint else self.problem.observation.parts(self.target)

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
        """Each draw's mean and variance on z's scale, and its nugget if there are three `parts`.

        If `joint`, a sample of the target itself.
        """
        try:
            yield from self._components(sites, tile)
        except core.InvalidFields:
            raise ValueError(
                "a field overflows at the new sites: their covariates or coordinates are far "
                "beyond the training data's. Check their units"
            ) from None

    def _components(self, sites: Sites, tile: int) -> Iterator[tuple[Array, ...]]:
        problem, predictor, metric = self.problem, self.predictor, self._metric
        rows, geometry = self._geometry(new_points := metric.points(sites))
        points = self._points if rows is None else self._points[rows]
        old = problem.data.sites if rows is None else take(problem.data.sites, rows)
        at_old, at_new = Evaluator(problem.roots, old, 1), Evaluator(problem.roots, sites, 1)
        rng = np.random.default_rng([*self.seed, tile])
        observation = problem.observation
        without = None if observation.needs_nugget(self.target) else "nugget"
        for values in self.values:
            new = metric.fields(at_new.fields(values, without))
            fields = at_old.fields(values)
            for spread, _ in () if without else at_new.unseen("nugget", values):
                new.nugget = new.nugget * np.exp(spread**2)  # a lognormal's root mean square
            z, fields = self._data.at(values, fields, rows)
            fields, smoothness = metric.fields(fields), problem.smoothness(values)
            own = problem.own.values(values)
            kriging = KrigingProblem(points, z, fields, new_points, new, smoothness, geometry, own)
            unseen = at_new.unseen("mean", values)
            if self.joint:
                draw = predictor.sample(kriging, rng)
                for spread, keys in unseen:
                    shared = places(np.reshape(keys, (len(draw), -1)))[1]
                    draw = draw + spread * rng.standard_normal(shared.max() + 1)[shared]
                yield (
                    observation.sample(self.target, values, draw, new.nugget, self.columns, rng),
                )
            else:
                mean, variance = predictor.moments(kriging, rng)
                variance = variance + sum(spread**2 for spread, _ in unseen)
                yield (
                    (mean, variance, new.nugget)
                    if self.parts == 3
                    else (mean, variance + new.nugget**2)
                )

    def tiles(self, sites: Sites, capacity: int) -> list[Array]:
        """The rows of each tile, with at most `capacity` draws x sites if they can be so cut."""
        size = min(TILE_SITES, max(_LEAST_TILE_SITES, capacity // len(self.values)))
        count = -(-len(sites) // size) if self.predictor.sitewise and not self.joint else 1
        return bisect(self._metric.points(sites), count) if len(sites) else []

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


def _reduce_tile(
    forecaster: Forecaster, frame: Any, tile: int, rows: Array, reducer: Reducer, tick: Any
) -> Array:
    def components() -> Iterator[tuple[Array, ...]]:
        for component in forecaster.components(Sites(frame, forecaster.problem.data.schema), tile):
            yield component
            if tick:
                tick()

    return reducer(forecaster, components(), rows)
