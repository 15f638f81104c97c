"""The base class of an unknown that is discrete, or of varying size."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields


@dataclass(frozen=True, eq=False)
class StructureTarget:
    """What the update of a structure is given, at the n training sites.

    `log_likelihood` is all that most need. The rest serves an update that works on a part of the
    data at a time, or integrates something out.

    Attributes:
        log_likelihood: Maps a value of the structure to `log p(data | value, all else)`: -inf where
            a factorisation fails or a bound is broken, and never NaN. Recent results are kept.
        z: The response after any transform, (n,).
        fields: The fields at the current value, in the units of `Sites.coords`. For a sum of
            processes they are `SumFields`.
        smoothness: The current nu; for a sum, that of its first process.
        outliers: A mask, (n,), of the rows that the likelihood ignores.
        iteration: The sweep, from 0.
        warmup: While `iteration` is below it, the update may tune itself, and need not be exact.
    """

    log_likelihood: Callable[[Array], float]
    z: Array
    fields: Fields
    smoothness: float
    outliers: Array
    iteration: int
    warmup: int


class Structure(ABC):
    """An unknown with a prior and a sampler of its own, such as a tree or a set of change points.

    A process or a `ParametricLikelihood` declares one in `parameters`, and finds its value among
    its `values`. A `value` is a table of finite numbers, (rows, columns), with any number of rows.
    In `Fit.draws` it is (chain, draw, row, column), and rows of NaN pad the shorter ones.

    Files hold the values alone, and `parameters` builds the object again. It never changes: a
    chain's memory goes in `state`. Only `Model.sample` can fit a model that has one.
    `nsgp.testing.check_structure` tests a subclass.

    Attributes:
        columns: The names of a value's columns.
    """

    columns: Sequence[str]

    @abstractmethod
    def initial(self) -> Array:
        """Return the value, (rows, columns), at which chains start, always the same."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """Return a value from the prior, using `rng`. The prior may depend on no other unknown."""

    @abstractmethod
    def step(
        self, target: StructureTarget, value: Array, state: dict[str, Any], rng: np.random.Generator
    ) -> Array:
        """Return the next value, by an update that leaves prior times likelihood invariant.

        Args:
            target: Gives the log likelihood of a proposal, and the rest of the chain's state.
            value: The current table, (rows, columns), which must be left unchanged.
            state: At first empty. It may hold numbers and arrays, and is saved with each
                checkpoint. Numbers put in a dict `state["stats"]`, with the same keys at each step,
                appear in `Fit.stats`. One called "log_likelihood" must be `log p(z | next value)`,
                less any outliers, and can save nsgp an evaluation in each draw.
            rng: The only source of randomness.
        """

    def summary(self, value: Array) -> Mapping[str, float]:
        """Return a few named numbers, which stand for `value` in summaries, traces and R-hat.

        The names must always be the same. By default there is one, its number of "rows".
        """
        return {"rows": len(value)}

    def check(self, value: Array) -> None:
        """Raise a ValueError if the prior rules out `value`, from a user or a file. Optional."""
        return None

    def __repr__(self) -> str:
        return type(self).__name__
