"""The surrogate's normal for some hyperparameters, with the latent fields that they miss held."""

from collections.abc import Callable

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.coordinates import Substitution
from nsgp.laplace.normal import Conditional
from nsgp.laplace.quadratic import conditional_of
from nsgp.laplace.surrogate import Surrogate
from nsgp.posterior.information_matrix import Information


class PartialSurrogate:
    """A dense surrogate, given the weights of each latent field that has no parameter in `hyper`.

    Such weights would hardly follow those hyperparameters, and they would make each factor larger.

    Attributes:
        entries: The places in x of the inner parameters that are not held.
    """

    def __init__(self, surrogate: Surrogate, hyper: Array) -> None:
        self.surrogate, h, whole = surrogate, surrogate.hierarchy, surrogate.substitution
        sets, held = [], np.zeros(len(surrogate.slope), bool)
        for each, columns in zip(whole.sets, whole.columns, strict=True):
            if np.isin(each.hyper, hyper).any():
                sets.append(each)
            else:
                held[whole.in_fields][columns] = True
        self._substitution, self._free = Substitution(h, sets), np.flatnonzero(~held)
        self.entries = h.inner[self._substitution.entries]
        self._curvature = surrogate.curvature
        if held.any():
            self._curvature = Information(self._curvature.dense[np.ix_(self._free, self._free)])

    def given(self, x: Array) -> Callable[[Array], Conditional | None]:
        """The normal of `entries`, as a function of a vector that has the same held weights as x.

        It gives None where the hyperparameters are absurd.
        """
        surrogate, h = self.surrogate, self.surrogate.hierarchy
        held = surrogate.substitution.coordinates(y := h.centred(x), y[h.inner])
        held[self._free] = 0
        slope = (surrogate.slope - surrogate.curvature.times(held))[self._free]
        return lambda other: self._conditional(slope, h.centred(other))

    def _conditional(self, slope: Array, y: Array) -> Conditional | None:
        with np.errstate(all="ignore"):
            slope, curvature, _ = self._substitution.quadratic(y, slope, self._curvature)
            spreads = self.surrogate.hierarchy.spreads(y)[self._substitution.entries]
            return conditional_of(curvature, spreads, slope)
