"""The options that the two Vecchia likelihoods share."""

from nsgp.arguments import whole_number
from nsgp.likelihoods.base import Likelihood
from nsgp.predictors.base import Predictor
from nsgp.predictors.joint import JointVecchia
from nsgp.predictors.local import LocalKriging


class VecchiaLikelihood(Likelihood):
    def __init__(self, neighbors: int = 15, ordering: str = "maxmin") -> None:
        if ordering not in ("maxmin", "given"):
            raise ValueError(f"ordering must be 'maxmin' or 'given', not {ordering!r}")
        self.neighbors = whole_number(neighbors, "neighbors")
        self.ordering = ordering

    def predictor(self, sites: int, joint: bool) -> Predictor:
        # One more than the fit's, so that full conditioning there is full conditioning here.
        k = self.neighbors + (self.neighbors == sites - 1)
        return JointVecchia(k) if joint else LocalKriging(k)
