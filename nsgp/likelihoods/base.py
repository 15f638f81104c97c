"""The base classes of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array
from nsgp.common.component import Component, defined_together, overrides
from nsgp.fields import Fields, SumFields
from nsgp.predictors.adaptive import AdaptiveKriging
from nsgp.predictors.base import Predictor
from nsgp.predictors.exact import ExactKriging

# Up to this many sites, a dense factor for each draw takes milliseconds.
_DENSE_SITES = 1000


class InformationRoot(NamedTuple):
    """T sparse vectors g over the entries of the fields; each adds `g g'` to the information.

    Attributes:
        rows: The m sites that each vector touches, as integer rows, shape (T, m). Entries at a
            repeated row add up, so a short vector is padded with any row and zeros.
        fields: The vectors' entries: `mean`, `sd` and `nugget` of shape (T, m), and `anisotropy`
            of shape (T, m, d, d), with the conventions of `value_and_grad`'s gradient.
        smoothness: The entries for nu, shape (T,), if they were asked for. For a sum, they are
            (T, processes), and the `ranges` of each process are (T, covariates).
    """

    rows: Array
    fields: Fields
    smoothness: Array | None = None


class SumContext(NamedTuple):
    """What `Likelihood.bind_sum` is told about a sum of processes at n rows.

    Attributes:
        fields: A `SumFields` at typical parameters, by which to choose any neighbours.
        alike: A code for each row, (n,). Rows with equal codes have equal SDs, anisotropies and
            nuggets, whatever the parameters.
        remember: `remember(key, compute)` returns `compute()` as an array of floats, which is saved
            with the fit. It is forgotten whenever a fit chooses its neighbours again.
    """

    fields: SumFields
    alike: Array
    remember: Callable[[str, Callable[[], ArrayLike]], Array]


class BoundLikelihood(ABC):
    """A likelihood at n fixed sites, from `Likelihood.bind`.

    A subclass writes `log_density`. Optionally, `value_and_grad` serves NUTS, `information` the
    Laplace fit, `precision` leave-one-out and `simulate` `Model.simulate`. No method may change the
    object, which chains share.

    In the methods, `z` is the response after any transform, (n,), and `fields` a `Fields` at the
    same sites, with S in squared units of the bound coordinates. Arrays are always in the caller's
    row order.
    """

    @abstractmethod
    def log_density(self, z: ArrayLike, fields: Fields) -> float:
        """Return `log p(z | fields)`, with all its constants; -inf if a factorisation fails."""

    def value_and_grad(self, z: ArrayLike, fields: Fields) -> tuple[float, Fields]:
        """Return the log density, and a `Fields` with its derivative in every entry of `fields`.

        The derivatives are in the SD and the nugget themselves, not their logarithms. The
        anisotropy's derivative G, (n, d, d), is symmetric, with `d log p = sum(G * dS)`.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no gradient: write value_and_grad, or call log_density "
            "instead"
        )

    def information(
        self, z: ArrayLike, fields: Fields, *, terms: int | None = None, smoothness: bool = False
    ) -> Iterator[InformationRoot]:
        """Yield blocks of vectors g; the sum of `g g'` is the Gauss-Newton information.

        Its mean over z is the Fisher information in the fields, or close to it. A factor
        `N(mu, v)` of the density gives two vectors, `d log v / sqrt(2)` and `d mu / sqrt(v)`.

        Args:
            z: The data, shape (n,).
            fields: Where to evaluate it.
            terms: Permission to use a weighted sample of about this many factors.
            smoothness: Whether to give each vector an entry for nu.

        Raises:
            ValueError: If a factorisation fails.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no information method; write one, or use that of "
            "nsgp.Exact()"
        )

    def precision(self, z: ArrayLike, fields: Fields) -> tuple[Array, Array]:
        """Return `Q (z - mean)` and the diagonal of Q, each (n,); Q is the precision of z."""
        raise NotImplementedError(
            f"{type(self).__name__} has no precision method, which leave-one-out needs; "
            "use nsgp.cross_validate"
        )

    def simulate(self, fields: Fields, rng: np.random.Generator) -> Array:
        """Return one draw of z, (n,), from the density of `log_density`, using `rng`."""
        raise NotImplementedError(
            f"{type(self).__name__} has no simulate method: write one, or simulate from a model "
            "with likelihood=nsgp.Exact()"
        )

    def with_smoothness(self, smoothness: float) -> "BoundLikelihood | None":
        """Return a copy with another `smoothness` and the same geometry. Optional.

        The default returns None, and `Likelihood.bind` is then called again.
        """
        return None

    def with_values(self, values: Mapping[str, Any]) -> "BoundLikelihood | None":
        """Return a copy with other `values` of a `ParametricLikelihood`'s unknowns. Optional.

        They come by their keys. The default returns None, and `bind` is then called again.
        """
        return None


class Likelihood(Component, ABC):
    """A rule for the density of the data given the fields.

    A subclass writes `bind`, and `nsgp.testing.check_likelihood` tests it. It also works without a
    model: `nsgp.SGV().bind(coords).log_density(z, fields)`.

    Attributes:
        fitted_metric: Whether it chooses neighbours by distance, and so is to be bound again to
            coordinates that are sheared until the fitted anisotropy is round on average. The fields
            are changed to match. Time is scaled to the fitted ranges in any case. By default False;
            True for `NNGP` and `SGV`.
    """

    fitted_metric: bool = False

    @abstractmethod
    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> BoundLikelihood:
        """Return the likelihood at fixed sites, having done all their geometry once.

        Args:
            coords: The sites, (n, d), between which distance is Euclidean. A model's time is the
                last axis.
            smoothness: The Matern's nu, as in `nsgp.covariance`.
        """

    def bind_sum(self, context: SumContext) -> BoundLikelihood:
        """Return the likelihood of a sum of processes, at the rows of `context`. Optional.

        The result's methods are given `SumFields`, and return their derivatives in that form. If
        `fitted_metric`, it is called again with fitted parameters. A likelihood that lacks this
        method refuses a sum, and so does a subclass that redefines `bind` alone.
        """
        raise ValueError(
            f"{self!r} serves one process over the coordinates. It cannot serve a sum of "
            "processes, replicates, by= or axes=: use nsgp.NNGP() or nsgp.Exact(), or leave out "
            "likelihood="
        )

    def predictor(self, sites: int, joint: bool) -> Predictor:
        """Return the predictor that `Fit.predict` uses unless it is given one.

        By default that is `ExactKriging` up to 1,000 sites, and `AdaptiveKriging` beyond.

        Args:
            sites: The number of training rows.
            joint: Whether joint draws are wanted.
        """
        return ExactKriging() if sites <= _DENSE_SITES else AdaptiveKriging()


def bind_sum(likelihood: Likelihood, context: SumContext) -> BoundLikelihood:
    if defined_together(likelihood, "bind", "bind_sum"):
        return likelihood.bind_sum(context)
    return Likelihood.bind_sum(likelihood, context)


def has_gradient(bound: BoundLikelihood) -> bool:
    return overrides(bound, BoundLikelihood, "value_and_grad") and defined_together(
        bound, "log_density", "value_and_grad"
    )


def has_information(bound: BoundLikelihood) -> bool:
    return overrides(bound, BoundLikelihood, "information") and defined_together(
        bound, "log_density", "information"
    )
