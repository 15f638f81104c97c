"""The nearest-neighbour Gaussian process for the response (Finley et al. 2019)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from nsgp._ext import core
from nsgp.common.arguments import Array, coordinate_array
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood, InformationRoot
from nsgp.likelihoods.gaussian import Factor, GaussianBound
from nsgp.likelihoods.information import vecchia_information
from nsgp.likelihoods.pooled import bind_pooled
from nsgp.likelihoods.vecchia import VecchiaLikelihood
from nsgp.spatial.matern import Matern
from nsgp.spatial.neighborhoods import response_neighborhoods

_SINGULAR = 1e-14


class NNGP(VecchiaLikelihood):
    """`p(z) = prod_i p(z_i | z_q(i))`, where q(i) is the k nearest earlier sites; O(n k^3).

    Each factor is the normal conditional of `Exact`, with the nugget. It is `Model`'s default
    beyond 400 rows if the smoothness is above 1.5 or estimated; for binary data and sparse counts
    it then has k = 31. Its predictor is `AdaptiveKriging`.

    Args:
        neighbors: k. From n - 1 on, the likelihood is exact.
        ordering: "maxmin", in which each site is the furthest from all those before it, or "given"
            for the order of the rows.
        pool_repeats: Whether rows with equal coordinates count as one site. Otherwise they fill
            the places of k neighbours, and the dependence between sites is understated. With
            `w_i = (sd_i / nugget_i)^2`, the approximation is made for each site's w-weighted mean
            of `(z_i - mean_i) / sd_i`, and the deviations from that mean have their exact density.
            Rows at one site must have the same anisotropy, or a `ValueError` is raised; they get
            equal parts of its gradient.
    """

    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> BoundLikelihood:
        def unpooled(sites: Array) -> GaussianBound:
            return _BoundNNGP(sites, smoothness, self.neighbors, self.ordering)

        points = coordinate_array(coords)
        return bind_pooled(points, unpooled) if self.pool_repeats else unpooled(points)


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

    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        plan = self._plan
        scalars, vectors, weights = plan.regress(fields, self.matern, columns)
        variance = scalars[:, :1] + scalars[:, 1:2]
        # As in the density, a variance of which only rounding is left is a failure.
        precision = np.where(variance > _SINGULAR * fields.sd[plan.targets, None] ** 2, 1, np.nan)
        precision /= variance
        scores = precision * (vectors[:, 1] - vectors[:, 0])
        products, diagonal = -plan.scatter(weights, scores), plan.scatter(weights**2, precision)
        products[plan.targets] += scores
        diagonal[plan.targets] += precision
        return products, diagonal[:, 0]

    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array:
        return self._plan.simulate(fields, self.matern, rng)
