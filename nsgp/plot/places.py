"""Where sites go on a plot: which coordinates are shown, and in what numbers."""

import copy
import datetime
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.calendars import Calendar
from nsgp.data.columns import read_numbers, read_times
from nsgp.data.dates import to_days, zone_of
from nsgp.data.space import in_one_piece, names_latitude, names_longitude, wrapped
from nsgp.errors import DataWarning, warn

# Shares of the map's extent within which sites coincide, and are within a pixel.
_SAME, _PIXEL = 1e-7, 1e-3
_MOST_COVERED = 0.05  # the share of sites that may be within a pixel of one from another slice


def as_numbers(column: pd.Series) -> tuple[Array, datetime.tzinfo | None]:
    """Numbers as matplotlib counts them and, of dates, the zone to read them in."""
    from matplotlib import dates

    if (times := read_times(column)) is not None and (calendar := Calendar.of(times)):
        return calendar.years(times), None  # matplotlib has no other calendar than ours
    if times is None or times.dtype.kind != "M":
        return read_numbers(column), None
    zone = zone_of(times.dtype) or datetime.UTC
    return to_days(times) + dates.date2num(np.datetime64("1970-01-01")), zone


def in_zone(date: Any, zone: datetime.tzinfo) -> pd.Series:
    """One date as a column. Without a zone of its own, it is read as the plot's ticks are."""
    stamp = pd.Timestamp(str(date) if isinstance(date, np.str_) else date)
    return pd.Series([stamp if stamp.tz else stamp.tz_localize(zone)])


def _centre(ax: Any) -> float | None:
    """The middle longitude of what the axes show already."""
    if ax is None or (ax.get_autoscalex_on() and not ax.has_data()):
        return None
    west, east = ax.dataLim.intervalx if ax.get_autoscalex_on() else ax.get_xlim()
    # Projected axes count in metres.
    return (west + east) / 2 if max(abs(west), abs(east)) <= 720 else None


class Places:
    """The one or two coordinates to draw. `scattered` rows may hide a few others without notice.

    Longitudes are put within the 360 degrees that `ax` shows already, if it shows any.

    Attributes:
        names: The columns that are shown.
        labels: Those of their axes, with any unit that is known.
        timed: Whether one is a model's time.
        points: Their values, (site, name).
        zones: For each column, its time zone, or None if it is not dates.
        degrees: Whether they are longitude and latitude.
    """

    def __init__(self, coords: pd.DataFrame, ax: Any = None, scattered: bool = False) -> None:
        read = {name: as_numbers(coords[name]) for name in coords}
        frame = pd.DataFrame({name: numbers for name, (numbers, _) in read.items()})
        if frame.shape[1] > 2 and (varying := (frame.max() > frame.min()).to_numpy()).any():
            frame = frame.loc[:, varying]
        self.names, self._others = list(frame.columns[:2]), frame.iloc[:, 2:]
        self.points: Array = frame.iloc[:, :2].to_numpy(dtype=float, copy=True)
        self.zones = [read[name][1] for name in self.names]
        time = coords.attrs.get("time")
        self.labels, self.timed = list(self.names), time is not None and time in self.names
        self.degrees, self._tolerated = False, _MOST_COVERED * scattered
        self._told: list[str] = []  # shared with the parts that are taken
        if len(self.names) == 2 and not self.timed and np.isfinite(self.points[:, 0]).any():
            self._wrap(coords.attrs, ax)
        self._add_units(coords)

    def _add_units(self, coords: pd.DataFrame) -> None:
        planar = [name for name in coords if name != coords.attrs.get("time")][:2]
        for i, name in enumerate(self.names):
            unit = coords.attrs.get("unit") if name in planar and not self.zones[i] else None
            if self.degrees:
                unit = ("°E", "°N")[i]
            elif (longitude := coords.attrs.get("longitude")) is not None and name in planar:
                unit = "°E" if str(name) == longitude else "°N" * names_latitude(name)
            if coords[name].dtype.kind == "m":
                unit = "days"
            elif calendar := Calendar.of(coords[name]):
                unit = f"years of the {calendar.name} calendar"
            self.labels[i] = f"{name} ({unit})" if unit else name

    def take(self, rows: Array) -> "Places":
        """Some of the rows, placed as they are among all."""
        part = copy.copy(self)
        part.points, part._others = self.points[rows], self._others.iloc[rows]
        return part

    def _wrap(self, attrs: Any, ax: Any) -> None:
        (x, y), (longitudes, latitudes) = map(str, self.names), self.points.T
        named = names_longitude(x) and names_latitude(y)
        sphere = attrs.get("longitude") == x
        self.degrees = (sphere or named) and not (np.abs(latitudes) > 90).any()
        if not self.degrees:
            return
        centre = _centre(ax)
        if attrs.get("longitude", x) is None:
            # A model on the plane does not join 180 to -180, so its map moves only as a whole.
            middle = (np.nanmin(longitudes) + np.nanmax(longitudes)) / 2
            longitudes += 0 if centre is None else 360 * np.trunc((centre - middle) / 270)
        else:
            longitudes[:] = (
                in_one_piece(longitudes) if centre is None else wrapped(longitudes, centre - 180)
            )

    def cells(self, width: float = _SAME) -> Array:
        """A number for each site, shared by those that are drawn in one place."""
        frame = pd.DataFrame(self.points)
        extent = (frame.max() - frame.min()).replace(0, 1)
        ticks = np.rint(((frame - frame.min()) / extent / width).to_numpy())
        key = ticks[:, 0] * (1 / width + 1) + ticks[:, -1]
        return np.unique(key, return_inverse=True, equal_nan=False)[1]

    def visible(self, values: Array) -> Array:
        """The rows to map. Repeats of a value are dropped; other overlaps get a notice."""
        rows, cells = np.flatnonzero(np.isfinite(values)), self.cells()
        hidden = covered(cells[rows], values[rows])
        if not hidden.any() and self._others.shape[1]:
            near = covered(self.cells(_PIXEL)[rows], values[rows])
            hidden = near if near.sum() > _MOST_COVERED * len(rows) else hidden
        if hidden.any():
            if hidden.sum() > self._tolerated * len(rows):
                self.tell(f"{hidden.sum():,} of {len(rows):,} values lie under others", rows)
            return np.arange(len(values))
        order = np.argsort(~np.isfinite(values), kind="stable")
        return np.sort(order[np.unique(cells[order], return_index=True)[1]])

    def tell(self, what: str, rows: Array) -> None:
        """Say, once, that a map of these rows does not show everything."""
        if self._told:
            return
        self._told.append(what)
        shown = " and ".join(map(repr, self.names))
        groups = self._others.iloc[rows].groupby(self.cells(_PIXEL)[rows])
        differing = [repr(name) for name in self._others if (groups[name].nunique() > 1).any()]
        cause = "several rows share a site. Map one row for each site"
        if others := " and ".join(differing):
            cause = (
                f"rows also differ in {others}. Map one slice at a time, with one value of {others}"
            )
        warn(
            f"{what} on this map of {shown}, because {cause}: pass a table of just those rows, or "
            "give their coordinates and values to nsgp.plot.values.",
            DataWarning,
        )


def covered(cells: Array, values: Array) -> Array:
    """Which rows of `values`, (row, ...), differ from the last in their cell, which is on top."""
    if not len(cells):
        return np.zeros(0, dtype=bool)
    top, flat = np.zeros(cells.max() + 1, dtype=int), values.reshape(len(cells), -1)
    np.maximum.at(top, cells, np.arange(len(cells)))
    rounding = 1e-9 * np.ptp(flat, axis=0) + 1e-13 * np.abs(flat).max(axis=0)
    return (np.abs(flat - flat[top[cells]]) > rounding).any(axis=1)
