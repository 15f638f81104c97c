"""Kriging from every row of a problem, whose data less their mean are `residual`, (n,)."""

from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.predictors.base import KrigingProblem
from nsgp.spatial import dense
from nsgp.spatial.kernel import covariance
from nsgp.spatial.matern import matern

_BLOCK_ENTRIES = 1_000_000


class Singular(ValueError):
    """The covariance of the data has no factor."""


def krige_densely(problem: KrigingProblem, residual: Array) -> tuple[Array, Array]:
    """The kriged residual at the new sites, and its variance."""
    white = (factor := _factor(problem)).solve(residual[:, None])[:, 0]
    shift, variance = np.empty(len(problem.new_coords)), problem.new_fields.sd**2
    for part in _parts(problem):
        cross = factor.solve(_cross(problem, part).T)
        shift[part] = white @ cross
        variance[part] -= np.einsum("ij,ij->j", cross, cross)
    return shift, np.maximum(variance, 0)


def shift_densely(problem: KrigingProblem, residual: Array) -> Array:
    """The kriged residual alone, which costs O(n) a site and not O(n^2)."""
    factor = _factor(problem)
    solved = factor.solve(factor.solve(residual[:, None]), transposed=True)[:, 0]
    return np.concatenate([_cross(problem, part) @ solved for part in _parts(problem)])


def draw_densely(problem: KrigingProblem, residual: Array, rng: np.random.Generator) -> Array:
    """A joint draw of the process at the new sites, less its mean."""
    white = (factor := _factor(problem)).solve(residual[:, None])[:, 0]
    cross = factor.solve(_cross(problem, slice(None)).T)
    matrix = covariance(problem.new_coords, problem.new_fields, problem.smoothness)
    matrix -= cross.T @ cross
    return white @ cross + dense.draw(matrix, rng)


def _factor(problem: KrigingProblem) -> dense.Cholesky:
    factor = dense.Cholesky(problem.coords, problem.fields, matern(problem.smoothness))
    if not factor.exists:
        raise Singular(
            "the covariance of the data is numerically singular for this draw; "
            "use predictor=nsgp.AdaptiveKriging()"
        )
    return factor


def _parts(problem: KrigingProblem) -> Iterator[slice]:
    step = max(1, _BLOCK_ENTRIES // len(problem.z))
    return (slice(start, start + step) for start in range(0, len(problem.new_coords), step))


def _cross(problem: KrigingProblem, part: slice) -> Array:
    return covariance(
        problem.new_coords[part],
        problem.new_fields.take(part),
        problem.smoothness,
        other_coords=problem.coords,
        other_fields=problem.fields,
    )
