"""The base class of a likelihood with unknowns of its own."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from nsgp.common.arguments import Array
from nsgp.common.component import overrides
from nsgp.data.sites import Sites
from nsgp.likelihoods.base import BoundLikelihood, Likelihood
from nsgp.processes.base import Context, Parameter, Values
from nsgp.processes.structure import Structure


class ParametricLikelihood(Likelihood):
    """A likelihood with unknowns of its own, which are fitted with those of the fields.

    A subclass writes `parameters` and `bind`. In the methods, `values` maps each key from
    `parameters` to its natural value, or a structure's table. Its predictor finds the same in
    `KrigingProblem.values`.

    Attributes:
        slots: The fields that it gives itself, through `field`: any of "mean", "sd", "nugget" and
            "anisotropy", and by default none. A model must leave those at their defaults.
    """

    slots: Sequence[str] = ()

    @abstractmethod
    def parameters(self, context: Context) -> Mapping[str, Parameter | Structure]:
        """Declare the unknowns, which are reported as "likelihood.KEY".

        It is called for each model, on a private copy, which may keep what it learns from the
        training sites in attributes. `context.center` and `spread` are the mean and the SD of z.
        """

    @abstractmethod
    def bind(
        self, coords: ArrayLike, smoothness: float = 0.5, values: Values | None = None
    ) -> BoundLikelihood:
        """Return the likelihood at `coords`, (n, d), given nu, `smoothness`, and `values`.

        It is called whenever an unknown changes, unless the result has `with_values`.
        """

    def field(self, slot: str, values: Values, sites: Sites) -> Array:
        """Return the real field of `slot`, one of the `slots`, at `sites`, (n,).

        That is a mean, a log SD, a log nugget or a log squared range.
        """
        raise NotImplementedError(
            f"{type(self).__name__} lists the {slot} but has no field method; write field(slot, "
            f"values, sites), or take {slot!r} out of its slots"
        )

    def taper(self, values: Values, coords: Array, other_coords: Array) -> Array:
        """Return the factor, (n, m), by which it multiplies `nsgp.covariance`. Optional.

        `coords`, (n, d), and `other_coords`, (m, d), are like those of `bind`. Maps of correlation
        include this factor, and only a `Predictor` that is `tapered` may be used.
        """
        raise NotImplementedError(f"{type(self).__name__} has no taper")


def has_taper(likelihood: Likelihood) -> bool:
    base = ParametricLikelihood
    return isinstance(likelihood, base) and overrides(likelihood, base, "taper")
