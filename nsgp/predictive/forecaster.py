"""Running a predictor over posterior draws and tiles of new sites."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, frame_of, take
from nsgp.likelihoods.parametric import has_taper
from nsgp.machine.parallel import Pool
from nsgp.machine.progress import is_live, progress_bar
from nsgp.posterior.draws import typical
from nsgp.posterior.gaussian_data import GaussianData
from nsgp.posterior.metric import Metric
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.predictive import blocks
from nsgp.predictive.mixture import Components
from nsgp.predictive.outcomes import Outcomes, through_family
from nsgp.predictive.warped import Warped
from nsgp.predictors.base import KrigingProblem, Predictor, TilePreparer, prepares_tiles
from nsgp.processes.base import Values
from nsgp.spatial import knots
from nsgp.spatial.clusters import bisect
from nsgp.spatial.stations import places
from nsgp.transforms.warp import Warp

TILE_SITES = 50_000
_LEAST_TILE_SITES = 1_000  # in smaller tiles, a draw's fixed costs outweigh its kriging


@dataclass(eq=False)
class Forecaster:
    """A recipe for a predictive distribution. It gives the same components every time.

    `columns` are those of the family that the target needs, at the sites, if it is `joint`.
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
    def warp(self) -> Warp | None:
        """The transform between the components and the target, if there is one."""
        return None if self.target == "process" else self.problem.response.warp

    @property
    def parts(self) -> int:
        """How many of a component's arrays matter."""
        if self.joint:
            return 1
        rows = self.problem.observations
        apart = self.target == "mean" or (rows is not None and rows.heavy_tailed)
        return 3 if apart and needs_nugget(self.problem, self.target) else 2

    def outcomes(self, keys: Iterable[str]) -> Outcomes | None:
        """What lies between the components and the target, if a family does."""
        if (rows := self.problem.observations) and through_family(self.problem, self.target):
            return Outcomes(rows, self.target, self.values, list(keys))
        return None

    @cached_property
    def _data(self) -> GaussianData:
        return GaussianData(self.problem, self.values)

    @cached_property
    def _metric(self) -> Metric:
        metric = self.problem.metric
        return metric if self.predictor.fitted_metric else metric.unsheared()

    @cached_property
    def _points(self) -> Array:
        return self._metric.points(self.problem.sites)

    @cached_property
    def _prepare_tile(self) -> TilePreparer:
        problem, values = self.problem, typical(self.values)
        fields = Evaluator(problem.roots, problem.sites).fields(values)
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

        If `joint`, a sample of the target itself and a variance of zero.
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
        old = problem.sites if rows is None else take(problem.sites, rows)
        at_old, at_new = Evaluator(problem.roots, old, 1), Evaluator(problem.roots, sites, 1)
        rng = np.random.default_rng([*self.seed, tile])
        without = None if needs_nugget(problem, self.target) else "nugget"
        outcomes, columns = self.outcomes(self.columns), list(self.columns.values())
        for i, values in enumerate(self.values):
            with knots.evaluated_once():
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
                if outcomes is None:
                    draw = self._observe(draw, new.nugget, values, rng)
                else:
                    draw = outcomes.observe(i, draw, new.nugget, columns, rng)
                yield draw, np.zeros(len(draw))
            else:
                mean, variance = predictor.moments(kriging, rng)
                variance = variance + sum(spread**2 for spread, _ in unseen)
                yield (
                    (mean, variance, new.nugget)
                    if self.parts == 3
                    else (mean, variance + new.nugget**2)
                )

    def _observe(
        self, process: Array, nugget: Array, values: Values, rng: np.random.Generator
    ) -> Array:
        """From a joint draw of the process to one of the target."""
        z = process + nugget * rng.standard_normal(len(process))
        if self.warp is None:
            return z
        if self.target == "response":
            return self.warp.curve(values).inverse(z)
        return Warped(self.warp, [values]).expected(process[:, None], nugget[:, None])[:, 0]

    def tiles(self, sites: Sites, capacity: int) -> list[Array]:
        """The rows of each tile, with at most `capacity` draws x sites if they can be so cut."""
        size = min(TILE_SITES, max(_LEAST_TILE_SITES, capacity // len(self.values)))
        count = -(-len(sites) // size) if self.predictor.sitewise and not self.joint else 1
        return bisect(self._metric.points(sites), count) if len(sites) else []

    def keep(self, sites: Sites, capacity: int, progress: bool, executor: Any) -> Array:
        """Return all the components, (draw, part, site); if `joint`, the one part is the sample."""
        shape = (len(self.values), self.parts)
        out = np.empty((*shape, len(sites)))

        def reducer(rows: Array) -> Callable[[Components], Array]:
            if executor is None:
                return partial(blocks.fill, out=out, rows=rows)
            return partial(blocks.collect, shape=(*shape, len(rows)))

        for rows, result in self._run(sites, reducer, (), capacity, progress, executor):
            if result is not out:
                out[..., rows] = result
        return out

    def reduce(
        self,
        sites: Sites,
        reducer: Callable[..., Array],
        *arrays: Array,
        capacity: int,
        progress: bool = False,
        executor: Any = None,
    ) -> Array:
        """Apply `reducer(components, *arrays)` tile by tile. Sites are every array's last axis."""
        tiles = self._run(sites, lambda _: reducer, arrays, capacity, progress, executor)
        return _join(tiles, len(sites))

    def summarize(
        self, sites: Sites, summary: blocks.Summary, *arrays: Array, capacity: int, progress: bool
    ) -> Array:
        """Apply `summary` in one pass, holding at most `capacity` draws x sites at a time."""
        each_tile = progress and is_live()  # a log would get lines for every tile

        def reducer(size: int, components: Components, *arrays: Array) -> Array:
            held = blocks.gather(components, len(self.values), self.parts, size, capacity)
            return blocks.summarize(summary, held, size, *arrays, progress=each_tile)

        tiles = self._run(
            sites, lambda rows: partial(reducer, len(rows)), arrays, capacity, progress
        )
        return _join(tiles, len(sites))

    def _run(
        self,
        sites: Sites,
        reducer_for: Callable[[Array], Callable[..., Array]],
        arrays: tuple[Array, ...],
        capacity: int,
        progress: bool,
        executor: Any = None,
    ) -> Iterator[tuple[Array, Array]]:
        """One pass of the predictor: each tile's rows, and what their reducer returned."""
        tiles, frame = self.tiles(sites, capacity), frame_of(sites)
        steps = len(tiles) * len(self.values)
        with (
            progress_bar("Predicting", progress, steps, delay=2) as bar,
            # A copy, so that what its tiles share is neither sent to workers nor kept afterwards.
            Pool(replace(self), executor) as pool,
        ):
            tick = bar.update if executor is None else None
            tasks = [
                (frame.iloc[rows], tile, reducer_for(rows), [a[..., rows] for a in arrays], tick)
                for tile, rows in enumerate(tiles)
            ]
            for tile, result in pool.map(_reduce_tile, tasks):
                yield tiles[tile], result
                bar.update(0 if tick else len(self.values))


def needs_nugget(problem: Problem, target: str) -> bool:
    """Through a transform or a link, the error moves the expected response too."""
    curved = problem.response.warp is not None or through_family(problem, target)
    return target == "response" or (target == "mean" and curved)


def _join(tiles: Iterator[tuple[Array, Array]], sites: int) -> Array:
    out = None
    for rows, result in tiles:
        out = np.empty((*result.shape[:-1], sites)) if out is None else out
        out[..., rows] = result
    assert out is not None
    return out


def _reduce_tile(
    forecaster: Forecaster, frame: Any, tile: int, reducer: Any, arrays: list[Array], tick: Any
) -> Array:
    def components() -> Iterator[tuple[Array, ...]]:
        for component in forecaster.components(Sites(frame, forecaster.problem.schema), tile):
            yield component
            if tick:
                tick()

    return reducer(components(), *arrays)
