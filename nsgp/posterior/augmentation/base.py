"""What the two augmentations share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.posterior.mean import Gaussian, RowDensity
from nsgp.posterior.problem import Problem
from nsgp.posterior.propagation import PseudoData
from nsgp.processes.base import Values

WhiteDensity = Callable[[Array], tuple[float, Array]]


class Augmentation(ABC):
    """A `RowModel` at the `white` last given to `use`. `free` marks the entries that matter."""

    def __init__(self, problem: Problem, reference: Mapping[str, Array]) -> None:
        assert problem.observations is not None
        self.problem, self.observations = problem, problem.observations
        self.free = np.ones(len(problem.y) + len(reference.get("coupling", ())), bool)
        self.use(np.zeros(len(self.free)))

    def use(self, white: Array) -> None:
        self.white = white.copy()
        self.key = self.white.tobytes()

    @classmethod
    @abstractmethod
    def reference(
        cls,
        problem: Problem,
        gaussian: Gaussian,
        values: Values,
        fields: Fields,
        pseudo: PseudoData,
    ) -> dict[str, Array]:
        """The arrays for the constructor, from the pseudo-data at the mode: "rows" is (4, n)."""

    @abstractmethod
    def density(
        self, gaussian: Gaussian, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        """The log density of the response and of `white`, given the parameters."""

    @abstractmethod
    def given(self, gaussian: Gaussian, values: Values, fields: Fields) -> WhiteDensity:
        """The same, and its gradient, as a function of the white noise."""

    @abstractmethod
    def latent(self, values: Values, fields: Fields) -> Array:
        """Each row's unknown, as a fit keeps it."""
