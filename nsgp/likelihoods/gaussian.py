"""What the built-in likelihoods share: z is Gaussian, with a factor of its covariance C."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from nsgp._ext import core
from nsgp.common.arguments import Array, float_array, require_rows, whole_number
from nsgp.fields import (
    BEYOND_PRECISION_MESSAGE,
    Fields,
    SumFields,
    check_values,
    conform,
    zeros_like,
)
from nsgp.likelihoods.base import BoundLikelihood, InformationRoot
from nsgp.likelihoods.information import SINGULAR_MESSAGE
from nsgp.spatial.matern import Matern, check_smoothness, matern

# The relative step of a difference in nu. It is one-sided, since each nu costs a table, and
# downward, since nu has an upper limit.
_SMOOTHNESS_STEP = 1e-5


class Factor(NamedTuple):
    """log|C| (NaN on failure) and Z' C^-1 Z for data columns Z.

    `gradient(T)` differentiates -(log|C| + tr(Y' C^-1 Y)) / 2 for Y = Z T, taking Y's first
    column as the residual. It may be called once.
    """

    log_det: float
    gram: Array
    gradient: Callable[[Array], Fields]

    @classmethod
    def failed(cls, columns: Array, fields: Fields) -> "Factor":
        return cls(math.nan, np.zeros((columns.shape[1],) * 2), lambda _: zeros_like(fields))


class GaussianBound(BoundLikelihood):
    """The public methods check their arguments, and then call those that a subclass writes."""

    def __init__(self, coords: Array, smoothness: float) -> None:
        self._shape = coords.shape
        self._matern = matern(check_smoothness(smoothness))

    @property
    def matern(self) -> Matern:
        return self._matern

    @abstractmethod
    def factorize(self, columns: Array, fields: Fields) -> Factor: ...

    @abstractmethod
    def information_roots(
        self, residual: Array, fields: Fields, nearby: Sequence[Matern], terms: int | None
    ) -> Iterator[InformationRoot]:
        """`nearby` is empty, or has for each process a Matern for the difference in its nu."""

    @abstractmethod
    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        """`Q @ columns` and the diagonal of Q, from one factor; NaN if there is none."""

    @abstractmethod
    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array: ...

    def differentiate(self, residual: Array, fields: Fields) -> tuple[float, Fields | None]:
        """The density of the first column, and `Factor.gradient` for all of them."""
        factor = self.factorize(residual, fields)
        value = self.normal_density(factor.log_det, factor.gram[0, 0])
        return value, factor.gradient(np.eye(residual.shape[1])) if value > -math.inf else None

    def for_replicates(self, rows: Array) -> Iterator[tuple[Array, "GaussianBound"]]:
        """Cover `rows`, (site, replicate), with likelihoods that each take some of them alone."""
        return ((column, self) for column in rows.T)

    def normal_density(self, log_det: float, quadratic: float) -> float:
        value = -0.5 * float(log_det + quadratic + self._shape[0] * math.log(2 * math.pi))
        return value if math.isfinite(value) else -math.inf

    @contextmanager
    def _checked(self, z: ArrayLike, fields: Fields) -> Iterator[tuple[Array, Fields]]:
        # The core checks values as it reads them; only a failure is worth a second look.
        fields = conform(fields, *self._shape)
        data = float_array(z, "z", self._shape[:1])
        try:
            yield (data - fields.mean)[:, None], fields
        except core.InvalidFields:
            require_rows(np.isfinite(data), "z must be finite")
            check_values(fields)
            raise ValueError(BEYOND_PRECISION_MESSAGE) from None

    def log_density(self, z: ArrayLike, fields: Fields) -> float:
        with self._checked(z, fields) as (residual, fields):
            factor = self.factorize(residual, fields)
        return self.normal_density(factor.log_det, factor.gram[0, 0])

    def value_and_grad(self, z: ArrayLike, fields: Fields) -> tuple[float, Fields]:
        with self._checked(z, fields) as (residual, fields):
            value, gradient = self.differentiate(residual, fields)
        if gradient is None or value == -math.inf:
            gradient = zeros_like(fields)
        return value, gradient

    def information(
        self, z: ArrayLike, fields: Fields, *, terms: int | None = None, smoothness: bool = False
    ) -> Iterator[InformationRoot]:
        if terms is not None:
            terms = whole_number(terms, "terms")
        nu = self._matern.smoothness
        if smoothness and nu == math.inf:
            raise ValueError(
                "an infinite smoothness has no derivative; pass smoothness=False, or bind with a "
                "finite one"
            )
        each = [x.smoothness for x in fields.processes] if isinstance(fields, SumFields) else [nu]
        nearby = [matern(x * (1 - _SMOOTHNESS_STEP)) for x in each if smoothness]
        with self._checked(z, fields) as (residual, fields):
            yield from self.information_roots(residual, fields, nearby, terms)

    def precision(self, z: ArrayLike, fields: Fields) -> tuple[Array, Array]:
        with self._checked(z, fields) as (residual, fields), np.errstate(all="ignore"):
            products, diagonal = self.precision_products(residual, fields)
        if not np.isfinite(products).all() or not np.isfinite(diagonal).all():
            raise ValueError(SINGULAR_MESSAGE)
        return products[:, 0], diagonal

    def simulate(self, fields: Fields, rng: np.random.Generator) -> Array:
        fields = conform(fields, *self._shape)
        check_values(fields)
        return fields.mean + self.draw_residual(fields, rng)

    def with_smoothness(self, smoothness: float) -> Self:
        other = copy.copy(self)
        other._matern = matern(check_smoothness(smoothness))
        return other
