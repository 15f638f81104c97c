"""What the two Vecchia likelihoods share."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, coordinate_array, whole_number
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood, InformationRoot, Likelihood
from nsgp.likelihoods.gaussian import GaussianBound
from nsgp.likelihoods.information import vecchia_information
from nsgp.likelihoods.pooled import BoundPooled
from nsgp.likelihoods.pools import SiteRows
from nsgp.predictors.adaptive import AdaptiveKriging
from nsgp.predictors.base import Predictor
from nsgp.spatial.matern import Matern
from nsgp.spatial.neighborhoods import Neighborhoods


class VecchiaBound(GaussianBound):
    plan: Neighborhoods  # each site's conditioning set, which a subclass chooses

    def information_roots(
        self, residual: Array, fields: Fields, nearby: Sequence[Matern], terms: int | None
    ) -> Iterator[InformationRoot]:
        return vecchia_information(self.plan, residual, fields, self.matern, nearby, terms)

    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array:
        return self.plan.simulate(fields, self.matern, rng)


class VecchiaLikelihood(Likelihood):
    fitted_metric = True
    pool_repeats = False  # for instances that were pickled without it

    def __init__(
        self, neighbors: int = 15, ordering: str = "maxmin", *, pool_repeats: bool = False
    ) -> None:
        if ordering not in ("maxmin", "given"):
            raise ValueError(f"ordering must be 'maxmin' or 'given', not {ordering!r}")
        self.neighbors = whole_number(neighbors, "neighbors")
        self.ordering = ordering
        self.pool_repeats = pool_repeats

    def predictor(self, sites: int, joint: bool) -> Predictor:
        if self.neighbors >= sites - 1:  # full conditioning in the fit is full conditioning here
            return AdaptiveKriging(tolerance=0, neighbors=sites)
        return AdaptiveKriging(neighbors=self.neighbors)


def bind_vecchia(
    bound: Callable[..., VecchiaBound], options: VecchiaLikelihood, coords: ArrayLike, nu: float
) -> BoundLikelihood:
    """An instance of `bound` for the rows, or for their distinct sites if repeats are pooled."""
    points = coordinate_array(coords)
    if options.pool_repeats and len((rows := SiteRows(points)).first) < len(points):
        at_sites = bound(points[rows.first], nu, options.neighbors, options.ordering)
        return BoundPooled(points, rows, at_sites)
    return bound(points, nu, options.neighbors, options.ordering)
