"""The base class of a predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import Component, defined_together, overrides
from nsgp.fields import Fields

# From a tile's new sites and `joint`, to the training rows that matter and the geometry for them.
TilePreparer = Callable[[Array, bool], tuple[Array, Any]]


@dataclass(eq=False)
class KrigingProblem:
    """One posterior draw, at n training sites and m new ones.

    Attributes:
        coords: Training sites, (n, d); `Predictor.fitted_metric` says in which units. A model's
            time is the last axis.
        z: Their responses after any transform, (n,). With a family, Gaussian data that stand for
            them.
        fields: The draw's fields there, with S in squared units of `coords`.
        new_coords: The sites to predict, (m, d).
        new_fields: The draw's fields there.
        smoothness: The draw's Matern smoothness.
        geometry: Whatever `Predictor.prepare` returned for these sites.
        values: The draw's values of a `ParametricLikelihood`'s unknowns, by their keys.
    """

    coords: Array
    z: Array
    fields: Fields
    new_coords: Array
    new_fields: Fields
    smoothness: float
    geometry: Any = None
    values: Mapping[str, Any] | None = None


class Predictor(Component, ABC):
    """The distribution of the process at new sites, given the data and one posterior draw.

    The process includes the mean and excludes the nugget, which `Fit.predict` adds. A subclass
    writes `moments`, and `sample` if it can draw jointly. `nsgp.testing.check_predictor` tests it.

    In the methods, `coords`, (n, d), are the training sites and `new_coords`, (m, d), those to
    predict. `problem` is a `KrigingProblem`, and `rng` the only source of randomness. Results are
    on z's scale.

    Attributes:
        sitewise: Whether a site's moments are unaffected by the other new sites, so that a large
            grid may be cut into tiles. By default True.
        fitted_metric: Whether it is to have the coordinates in which the likelihood chose its
            neighbours; see `Likelihood`. By default False, and those of space are `Sites.scaled`.
        tapered: Whether it applies a `ParametricLikelihood`'s `taper`. Such a fit takes no other.
            By default False.
    """

    sitewise: bool = True
    fitted_metric: bool = False
    tapered: bool = False

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> Any:
        """Return anything that every draw shares, for `KrigingProblem.geometry`; by default None.

        `joint` says if `sample` will be called.
        """
        return None

    def rows_used(self, coords: Array, new_coords: Array) -> Array | None:
        """Return the indices of the only training rows that matter at `new_coords`. Optional.

        The default, None, means all of them.
        """
        return None

    def prepare_tiles(self, coords: Array, fields: Fields, smoothness: float) -> TilePreparer:
        """Optionally, do once for all tiles the work that depends on the training sites alone.

        `fields` and `smoothness` are a typical draw's, so geometry may follow the fitted metric.
        `Fit.predict` then calls the result, as `f(new_coords, joint)`, in place of `rows_used` and
        `prepare`. It must return the training rows that matter, and the geometry for those rows.
        """
        raise NotImplementedError(
            f"{type(self).__name__} prepares each tile on its own; call prepare instead"
        )

    @abstractmethod
    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the mean and the variance at each new site, each (m,)."""

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        """Return one joint draw at the new sites, (m,)."""
        raise NotImplementedError(
            f"{type(self).__name__} makes no joint draws; use nsgp.AdaptiveKriging(), or write "
            "its sample method"
        )

    def for_sums(self) -> "Predictor":
        """Return a predictor like this one that serves a sum of processes: maybe itself. Optional.

        Its problems hold `SumFields`, from which `nsgp.covariance` gives any covariance, and the
        first of them is a typical draw. A predictor that lacks this method refuses a sum, and so
        does a subclass that redefines `moments` or `sample` alone.
        """
        raise ValueError(
            f"{self!r} serves one process over the coordinates. It cannot serve a sum of "
            "processes, replicates, by= or axes=: use nsgp.AdaptiveKriging() or "
            "nsgp.ExactKriging(), or leave out predictor="
        )


def for_sums(predictor: Predictor) -> Predictor:
    methods = "moments", "sample", "prepare", "prepare_tiles", "rows_used"
    if all(defined_together(predictor, method, "for_sums") for method in methods):
        return predictor.for_sums()
    return Predictor.for_sums(predictor)


def prepares_tiles(predictor: Predictor) -> bool:
    """Whether it has `prepare_tiles`, and no subclass has since redefined what that replaces."""
    return overrides(predictor, Predictor, "prepare_tiles") and all(
        defined_together(predictor, method, "prepare_tiles") for method in ("prepare", "rows_used")
    )
