"""Each response given its neighbours' responses: what `NNGP` binds."""

from collections.abc import Iterator

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.fields import Fields, gradient_of
from nsgp.likelihoods.gaussian import Factor, GaussianBound
from nsgp.likelihoods.vecchia import VecchiaBound
from nsgp.spatial.dense import SINGULAR
from nsgp.spatial.greedy import Graph
from nsgp.spatial.neighborhoods import response_neighborhoods


class BoundNNGP(VecchiaBound):
    def __init__(self, coords: Array, smoothness: float, neighbors: int, ordering: str) -> None:
        super().__init__(coords, smoothness)
        self.plan = response_neighborhoods(coords, neighbors, ordering)

    def factorize(self, columns: Array, fields: Fields) -> Factor:
        plan, matern = self.plan, self.matern

        def gradient(transform: Array) -> Fields:
            return gradient_of(
                fields, core.nngp(plan, fields, matern, columns @ transform, True)[2]
            )

        log_det, gram, _ = core.nngp(plan, fields, matern, columns, False)
        return Factor(log_det, gram, gradient)

    def differentiate(self, residual: Array, fields: Fields) -> tuple[float, Fields | None]:
        log_det, gram, gradient = core.nngp(self.plan, fields, self.matern, residual, True)
        return self.normal_density(log_det, gram[0, 0]), gradient_of(fields, gradient)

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


class BoundOnGraph(BoundNNGP):
    """That of a sum, whose processes bring their own coordinates and smoothness."""

    def __init__(self, graph: Graph) -> None:
        VecchiaBound.__init__(self, graph.rows[:, None], 0.5)
        self.graph, self.plan = graph, graph.plan()

    def for_replicates(self, rows: Array) -> Iterator[tuple[Array, GaussianBound]]:
        # One graph for all, so that a sample of the terms has other sites in each replicate.
        count = rows.shape[1]
        yield rows.ravel(), self if count == 1 else BoundOnGraph(self.graph.repeated(count))
