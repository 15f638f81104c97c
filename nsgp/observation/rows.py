"""Row models: how an engine gets the response's density from a Gaussian likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.processes.base import Values
from nsgp.spatial.neighborhoods import Neighborhoods

# Under Vecchia's approximation a cavity's variance can fall below zero. It is kept above these
# shares of the row's own noise, beside which it is then negligible, and of the process's variance.
_LEAST_CAVITY = 1e-3, 1e-8
_UNREACHED = 1e-4  # of the mean variance, for a row that no process reaches

WhiteDensity = Callable[[Array], tuple[float, Array]]


class MeanGiven(NamedTuple):
    """The integrated mean's u is N(mean, root @ root.T), where `root` is upper triangular."""

    mean: Array
    root: Array


class RowDensity(NamedTuple):
    """A log likelihood, its gradient in the fields, and an integrated mean's conditional.

    `natural` is the gradient in a family's parameters.
    """

    value: float
    gradient: Fields | None = None
    mean: MeanGiven = MeanGiven(np.empty(0), np.empty((0, 0)))
    natural: Values = MappingProxyType({})


class HasPrecision(Protocol):
    """What gives the score `Q (z - mean)` and the diagonal of Q, as a bound likelihood does."""

    def precision(self, z: Array, fields: Fields) -> tuple[Array, Array]: ...


class GaussianDensity(HasPrecision, Protocol):
    """The density of z: a `bound` likelihood, with any linear `mean` integrated out."""

    @property
    def bound(self) -> BoundLikelihood: ...

    @property
    def mean(self) -> Any: ...

    def density(self, z: Array, fields: Fields, gradient: bool) -> RowDensity: ...


class Geometry(Protocol):
    """Up to k earlier neighbours for each training site, and the kernel's smoothness."""

    def neighborhoods(self, k: int) -> Neighborhoods: ...

    def smoothness(self, values: Values) -> float: ...


def prior_variance(fields: Fields) -> Array:
    """The process's, (n,), but never zero, as it is where a `by` is."""
    variance = fields.sd**2
    return (
        variance
        if variance.all()
        else np.where(variance > 0, variance, _UNREACHED * variance.mean())
    )


def cavities(bound: HasPrecision, z: Array, fields: Fields) -> tuple[Array, Array]:
    """The mean and the variance of the process at each row, given the other rows of z."""
    score, precision = bound.precision(z, fields)
    noise, prior = fields.nugget**2, prior_variance(fields)
    least = _LEAST_CAVITY[0] * np.minimum(noise, prior) + _LEAST_CAVITY[1] * prior
    return z - score / precision, np.maximum(1 / precision - noise, least)


class GaussianView(NamedTuple):
    """The data and the scaled fields that the likelihood sees, and any pseudo-data behind them.

    `nugget_slope` is the derivative of that nugget in the model's log nugget.
    """

    z: Array
    fields: Fields
    nugget_slope: Array
    pseudo: Any = None


class RowModel(ABC):
    """How the rows enter the posterior.

    Attributes:
        key: Results may be kept while it stays the same.
        follows: Whether each evaluation first updates some state, so that two nearby values cannot
            be differenced unless it is held.
    """

    key: Hashable = 0
    follows = False

    @abstractmethod
    def density(
        self, gaussian: GaussianDensity, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        """The log likelihood. With `hold`, any state stays that of the last call."""

    def view(self, gaussian: GaussianDensity, values: Values, fields: Fields) -> GaussianView:
        """The Gaussian model whose information stands for that of the rows."""
        raise NotImplementedError


class Augmentation(RowModel):
    """The exact posterior over the parameters and one more unknown for each row, for MCMC.

    Each row's unknown is a function of the parameters and of `white`, a vector that is nearly
    standard normal whatever they are. So the two can be updated in turn. Expectation propagation at
    the mode shapes that function, and its Jacobian is counted: the approximation affects speed
    alone. `density` is that of the response and of the `white` last given to `use`.

    Attributes:
        free: A mask of the entries of `white` that matter.
    """

    def __init__(self, size: int) -> None:
        self.free = np.ones(size, bool)
        self.use(np.zeros(size))

    def use(self, white: Array) -> None:
        self.white = white.copy()
        self.key = self.white.tobytes()

    @abstractmethod
    def given(self, gaussian: GaussianDensity, values: Values, fields: Fields) -> WhiteDensity:
        """The same density, and its gradient, as a function of the white noise."""

    @abstractmethod
    def latent(self, values: Values, fields: Fields) -> Array:
        """Each row's unknown, as a fit keeps it."""
