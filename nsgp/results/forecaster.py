"""Running a predictor over posterior draws and tiles of new sites."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from nsgp._ext import core
from nsgp.arguments import Array
from nsgp.data.sites import Sites, frame_of, take
from nsgp.parallel import Pool
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.predictors.base import KrigingProblem, Predictor
from nsgp.processes.base import Values
from nsgp.spatial.clusters import bisect

TILE_SITES = 50_000


@dataclass(eq=False)
class Forecaster:
    """A recipe for a predictive distribution. It gives the same components every time."""

    problem: Problem
    values: list[Values]
    predictor: Predictor
    with_nugget: bool
    joint: bool
    seed: list[int]

    def components(self, sites: Sites, tile: int) -> Iterator[tuple[Array, Array]]:
        """Each draw's mean and variance; if `joint`, a sample and a variance of zero."""
        problem, predictor, space = self.problem, self.predictor, self.problem.space
        old, z = problem.sites, problem.z
        if (
            len(z) > len(sites)
            and (rows := predictor.rows_used(old.scaled, sites.scaled)) is not None
        ):
            old, z = take(old, rows), z[rows]
        geometry = predictor.prepare(old.scaled, sites.scaled, self.joint)
        at_old, at_new = Evaluator(problem.roots, old, 1), Evaluator(problem.roots, sites, 1)
        rng = np.random.default_rng([*self.seed, tile])
        for values in self.values:
            new = space.scale_fields(at_new.fields(values, None if self.with_nugget else "nugget"))
            fields = space.scale_fields(at_old.fields(values))
            smoothness = problem.smoothness(values)
            kriging = KrigingProblem(old.scaled, z, fields, sites.scaled, new, smoothness, geometry)
            try:
                if self.joint:
                    draw = predictor.sample(kriging, rng)
                    yield draw + new.nugget * rng.standard_normal(len(draw)), np.zeros(len(draw))
                else:
                    mean, variance = predictor.moments(kriging, rng)
                    yield mean, variance + new.nugget**2
            except core.InvalidFields:
                raise ValueError(
                    "a field overflows at the new sites: their covariates or coordinates are far "
                    "beyond the training data's. Check their units"
                ) from None

    def reduce(
        self,
        sites: Sites,
        reducer: Callable[..., Array],
        *arrays: Array,
        progress: bool = False,
        executor: Any = None,
    ) -> Array:
        """Apply `reducer(components, *arrays)` tile by tile. Sites are every array's last axis."""
        count = -(-len(sites) // TILE_SITES) if self.predictor.sitewise and not self.joint else 1
        tiles = bisect(sites.scaled, count)
        steps = count * len(self.values)
        out = None
        with (
            tqdm(desc="Predicting", total=steps, disable=not progress, delay=2) as bar,
            Pool(self, executor) as pool,
        ):
            tick = bar.update if executor is None else None
            tasks = [
                (frame_of(sites).iloc[rows], tile, reducer, [a[..., rows] for a in arrays], tick)
                for tile, rows in enumerate(tiles)
            ]
            for tile, result in pool.map(_reduce_tile, tasks):
                out = np.empty((*result.shape[:-1], len(sites))) if out is None else out
                out[..., tiles[tile]] = result
                bar.update(0 if tick else len(self.values))
        assert out is not None
        return out


def _reduce_tile(
    forecaster: Forecaster, frame: Any, tile: int, reducer: Any, arrays: list[Array], tick: Any
) -> Array:
    def components() -> Iterator[tuple[Array, Array]]:
        for component in forecaster.components(Sites(frame, forecaster.problem.schema), tile):
            yield component
            if tick:
                tick()

    return reducer(components(), *arrays)
