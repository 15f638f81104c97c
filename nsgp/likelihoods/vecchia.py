"""The options that the two Vecchia likelihoods share."""

from nsgp.common.arguments import whole_number
from nsgp.likelihoods.base import Likelihood
from nsgp.predictors.adaptive import AdaptiveKriging
from nsgp.predictors.base import Predictor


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
