"""Random effects: an effect, or a slope, for each level of a grouping."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsgp.common.arguments import Array
from nsgp.data.levels import keys_of, warn_of_misspelling
from nsgp.data.sites import Sites, value_of
from nsgp.priors import HalfNormal, Prior
from nsgp.processes.base import Context
from nsgp.processes.term import Term


class Groups(Term):
    """`field(s) = sd weights[level(s)]`, times `slope(s)` if there is one: a random effect.

    The weights are N(0, 1), one for each level in the training data, so `sd` is the SD between
    levels on the field's real (link) scale. A level that the training data lack has an effect of
    its own, `N(0, sd^2)`, whose variance predictions include. A row whose level is missing is an
    error in training, and is predicted as NaN. Alone in a field, the term also has a `constant`.

    Args:
        group: The name of a column, or a list of names whose combinations are the levels. Numbers
            and dates are taken as labels.
        slope: A numeric column, or an expression such as "log(depth)", that multiplies the effect.
            It is not centred. `sd` is then in the field's units for each unit of the slope.
        sd: The prior of `sd`. By default `HalfNormal(spread / 3)`: the response's SD in the mean,
            and 0.5 in a log SD. With a slope, that is divided by the slope's root mean square.
    """

    def __init__(self, group: Any, slope: str | None = None, *, sd: Prior | None = None) -> None:
        self.columns = list(group) if isinstance(group, list | tuple) else [group]
        if not self.columns or not all(isinstance(name, str) for name in self.columns):
            raise TypeError(f"Groups takes the name of a column, or a list of names, not {group!r}")
        self.group, self.slope, self.sd = group, slope, sd

    def name(self) -> str:
        return f"({self.slope or 1} | {':'.join(self.columns)})"

    def keys(self, sites: Sites) -> pd.Index:
        """Return each site's level, (n,). Sites with equal keys share an effect."""
        return keys_of(sites, self.columns)

    def _multiplier(self, sites: Sites) -> Array:
        return np.ones(len(sites)) if self.slope is None else value_of(sites, self.slope)

    def construct(self, context: Context) -> Sequence[str]:
        self._levels = self.keys(context.sites).unique().sort_values()
        self._size = float(np.sqrt(np.mean(self._multiplier(context.sites) ** 2)))
        if not self._size:
            raise ValueError(f"in {self.name()}, {self.slope!r} is zero in every row; leave it out")
        return [":".join(key) if isinstance(key, tuple) else str(key) for key in self._levels]

    def sd_prior(self, context: Context) -> Prior:
        return HalfNormal(context.spread / 3 / self._size) if self.sd is None else self.sd

    def design(self, sites: Sites) -> Any:
        known = (codes := self._levels.get_indexer(self.keys(sites))) >= 0
        starts = np.append(0, np.cumsum(known)).astype(np.intc)
        entries = self._multiplier(sites)[known], codes[known].astype(np.intc), starts
        return sparse.csr_array(entries, (len(sites), len(self._levels)))

    def new_effects(self, sites: Sites) -> Iterator[tuple[Array, Array]]:
        if (new := self._levels.get_indexer(keys := self.keys(sites)) < 0).any():
            warn_of_misspelling(self.name(), self._levels, keys[new].unique())
            yield self._multiplier(sites) * new, keys.factorize()[0]
