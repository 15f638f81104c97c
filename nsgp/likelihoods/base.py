"""The base classes of a likelihood."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from nsgp.arguments import Array
from nsgp.component import Component, defined_together, overrides
from nsgp.fields import Fields
from nsgp.predictors.base import Predictor
from nsgp.predictors.exact import ExactKriging
from nsgp.predictors.joint import JointVecchia
from nsgp.predictors.local import LocalKriging

# Up to this many sites, a dense factor for each draw takes milliseconds.
_DENSE_SITES = 1000


class BoundLikelihood(ABC):
    """A likelihood at fixed sites. Arrays are always in the caller's row order.

    A subclass writes `log_density`. Optionally, `value_and_grad` serves NUTS, `precision`
    leave-one-out and `simulate` `Model.simulate`. No method may change the object, which chains
    share.
    """

    @abstractmethod
    def log_density(self, z: ArrayLike, fields: Fields) -> float:
        """Return log p(z | fields) for z of shape (n,); -inf if a factorisation fails."""

    def value_and_grad(self, z: ArrayLike, fields: Fields) -> tuple[float, Fields]:
        """Return the log density and its derivative in every entry of the fields.

        The anisotropy's derivative G is symmetric, with `d log p = sum(G * dS)`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no gradient")

    def precision(self, z: ArrayLike, fields: Fields) -> tuple[Array, Array]:
        """Return `Q (z - mean)` and the diagonal of Q, each (n,); Q is the precision of z."""
        raise NotImplementedError(
            f"{type(self).__name__} has no precision method, which leave-one-out needs; "
            "use nsgp.cross_validate"
        )

    def simulate(self, fields: Fields, rng: np.random.Generator) -> Array:
        """Return one draw of z, (n,), from the distribution that `log_density` describes."""
        raise NotImplementedError(f"{type(self).__name__} has no simulate method")

    def with_smoothness(self, smoothness: float) -> "BoundLikelihood | None":
        """Return a copy with another smoothness and the same geometry, or None to be rebound."""
        return None


class Likelihood(Component, ABC):
    """A rule for the density of the data given the fields."""

    @abstractmethod
    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> BoundLikelihood:
        """Do all the geometry for sites `coords`, shape (n, d), once."""

    def predictor(self, sites: int, joint: bool) -> Predictor:
        """Return the predictor that suits this likelihood at `sites` training sites."""
        if sites <= _DENSE_SITES:
            return ExactKriging()
        return JointVecchia() if joint else LocalKriging()


def has_gradient(bound: BoundLikelihood) -> bool:
    return overrides(bound, BoundLikelihood, "value_and_grad") and defined_together(
        bound, "log_density", "value_and_grad"
    )
