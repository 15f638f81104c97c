"""Notices for tables that can be read, but probably do not say what was meant."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.checks import Array, list_rows
from nsgp.data.missing_codes import notice_codes
from nsgp.data.space import Space, names_latitude, names_longitude
from nsgp.errors import DataWarning, warn

# Extrapolation is far beyond this many diagonals of the sites' box, or ranges of a covariate.
_FAR_SITES, _FAR_COVARIATE = 1.0, 2.0
_MARGIN = 0.15  # of a range: what lies this near is among the training data
# Feet in a metre, degrees in a radian, per cent, metres in a kilometre.
_UNIT_RATIOS = (3.2808, 57.296, 100.0, 1000.0)
_LEAST_DISTINCT = 5  # values, to judge their unit by
_SHRUNK = 1 / 30


class Span(NamedTuple):
    """Where a numeric column's training values lie."""

    low: float
    high: float
    middle: float  # the length of the middle 80%

    @classmethod
    def of(cls, values: Array) -> "Span":
        return cls(values.min(), values.max(), np.ptp(np.quantile(values, [0.1, 0.9])))

    def beyond(self, values: Array) -> Array:
        return np.maximum(np.maximum(self.low - values, values - self.high), 0)

    def holds(self, values: Array) -> Array:
        return self.beyond(values) <= _MARGIN * (self.high - self.low)

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g}"


def _notice(message: str) -> bool:
    warn(message, DataWarning)
    return True


def crs_of(frame: pd.DataFrame, points: Array) -> str | None:
    """A GeoDataFrame's CRS, if the coordinate columns, (n, d), are in it."""
    crs = getattr(frame, "crs", None)
    if not hasattr(crs, "to_epsg") or not len(points):
        return None
    left, bottom, right, top = frame.total_bounds
    axes = Span(left, right, 0), Span(bottom, top, 0)
    # Columns that were computed before a reprojection stay in the earlier CRS.
    within = all(any(axis.holds(column).mean() > 0.5 for column in points.T) for axis in axes)
    return crs.to_string() if within else None  # type: ignore[union-attr]


def notice_axes(
    space: Space, points: Array, times: list[Any], own_units: bool, labels: Any
) -> None:
    """Check the training coordinates, (n, columns). `times` names those that are dates."""
    names = list(space.columns)
    longitudes = [name for name in names if names_longitude(name)]
    latitudes = [name for name in names if names_latitude(name)]
    others = [name for name in names if name not in longitudes + latitudes]
    if space.geometry == "sphere":
        if [*latitudes, *longitudes] == names and latitudes and longitudes:
            _notice(f"coords={names} look swapped: on the sphere they are [longitude, latitude]")
        return
    odd = times if 0 < len(times) < len(names) else others if longitudes and latitudes else []
    if odd and not own_units:
        _notice(
            f"One {'day' if times else 'unit'} of {odd[0]!r} counts as one unit of "
            f"{next(name for name in names if name not in odd)!r}, so the fit depends on their "
            "units. anisotropy=nsgp.Axiswise() gives each coordinate a range of its own"
        )
    for name in longitudes:
        sorted_values = np.sort(points[:, names.index(name)])
        if 300 < np.ptp(sorted_values) <= 360 and np.diff(sorted_values).max() > 180:
            _notice(
                f"The longitudes in {name!r} wrap round, which on the plane cuts the region in "
                "two. Add 360 to the lower ones, or pass geometry='sphere'"
            )
    zero = np.count_nonzero(points[:, :2], axis=1) == 0
    if len(names) > 1 and zero.any() and (~zero).sum() >= _LEAST_DISTINCT:
        rest = points[~zero, :2]
        if np.linalg.norm(rest, axis=1).min() > 5 * np.linalg.norm(np.ptp(rest, axis=0)) > 0:
            _notice(
                f"{names[0]!r} and {names[1]!r} are both 0 in {list_rows(zero, labels)}, far from "
                "all other sites. If that is a missing-value code, leave those rows out"
            )


def _unit_ratio(values: Array, span: Span, ratios: tuple[float, ...]) -> float | None:
    """A conversion that would make `values` spread as the training data do."""
    if len(np.unique(values)) >= _LEAST_DISTINCT:
        middle = Span.of(values).middle
        for ratio in ratios:
            alike = span.middle / 2 < ratio * middle < 2 * span.middle
            if alike and span.holds(ratio * values).mean() > 0.9:
                return ratio
    return None


def _shrunk(values: Array, span: Span) -> bool:
    return bool(np.ptp(values) < _SHRUNK * (span.high - span.low))


def _notice_units(name: Any, values: Array, span: Span, ratio: float) -> bool:
    return _notice(
        f"Column {name!r} runs from {Span.of(values)} here, but from {span} in the training data. "
        f"It may be in other units: about {ratio:.3g} times these values would match"
    )


class Survey:
    """The extent of the training data, against which new sites are checked."""

    def __init__(
        self, space: Space, scaled: Array, columns: dict[Any, Array], times: list[Any]
    ) -> None:
        self.space, self.times = space, times
        self.spans = {name: Span.of(values) for name, values in columns.items()}
        self.box = [Span(axis.min(), axis.max(), 0) for axis in scaled.T]
        self.diagonal = float(np.linalg.norm(np.ptp(scaled, axis=0)))

    def wrap(self, longitudes: Array) -> Array:
        """Longitudes as the training data would write them, since they may be a covariate."""
        span = self.spans[self.space.columns[0]]
        turns = np.rint((longitudes - (span.low + span.high) / 2) / 360)
        return longitudes - 360 * turns * (span.beyond(longitudes) > 0)

    def check(self, table: pd.DataFrame, scaled: Array) -> None:
        """Warn of each column's likeliest fault. `table` holds days rather than dates."""
        names = [name for name in table if name in self.spans]
        coded = np.count_nonzero(~np.isfinite(table[names].to_numpy()), axis=1) > 0
        for name in (name for name in names if name not in self.times):
            values, span = table[name].to_numpy(), self.spans[name]
            coded |= notice_codes(f"Column {name!r}", values, table.index, span[:2])
        table, scaled = table[~coded], scaled[~coded]
        if not len(table):
            return
        if self.diagonal and not self._misplaced(table):
            self._check_distance(table, scaled)
        widespread = float(np.linalg.norm(np.ptp(scaled, axis=0))) > self.diagonal / 3
        for name in (name for name in names if name not in self.space.columns):
            self._check_covariate(name, table[name].to_numpy(), table.index, widespread)

    def _misplaced(self, table: pd.DataFrame) -> bool:
        """Whether some slip would explain where the sites are; if so, say which."""
        names = [name for name in self.space.columns if name not in self.times]
        columns = [table[name].to_numpy() for name in names]
        spans = [self.spans[name] for name in names]
        if len(names) > 1:
            first = self.wrap(columns[1]) if self.space.geometry == "sphere" else columns[1]
            inside = spans[0].holds(columns[0]) & spans[1].holds(columns[1])
            exchanged = spans[0].holds(first) & spans[1].holds(columns[0])
            if inside.mean() < 0.5 and exchanged.mean() > 0.9:
                return _notice(
                    f"{names[0]!r} and {names[1]!r} look swapped: most sites lie outside the "
                    "training data's region, and would lie inside it if they were exchanged"
                )
        for name, values, span in zip(names, columns, spans, strict=True):
            turned = span.holds(values - 360) | span.holds(values + 360)
            if names_longitude(name) and (turned & ~span.holds(values)).any():
                return _notice(
                    f"The longitudes in {name!r} run from {Span.of(values)} here, but from {span} "
                    "in the training data, and do not wrap on the plane. Shift those outside by "
                    "360, or fit with geometry='sphere'"
                )
            if _shrunk(values, span) and (ratio := _unit_ratio(values, span, _UNIT_RATIOS)):
                return _notice_units(name, values, span, ratio)
        return False

    def _check_distance(self, table: pd.DataFrame, scaled: Array) -> None:
        gaps = np.array([span.beyond(axis) for span, axis in zip(self.box, scaled.T, strict=True)])
        distances = np.linalg.norm(gaps, axis=0) / self.diagonal
        if not (far := distances > _FAR_SITES).any():
            return
        names = list(self.space.columns)
        if self.space.geometry != "sphere":
            names = [names[i] for i in np.flatnonzero(gaps.max(axis=1) > gaps.max() / 10)]
        _notice(
            f"{far.sum():,} of {len(far):,} sites lie far outside the training data in "
            f"{' and '.join(map(repr, names))}, by up to {distances.max():,.1f} times its extent "
            f"({list_rows(far, table.index)}). Such extrapolation says little. Check the "
            "coordinates' units, order and projection"
        )

    def _check_covariate(self, name: Any, values: Array, labels: Any, widespread: bool) -> None:
        span = self.spans[name]
        # Sites all over the region should have covariates much like the training data's.
        strange = (span.beyond(values) > 0).mean() > 0.5 or _shrunk(values, span)
        ratios = (*_UNIT_RATIOS, *np.reciprocal(_UNIT_RATIOS))
        judged = strange and widespread and name not in self.times
        if judged and (ratio := _unit_ratio(values, span, ratios)):
            _notice_units(name, values, span, ratio)
            return
        width = span.high - span.low
        if width and (far := span.beyond(values) > _FAR_COVARIATE * width).any():
            _notice(
                f"The covariate {name!r} lies far outside its training range in "
                f"{list_rows(far, labels)}, by up to {span.beyond(values).max() / width:,.1f} "
                "times that range. The fields extrapolated there may be absurd. Check its units"
            )
