"""Kriging with dense matrices."""

from dataclasses import replace

import numpy as np

from nsgp.common.arguments import Array, require_memory
from nsgp.predictors.adaptive import AdaptiveKriging
from nsgp.predictors.base import KrigingProblem, Predictor
from nsgp.spatial import dense
from nsgp.spatial.kernel import covariance
from nsgp.spatial.matern import matern

_BLOCK_ENTRIES = 1_000_000
_WITHOUT_REDUNDANT = AdaptiveKriging(tolerance=0)


class ExactKriging(Predictor):
    """Dense kriging: mean `m* + c' K^-1 (z - m)` and covariance `C* - c' K^-1 c`.

    Here `K = C + diag(nugget^2)` is the covariance of the data, c that of the data with the new
    sites, and `C*` that among the new sites; m and `m*` are the mean field at the two sets. It is
    the default for `Exact`.

    For n rows, a draw costs O(n^3), and O(n^2) for each new site. A joint draw also factorises
    `C*`, at a cost cubic in the new sites. A size that cannot fit in memory is a `TooLargeError`:
    use `AdaptiveKriging`.
    """

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> None:
        n, m = len(coords), len(new_coords)
        require_memory(
            n * n + joint * (3 * m * m + 2 * n * m),
            f"Exact {'joint ' * joint}kriging of {m:,} sites from {n:,}",
            "Use predictor=nsgp.AdaptiveKriging().",
        )

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        factor, residual = _factor(problem)
        mean, variance = problem.new_fields.mean.copy(), problem.new_fields.sd**2
        step = max(1, _BLOCK_ENTRIES // len(residual))
        for start in range(0, len(mean), step):
            part = slice(start, start + step)
            cross = _white_cross(problem, factor, part)
            mean[part] += residual @ cross
            variance[part] -= np.einsum("ij,ij->j", cross, cross)
        return mean, np.maximum(variance, 0)

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        factor, residual = _factor(problem)
        cross = _white_cross(problem, factor, slice(None))
        matrix = covariance(problem.new_coords, problem.new_fields, problem.smoothness)
        matrix -= cross.T @ cross
        return problem.new_fields.mean + residual @ cross + dense.draw(matrix, rng)


class TolerantKriging(ExactKriging):
    """What a default `ExactKriging` becomes: it also takes a draw that it cannot factorise.

    Copied rows drive the nugget to where the likelihood can only just be computed. Rounding then
    fails some of those draws here, and `AdaptiveKriging` leaves out the rows that add nothing.
    """

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        try:
            return super().moments(problem, rng)
        except _Singular:
            return _WITHOUT_REDUNDANT.moments(_prepared(problem), rng)

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        try:
            return super().sample(problem, rng)
        except _Singular:
            return _WITHOUT_REDUNDANT.sample(_prepared(problem), rng)


class _Singular(ValueError):
    pass


def _prepared(problem: KrigingProblem) -> KrigingProblem:
    geometry = _WITHOUT_REDUNDANT.prepare(problem.coords, problem.new_coords, True)
    return replace(problem, geometry=geometry)


def _factor(problem: KrigingProblem) -> tuple[dense.Cholesky, Array]:
    factor = dense.Cholesky(problem.coords, problem.fields, matern(problem.smoothness))
    if not factor.exists:
        raise _Singular(
            "the covariance of the data is numerically singular for this draw; "
            "use predictor=nsgp.AdaptiveKriging()"
        )
    return factor, factor.solve((problem.z - problem.fields.mean)[:, None])[:, 0]


def _white_cross(problem: KrigingProblem, factor: dense.Cholesky, part: slice) -> Array:
    cross = covariance(
        problem.new_coords[part],
        problem.new_fields.take(part),
        problem.smoothness,
        other_coords=problem.coords,
        other_fields=problem.fields,
    )
    return factor.solve(cross.T)
