"""The nearest-neighbour Gaussian process for the response (Finley et al. 2019)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from nsgp._ext import core
from nsgp.arguments import Array, coordinate_array
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood, InformationRoot
from nsgp.likelihoods.gaussian import Factor, GaussianBound
from nsgp.likelihoods.information import vecchia_information
from nsgp.likelihoods.vecchia import VecchiaLikelihood
from nsgp.spatial.matern import Matern
from nsgp.spatial.neighborhoods import response_neighborhoods


class NNGP(VecchiaLikelihood):
    """`p(z) = prod_i p(z_i | z_q(i))`, where q(i) is the k nearest earlier sites; O(n k^3).

    Args:
        neighbors: k. From n - 1 on, the likelihood is exact.
        ordering: "maxmin", or "given" for the order of the rows.
    """

    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> BoundLikelihood:
        return _BoundNNGP(coordinate_array(coords), smoothness, self.neighbors, self.ordering)


class _BoundNNGP(GaussianBound):
    def __init__(self, coords: Array, smoothness: float, neighbors: int, ordering: str) -> None:
        super().__init__(coords, smoothness)
        self._plan = response_neighborhoods(coords, neighbors, ordering)

    def factorize(self, columns: Array, fields: Fields) -> Factor:
        plan, matern = self._plan, self.matern

        def gradient(transform: Array) -> Fields:
            return Fields(*core.nngp(plan, fields, matern, columns @ transform, True)[2])

        log_det, gram, _ = core.nngp(plan, fields, matern, columns, False)
        return Factor(log_det, gram, gradient)

    def differentiate(self, residual: Array, fields: Fields) -> tuple[float, Fields]:
        log_det, gram, gradient = core.nngp(self._plan, fields, self.matern, residual, True)
        return self.normal_density(log_det, gram[0, 0]), Fields(*gradient)

    def information_roots(
        self, residual: Array, fields: Fields, nearby: Matern | None, terms: int | None
    ) -> Iterator[InformationRoot]:
        return vecchia_information(self._plan, residual, fields, self.matern, nearby, terms)

    def precision_diagonal(self, fields: Fields) -> Array:
        plan, n = self._plan, self._plan.count
        scalars, _, weights = plan.regress(fields, self.matern)
        precision = 1 / (scalars[:, 0] + scalars[:, 1])
        shares = weights**2 * precision[:, None]
        diagonal = np.bincount(plan.neighbor_rows().ravel() + 1, shares.ravel(), n + 1)[1:]
        diagonal[plan.targets] += precision
        return diagonal

    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array:
        return self._plan.simulate(fields, self.matern, rng)
