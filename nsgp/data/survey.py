"""The extent of the training data, and notices for new sites that do not belong with it."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows
from nsgp.data.missing_codes import notice_codes
from nsgp.data.space import Space, names_longitude
from nsgp.errors import DataWarning, warn
from nsgp.spatial.coordinates import box_diagonal

Extrapolated = Callable[[Any, pd.DataFrame], Array]

# A new value is far beyond this many diagonals of the sites' box, or ranges of a covariate.
_FAR_SITES, _FAR_COVARIATE = 1.0, 2.0
_FORECAST = 10.0  # time may reach this many times further than place
_MARGIN = 0.15  # of a range: what lies this near is among the training data
# Feet in a metre, millimetres in a centimetre and an inch, per cent, metres in a kilometre.
_UNIT_RATIOS = (3.2808, 10.0, 25.4, 100.0, 1000.0)
_RADIAN = 57.296
_LEAST_DISTINCT = 5  # values, to judge their spread by
_SHRUNK = 1 / 20  # of a covariate's training range: new values that span less are suspect
_AT_ORIGIN = 1 / 300  # of the training coordinates' size, as kilometres are among metres


class Span(NamedTuple):
    """Where a numeric column's training values lie."""

    low: float
    high: float
    middle: float  # the length of the middle 80%

    @classmethod
    def of(cls, values: Array) -> "Span":
        return cls(values.min(), values.max(), np.ptp(np.quantile(values, [0.1, 0.9])))

    def beyond(self, values: Array) -> Array:
        """How far each value lies outside, or 0."""
        return np.maximum(np.maximum(self.low - values, values - self.high), 0)

    def holds(self, values: Array) -> Array:
        return self.beyond(values) <= _MARGIN * (self.high - self.low)

    def is_far(self, values: Array) -> Array:
        return self.beyond(values) > _FAR_COVARIATE * (self.high - self.low or np.inf)

    def matches(self, values: Array) -> bool:
        """Whether `values` lie and spread as the training data do."""
        alike = self.middle / 2 < Span.of(values).middle < 2 * self.middle
        return alike and self.holds(values).mean() > 0.9 and _varied(values)

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g}"


def crs_of(frame: pd.DataFrame, points: Array) -> str | None:
    """A GeoDataFrame's CRS, if the coordinate columns, (n, d), are in it."""
    crs = getattr(frame, "crs", None)
    if not hasattr(crs, "to_epsg") or not len(points):
        return None
    left, bottom, right, top = frame.total_bounds
    axes = Span(left, right, 0), Span(bottom, top, 0)
    # Columns that were computed before a reprojection stay in the earlier CRS.
    within = all(any(axis.holds(column).mean() > 0.5 for column in points.T) for axis in axes)
    return _name_of(crs) if within else None


def _name_of(crs: Any) -> str:
    """One name for a CRS's many spellings. It is compared as text: PROJ could open a path in it."""
    if crs.is_geographic:
        return "longitude and latitude"
    return ":".join(crs.to_authority() or ()) or str(crs.to_string())


def _varied(values: Array) -> bool:
    return len(np.unique(values)) >= _LEAST_DISTINCT


def _other_units(name: Any, values: Array, span: Span, guess: str) -> str:
    return (
        f"Column {name!r} runs from {Span.of(values)} here, but from {span} in the training data. "
        f"It may be in other units{guess}"
    )


class Survey:
    """Where the training data lie.

    Attributes:
        spans: Of each numeric column, with dates in days.
        same_table: Whether new sites come from the training table, so that only extrapolation of
            a covariate is worth a notice.
    """

    def __init__(
        self,
        space: Space,
        scaled: Array,
        columns: dict[Any, Array],
        times: Collection[Any],
        same_table: bool = False,
    ) -> None:
        self.space, self.times, self.same_table = space, times, same_table
        self.spans = {name: Span.of(values) for name, values in columns.items()}
        self.box = [Span(axis.min(), axis.max(), 0) for axis in scaled.T]
        self.diagonal = box_diagonal(scaled)

    def wrap(self, longitudes: Array) -> Array:
        """Longitudes as the training data would write them, since they may be a covariate."""
        span = self.spans[self.space.columns[0]]
        turns = np.rint((longitudes - (span.low + span.high) / 2) / 360)
        return longitudes - 360 * turns * (span.beyond(longitudes) > 0)

    def check(self, table: pd.DataFrame, scaled: Array, extrapolated: Extrapolated) -> None:
        """Warn of each column's likeliest fault.

        Args:
            table: The new sites, with days rather than dates.
            scaled: Their `Sites.scaled`.
            extrapolated: Given a column and rows far out in it, says where a field is far out too.
        """
        names = [name for name in table if name in self.spans]
        unusable = np.count_nonzero(~np.isfinite(table[names].to_numpy()), axis=1) > 0
        for name in (name for name in names if name not in self.times and not self.same_table):
            values, span = table[name].to_numpy(), self.spans[name]
            unusable |= notice_codes(f"Column {name!r}", values, table.index, span[:2])
        table, scaled = table[~unusable], scaled[~unusable]
        if not len(table):
            return
        if not self.same_table:
            if fault := self._mistake(table) or self._far_sites(table, scaled):
                warn(fault, DataWarning)
                names = [name for name in names if name not in self.space.columns]
            if self.space.time is not None and (fault := self._far_time(table)):
                warn(fault, DataWarning)
                names.remove(self.space.time)
        widespread = box_diagonal(scaled) > self.diagonal / 3
        for name in names:
            fault = self._wrong_units(name, table[name].to_numpy(), widespread)
            if fault := fault or self._far_covariate(name, table, extrapolated):
                warn(fault, DataWarning)

    def check_locations(self, table: pd.DataFrame, scaled: Array) -> None:
        """Warn if knots, or the like, all miss the training sites."""
        if self.space.geometry == "sphere":
            table[self.space.columns[0]] = self.wrap(table.iloc[:, 0].to_numpy())
        fault = self._mistake(table)
        if not fault and (self._gaps(scaled).max(axis=0) > self.diagonal).all():
            fault = self._far_sites(table, scaled)
        if fault:
            warn(f"The knots or locations do not fit the sites. {fault}", DataWarning)

    def _mistake(self, table: pd.DataFrame) -> str | None:
        """A warning if the coordinates look swapped, shifted by 360 or in other units."""
        names = [name for name in self.space.columns if name not in self.times]
        columns = [table[name].to_numpy() for name in names]
        spans, sphere = [self.spans[name] for name in names], self.space.geometry == "sphere"
        if len(names) > 1:
            first = self.wrap(columns[1]) if sphere else columns[1]
            inside = spans[0].holds(columns[0]) & spans[1].holds(columns[1])
            if inside.mean() < 0.5 and spans[0].matches(first) and spans[1].matches(columns[0]):
                return (
                    f"{names[0]!r} and {names[1]!r} look swapped: most sites lie outside the "
                    "training data's region, and would cover it if they were exchanged"
                )
        for name, values, span in zip(names, columns, spans, strict=True):
            if not (names_longitude(name) or sphere):
                continue
            turned = span.holds(values - 360) | span.holds(values + 360)
            if not sphere and (turned & ~span.holds(values)).any():
                return (
                    f"The longitudes in {name!r} run from {Span.of(values)} here, but from {span} "
                    "in the training data, and do not wrap on the plane. Shift those outside by "
                    "360, or fit with geometry='sphere'"
                )
            if span.matches(_RADIAN * values):
                return _other_units(name, values, span, ", such as radians")
        pairs = list(zip(columns, spans, strict=True))[:2]
        small = (np.abs(x).max() < _AT_ORIGIN * max(-span.low, span.high) for x, span in pairs)
        if pairs and all(small) and _varied(columns[0]):
            return _other_units(
                names[0], *pairs[0], " or projection: all sites are near the origin"
            )
        return None

    def _gaps(self, scaled: Array) -> Array:
        """How far each site is outside the box, (axis, site)."""
        gaps = np.array([span.beyond(axis) for span, axis in zip(self.box, scaled.T, strict=True)])
        gaps[[i for i, name in enumerate(self.space.columns) if name in self.times]] /= _FORECAST
        return gaps

    def _far_sites(self, table: pd.DataFrame, scaled: Array) -> str | None:
        gaps = self._gaps(scaled)
        far = np.linalg.norm(gaps, axis=0) > _FAR_SITES * (self.diagonal or np.inf)
        if not far.any():
            return None
        names = list(self.space.columns)
        if self.space.geometry != "sphere":
            names = [names[i] for i in np.flatnonzero(gaps.max(axis=1) > gaps.max() / 10)]
        return (
            f"{far.sum():,} of {len(far):,} sites lie far outside the training data in "
            f"{' and '.join(map(repr, names))} ({list_rows(far, table.index)}). Such extrapolation "
            "says little. Check the coordinates' units, order and projection"
        )

    def _far_time(self, table: pd.DataFrame) -> str | None:
        span = self.spans[name := self.space.time]
        beyond = span.beyond(table[name].to_numpy()) / (span.high - span.low)
        if not (far := beyond > _FORECAST).any():
            return None
        return (
            f"The time {name!r} lies far outside the training data's in "
            f"{list_rows(far, table.index)}, by up to {beyond.max():,.0f} times their span. Such "
            "extrapolation says little. Check its unit and origin"
        )

    def _wrong_units(self, name: Any, values: Array, widespread: bool) -> str | None:
        if self.same_table or name in self.times or name in self.space.names:
            return None
        span = self.spans[name]
        outside = span.beyond(values) > 0
        # Sites all over the region should have covariates much like the training data's.
        strange = outside.mean() > 0.5 or np.ptp(values) < _SHRUNK * (span.high - span.low)
        ratios = (*_UNIT_RATIOS, *np.reciprocal(_UNIT_RATIOS)) if strange and widespread else ()
        found = [ratio for ratio in ratios if span.matches(ratio * values)]
        # A few sites can show only the grossest of changes.
        if outside.all() and np.ptp(values) and not span.beyond(1000 * values).any():
            found.append(1000.0)
        if not found:
            return None
        return _other_units(name, values, span, f": {found[0]:.4g} times these values would match")

    def _far_covariate(self, name: Any, table: pd.DataFrame, test: Extrapolated) -> str | None:
        values, span = table[name].to_numpy(), self.spans[name]
        if (far := span.is_far(values)).any():
            far[far] = test(name, table[far])
        if not far.any():
            return None
        return (
            f"The covariate {name!r} lies far outside its training range in "
            f"{list_rows(far, table.index)}, by up to "
            f"{span.beyond(values[far]).max() / (span.high - span.low):,.1f} times that range. The "
            "fields extrapolated there may be absurd. Check its units"
        )
