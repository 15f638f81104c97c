"""Scales that act on a field only through their products with groups of weights.

A scale is handled as its *ratio* to a reference value, the median of its prior.
"""

from collections.abc import Mapping

import numpy as np

from nsgp.common.arguments import Array
from nsgp.posterior.layout import Layout
from nsgp.posterior.linearity import SCALE_GRID

_STEP = 1e-5  # of a difference in a scale's entry of x
_MOST_DENSE = 3000  # weights in a group: with more, a dense factor is slower than iterating


class Scales:
    """All such scales of a model, which may be none.

    Attributes:
        entries: Their places in x.
        weights: The places of their weights.
        many: How many of those, which come first, are in groups too large for a dense factor.
        group: For each weight, the place of its scale in `entries`.
        table: Each scale's ratio at each point of `SCALE_GRID`, (scale, point).
        prior_slopes: There, the derivative of the ratio's log prior density in its logarithm.
        early: A mask of the scales that are declared to start above their reference.
    """

    def __init__(self, layout: Layout, scale_of: Mapping[str, tuple[str, Array]]) -> None:
        owners = [layout.indices([name])[places] for name, places in scale_of.values()]
        self.entries, self.group = np.unique(np.r_[np.arange(0), *owners], return_inverse=True)
        numerous = np.bincount(self.group)[self.group] > _MOST_DENSE
        order, self.many = np.argsort(~numerous, kind="stable"), int(numerous.sum())
        self.weights, self.group = layout.indices(scale_of)[order], self.group[order]
        names = {name for name, _ in scale_of.values()}
        self._own = Layout({n: p for n, p in layout.parameters.items() if n in names})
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

    def log_prior(self, ratios: Array) -> float:
        """The ratios' log density, less a constant."""
        return float(sum(map(np.interp, ratios, self.table, self._log_priors)))

    def redrawn(self, x: Array, limits: Array, rng: np.random.Generator) -> Array:
        """Rows of x after a Metropolis step of each scale, which keeps every product as it is.

        Given the products, only the prior bears on a scale, so the step needs no likelihood and
        leaves the posterior as it was. No ratio goes beyond its `limits`.
        """
        x, old = x.copy(), self.ratios(x[:, self.entries])
        squares = np.array([np.bincount(self.group, row**2) for row in x[:, self.weights]])
        # This is each scale's distribution under a prior that is flat in its logarithm.
        new = old * np.sqrt(squares / rng.chisquare(np.bincount(self.group), old.shape))
        both, gains, entries = np.array([old, new]), np.log(new / old), np.empty(old.shape)
        for g, table in enumerate(self.table):
            before, after = np.interp(both[..., g], table, self._log_priors[g])
            gains[:, g] += after - before
            entries[:, g] = np.interp(new[:, g], table, SCALE_GRID)
        moves = rng.standard_exponential(old.shape) > -gains
        moves &= (self.table[:, 0] < new) & (new < limits)
        x[:, self.entries] = np.where(moves, entries, x[:, self.entries])
        x[:, self.weights] *= (old / self.ratios(x[:, self.entries]))[:, self.group]
        return x
