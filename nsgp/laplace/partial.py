"""The surrogate's normal for some hyperparameters, with the latent fields that they miss held."""

from collections.abc import Callable

import numpy as np

from nsgp.common.arguments import Array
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
        self.surrogate, h = surrogate, surrogate.hierarchy
        self._sets = [each for each in surrogate.sets if np.isin(each.hyper, hyper).any()]
        inner, coordinates = np.arange(len(h.inner)), np.arange(len(surrogate.slope))
        weights = (inner[h.in_fields][each.weights] for each in self._sets)
        columns = (coordinates[surrogate.in_fields][each.columns] for each in self._sets)
        self._direct = len(direct := np.delete(inner, h.in_fields))
        self._places = np.concatenate([direct, *weights])
        self._free = np.concatenate([np.delete(coordinates, surrogate.in_fields), *columns])
        self._curvature = Information(surrogate.curvature.dense[np.ix_(self._free, self._free)])
        self.entries = h.inner[self._places]

    def given(self, x: Array) -> Callable[[Array], Conditional | None]:
        """The normal of `entries`, as a function of a vector that has the same held weights as x.

        It gives None where the hyperparameters are absurd.
        """
        surrogate, h = self.surrogate, self.surrogate.hierarchy
        held = surrogate.coordinates(y := h.centred(x), y[h.inner])
        held[self._free] = 0
        slope = (surrogate.slope - surrogate.curvature.times(held))[self._free]
        return lambda other: self._conditional(slope, h.centred(other))

    def _conditional(self, slope: Array, y: Array) -> Conditional | None:
        def in_entries(derivatives: Array) -> Array:
            parts, stop = [derivatives[..., : self._direct]], self._direct
            for offset, basis in affines:
                parts.append(derivatives[..., stop : (stop := stop + len(offset))] @ basis.T)
            return np.concatenate(parts, axis=-1)

        with np.errstate(all="ignore"):
            affines = [each.at(y) for each in self._sets]
            offset = np.concatenate([np.zeros(self._direct), *(x.offset for x in affines)])
            slope = in_entries(slope - self._curvature.times(offset))
            spreads = self.surrogate.hierarchy.spreads(y)[self._places]
            return conditional_of(self._curvature.transformed(in_entries), spreads, slope)
