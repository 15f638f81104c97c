"""Grids along two axes: laying one over a region, and finding one among a table's rows."""

from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array

ON_STEP = 0.02  # of a step: coordinates that were written with few decimals are this far off
_SAME = 1e-9  # of an axis's extent, or of a cell: what rounding may have moved a coordinate by
_MOST_CELLS = 50  # for each place: sparser places are scattered, however they are rounded


def centres(low: float, high: float, step: float) -> Array:
    """The centres of cells that cover an interval. Edges are multiples of `step`, so grids nest."""
    first = np.floor(low / step + _SAME)
    return step * (np.arange(first, max(np.ceil(high / step - _SAME), first + 1)) + 0.5)


class Axis(NamedTuple):
    """The cells' ascending `centres`, each row's `cell`, and whether all are whole steps apart."""

    centres: Array
    cell: Array
    regular: bool

    @classmethod
    def of(cls, values: Array, same: float = 0.0) -> "Axis | None":
        """The axis through some values, or None. Those within `same` of each other are one."""
        distinct, cell = np.unique(values, return_inverse=True)
        if len(distinct) < 2 or not np.isfinite(distinct).all():
            return None
        new = np.r_[True, np.diff(distinct) > max(same, _SAME * np.ptp(distinct))]
        distinct, cell = distinct[new], (np.cumsum(new) - 1)[cell]
        gaps = np.diff(distinct)
        lengths = np.rint(gaps / gaps.min()).astype(int)
        steps = np.r_[0, np.cumsum(lengths)]
        step = np.ptp(distinct) / steps[-1]
        on_step = np.abs(values - distinct[0] - step * steps[cell]).max() <= ON_STEP * step
        if not on_step or steps[-1] > _MOST_CELLS * len(values):
            return cls(distinct, cell, False)
        # Three equal long steps in a row are wider cells. Any other long step is a gap.
        repeated = np.diff(lengths) == 0
        if (repeated[1:] & repeated[:-1] & (lengths[2:] > 1)).any():
            return cls(distinct, cell, True)
        filled = np.linspace(distinct[0], distinct[-1], steps[-1] + 1)
        filled[steps] = distinct  # so that a user's own coordinates still select their cells
        return cls(filled, steps[cell], True)

    @classmethod
    def of_rounded(cls, values: Array) -> "Axis | None":
        """Rounding may spell one centre in several ways, far closer than any two centres are."""
        gaps = np.sort(np.diff(np.unique(values)))
        for same in gaps[:-1][gaps[:-1] < ON_STEP * gaps[1:]]:
            # Two tight groups are more likely to be islands than cells.
            if (axis := cls.of(values, same)) and axis.regular and len(axis.centres) > 2:
                return axis
        return cls.of(values)

    def bounds(self) -> Array:
        """The ends of each row's cell, (row, 2), halfway to the next centres."""
        middles = (self.centres[1:] + self.centres[:-1]) / 2
        edges = np.r_[2 * self.centres[0] - middles[0], middles, 2 * self.centres[-1] - middles[-1]]
        return np.column_stack([edges[self.cell], edges[self.cell + 1]])


def lattice_of(x: Array, y: Array) -> tuple[Axis, Axis] | None:
    """The grid whose cells these points are the centres of. A regular one may have gaps."""
    return _lattice(Axis.of(x), Axis.of(y)) or _lattice(Axis.of_rounded(x), Axis.of_rounded(y))


def _lattice(across: Axis | None, up: Axis | None) -> tuple[Axis, Axis] | None:
    if across is None or up is None:
        return None
    cells = len(across.centres) * len(up.centres)
    places = len(np.unique(across.cell * len(up.centres) + up.cell))
    shared = places >= 2 * max(len(np.unique(axis.cell)) for axis in (across, up))
    dense = cells <= (_MOST_CELLS if across.regular and up.regular else 1) * places
    return (across, up) if shared and dense else None
