"""The nearest-neighbour Gaussian process for the response (Finley et al. 2019)."""

import numpy as np
from numpy.typing import ArrayLike

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.likelihoods.gaussian import Factor
from nsgp.likelihoods.vecchia import VecchiaBound, VecchiaLikelihood, bind_vecchia
from nsgp.spatial.dense import SINGULAR
from nsgp.spatial.neighborhoods import response_neighborhoods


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
        return bind_vecchia(_BoundNNGP, self, coords, smoothness)


class _BoundNNGP(VecchiaBound):
    def __init__(self, coords: Array, smoothness: float, neighbors: int, ordering: str) -> None:
        super().__init__(coords, smoothness)
        self.plan = response_neighborhoods(coords, neighbors, ordering)

    def factorize(self, columns: Array, fields: Fields) -> Factor:
        plan, matern = self.plan, self.matern

        def gradient(transform: Array) -> Fields:
            return Fields(*core.nngp(plan, fields, matern, columns @ transform, True)[2])

        log_det, gram, _ = core.nngp(plan, fields, matern, columns, False)
        return Factor(log_det, gram, gradient)

    def differentiate(self, residual: Array, fields: Fields) -> tuple[float, Fields]:
        log_det, gram, gradient = core.nngp(self.plan, fields, self.matern, residual, True)
        return self.normal_density(log_det, gram[0, 0]), Fields(*gradient)

    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        plan = self.plan
        scalars, vectors, weights = plan.regress(fields, self.matern, columns)
        variance = scalars[:, :1] + scalars[:, 1:2]
        # As in the density, a variance of which only rounding is left is a failure.
        precision = np.where(variance > SINGULAR * fields.sd[plan.targets, None] ** 2, 1, np.nan)
        precision /= variance
        scores = precision * (vectors[:, 1] - vectors[:, 0])
        products, diagonal = -plan.scatter(weights, scores), plan.scatter(weights**2, precision)
        products[plan.targets] += scores
        diagonal[plan.targets] += precision
        return products, diagonal[:, 0]
