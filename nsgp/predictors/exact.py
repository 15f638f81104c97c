"""Kriging with dense matrices."""

from dataclasses import replace

import numpy as np

from nsgp.common.arguments import Array, require_memory
from nsgp.predictors.adaptive import AdaptiveKriging
from nsgp.predictors.base import KrigingProblem, Predictor
from nsgp.predictors.dense import Singular, draw_densely, krige_densely
from nsgp.predictors.sums import ExactSumKriging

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

    def for_sums(self) -> Predictor:
        return ExactSumKriging()

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> None:
        n, m = len(coords), len(new_coords)
        require_memory(
            n * n + joint * (3 * m * m + 2 * n * m),
            f"Exact {'joint ' * joint}kriging of {m:,} sites from {n:,}",
            "Use predictor=nsgp.AdaptiveKriging().",
        )

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        shift, variance = krige_densely(problem, problem.z - problem.fields.mean)
        return problem.new_fields.mean + shift, variance

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        return problem.new_fields.mean + draw_densely(problem, problem.z - problem.fields.mean, rng)


class TolerantKriging(ExactKriging):
    """What a default `ExactKriging` becomes: it also takes a draw that it cannot factorise.

    Copied rows drive the nugget to where the likelihood can only just be computed. Rounding then
    fails some of those draws here, and `AdaptiveKriging` leaves out the rows that add nothing.
    """

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        try:
            return super().moments(problem, rng)
        except Singular:
            return _WITHOUT_REDUNDANT.moments(_prepared(problem), rng)

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        try:
            return super().sample(problem, rng)
        except Singular:
            return _WITHOUT_REDUNDANT.sample(_prepared(problem), rng)


def _prepared(problem: KrigingProblem) -> KrigingProblem:
    geometry = _WITHOUT_REDUNDANT.prepare(problem.coords, problem.new_coords, True)
    return replace(problem, geometry=geometry)
