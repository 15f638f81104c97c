"""Conformance of a `Predictor`."""

from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import overrides
from nsgp.fields import Fields
from nsgp.likelihoods.exact import Exact
from nsgp.predictors.base import KrigingProblem, Predictor, prepares_tiles
from nsgp.registry import resolve
from nsgp.testing.common import copies, random_sites, require, require_close, require_mean

_OLD, _NEW = 60, 25


def check_predictor(
    predictor: Predictor | str, *, dimensions: int = 2, smoothness: float = 1.5
) -> None:
    """Check shapes, the roles of the mean and nugget, tiling, joint draws and serialisation.

    It predicts 25 random sites in the unit cube from 60, under random nonstationary fields.

    Args:
        predictor: The predictor, or its registered name.
        dimensions: The number of coordinates, d.
        smoothness: The Matern's nu.
    """
    predictor, rng = resolve(Predictor, predictor, "predictor"), np.random.default_rng(0)
    coords, fields = random_sites(_OLD + _NEW, dimensions, rng)
    z, new = Exact().bind(coords, smoothness).simulate(fields, rng), np.arange(_OLD, _OLD + _NEW)

    def pose(
        old: Any = slice(_OLD),
        new: Any = new,
        f: Fields = fields,
        z: Array = z,
        joint: bool = False,
    ) -> KrigingProblem:
        geometry = predictor.prepare(coords[old], coords[new], joint)
        return KrigingProblem(
            coords[old], z[old], f.take(old), coords[new], f.take(new), smoothness, geometry
        )

    def moments(problem: KrigingProblem, using: Predictor = predictor) -> Array:
        return np.array(using.moments(problem, np.random.default_rng(1)))

    found = moments(pose())
    require(found.shape == (2, _NEW), f"moments must give two arrays (m,), not {found.shape}")
    mean, variance = found
    require(np.isfinite(found).all() and variance.min() >= 0, "a moment is negative or not finite")
    require(np.all(variance < 1.05 * fields.sd[new] ** 2), "a variance exceeds the prior's")
    shifted = moments(pose(f=replace(fields, mean=fields.mean + 3), z=z + 3))
    require_close(shifted, [mean + 3, variance], "the prediction must include the mean")
    noisy = replace(fields, nugget=np.append(fields.nugget[:_OLD], np.full(_NEW, 2.0)))
    require_close(moments(pose(f=noisy)), found, "the prediction must leave out the new nugget")
    errors = z[new] - np.array([mean, fields.mean[new]])
    require(errors[0] @ errors[0] < errors[1] @ errors[1], "it predicts no better than the mean")
    if predictor.sitewise:
        message = "a site's moments depend on the other new sites; set sitewise = False"
        require_close(moments(pose(new=new[::-3])), found[:, ::-3], message)
    if (rows := predictor.rows_used(coords[:_OLD], coords[new[:2]])) is not None:
        expected = moments(pose(new=new[:2]))
        require_close(moments(pose(rows, new[:2])), expected, "rows_used omits rows that matter")
    if prepares_tiles(predictor):
        prepare_tile = predictor.prepare_tiles(coords[:_OLD], fields.take(slice(_OLD)), smoothness)
        rows, geometry = prepare_tile(coords[new], False)
        tile = replace(pose(rows), geometry=geometry)
        require_close(moments(tile), found, "prepare_tiles and prepare give different moments")
    for other in copies(predictor):
        require_close(moments(pose(), other), found, "it changes when rebuilt from its arguments")
    if overrides(predictor, Predictor, "sample"):
        problem = pose(joint=True)
        draws = np.array([predictor.sample(problem, rng) for _ in range(600)])
        require(draws.shape == (600, _NEW), f"sample must have shape (m,), not {draws.shape[1:]}")
        require_mean(draws, mean, "sample and moments have different means")
        require_mean((draws - mean) ** 2, variance, "sample and moments have different variances")
