"""Scales that act on a field only through their products with groups of weights.

A scale is handled as its *ratio* to a reference value, the median of its prior.
"""

from collections.abc import Mapping

import numpy as np

from nsgp.common.arguments import Array
from nsgp.posterior.layout import Layout
from nsgp.posterior.linearity import SCALE_GRID

_STEP = 1e-5  # of a difference in a scale's entry of x


class Scales:
    """All such scales of a model, which may be none.

    Attributes:
        entries: Their places in x.
        weights: The places of their weights.
        group: For each weight, the place of its scale in `entries`.
        table: Each scale's ratio at each point of `SCALE_GRID`, (scale, point).
        prior_slopes: There, the derivative of the ratio's log prior density in its logarithm.
        early: A mask of the scales that are declared to start above their reference.
    """

    def __init__(self, layout: Layout, scale_of: Mapping[str, tuple[str, Array]]) -> None:
        owners = [layout.indices([name])[places] for name, places in scale_of.values()]
        self.entries, self.group = np.unique(np.r_[np.arange(0), *owners], return_inverse=True)
        self.weights, self._names = layout.indices(scale_of), {n for n, _ in scale_of.values()}
        self._own = Layout({n: p for n, p in layout.parameters.items() if n in self._names})
        self._places = np.isin(layout.indices(self._own.slices), self.entries)
        self._reference = self._natural(np.zeros(1))
        self.table = self.ratios(SCALE_GRID[:, None]).T
        steps = np.gradient(logs := np.log(self.table), axis=1, edge_order=2)
        self._log_priors = -(SCALE_GRID**2) / 2 - logs - np.log(steps)
        self.prior_slopes = np.gradient(self._log_priors, axis=1) / steps
        self.early = layout.initial()[self.entries] > _STEP

    def __len__(self) -> int:
        return len(self.entries)

    def _natural(self, entries: Array) -> Array:
        u = np.zeros((*entries.shape[:-1], self._own.size))
        u[..., self._places] = entries
        for name, where in self._own.slices.items():
            u[..., where] = self._own.value(u, name).reshape(*u.shape[:-1], -1)
        return u[..., self._places]

    def ratios(self, entries: Array) -> Array:
        """From the scales' entries of x, (..., scale)."""
        return self._natural(entries) / self._reference

    def log_slopes(self, entries: Array) -> Array:
        """The derivative of each log ratio in its entry."""
        below, above = np.log(self._natural(entries + np.array([[-_STEP], [_STEP]])))
        return (above - below) / (2 * _STEP)

    def totals(self, of_weights: Array) -> Array:
        """Each group's sum."""
        return np.bincount(self.group, of_weights, len(self))

    def log_prior(self, ratios: Array) -> float:
        """The ratios' log density, less a constant."""
        return float(sum(map(np.interp, ratios, self.table, self._log_priors)))
