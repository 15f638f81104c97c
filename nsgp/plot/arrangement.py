"""Which rows go on which panel, when they have times."""

import enum
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from nsgp.common.arguments import Array
from nsgp.errors import DataWarning, warn
from nsgp.plot import times
from nsgp.plot.times import Timeline

MOST_PANELS, _SAMPLED_PANELS = 12, 6
_LEAST_ACROSS = 3  # times, to make an axis of
_SHARED = 2  # rows at a time or a place, on average, for it to count as shared


class Pattern(enum.Enum):
    """How rows lie in space and time."""

    FEW = "a few times, or one"
    ALONG = "along one coordinate or at one place, so that time can be an axis"
    SCATTERED = "each at a place of its own"
    MANY = "at stations, at many shared times"
    UNSHARED = "at stations, each with times of its own"


@dataclass(eq=False)
class Arrangement:
    """The coordinates to show, and each panel's rows and title.

    Attributes:
        several: Whether the result is an array of axes, as it is for a list of one time.
        scattered: Whether the rows of all times share one map, each at a place of its own.
        stations: A number for each row's place, if one row of each stands for all its times.
    """

    columns: list[Any]
    rows: list[Array]
    titles: list[str]
    several: bool = False
    scattered: bool = False
    stations: Array | None = None

    @classmethod
    def whole(cls, columns: Any, count: int) -> "Arrangement":
        return cls(list(columns), [np.arange(count)], [""])

    def averages(self, values: Array) -> Array:
        """For each row, the average of the finite values at its station."""
        finite = pd.Series(np.where(np.isfinite(values), values, np.nan))
        return finite.groupby(self.stations).transform("mean").to_numpy()


def groups(frame: pd.DataFrame) -> Array:
    """A number for each row, from 0 in order of appearance, that equal rows share."""
    plain = frame.reset_index(drop=True)
    grouped = plain.groupby(list(plain), sort=False, dropna=False, observed=True)
    return grouped.ngroup().to_numpy()


def firsts(ids: Array) -> Array:
    """The first row of each of the `groups`."""
    return np.unique(ids, return_index=True)[1]


def varying(places: pd.DataFrame) -> list[Any]:
    return [name for name in places if places[name].nunique() > 1]


def pattern_of(places: pd.DataFrame, timeline: Timeline, along: bool = True) -> Pattern:
    """That of some rows. Unless `along`, time may not be an axis."""
    count, rows = len(timeline.distinct), len(places)
    if count <= 1:
        return Pattern.FEW
    if along and count >= _LEAST_ACROSS * len(names := varying(places)) and len(names) < 2:
        return Pattern.ALONG
    shared, stations = rows >= _SHARED * count, rows >= _SHARED * (groups(places).max() + 1)
    if count <= MOST_PANELS and (shared or stations):
        return Pattern.FEW
    if not stations:
        return Pattern.SCATTERED
    return Pattern.MANY if shared else Pattern.UNSHARED


def default_times(timeline: Timeline, ax: Any) -> pd.Index:
    """All the times if there is room, and otherwise some, with a notice."""
    every = timeline.distinct
    room = len(every) if len(every) <= MOST_PANELS else _SAMPLED_PANELS
    shown = times.evenly(every, room if ax is None else int(np.size(ax)))
    if len(shown) < len(every):
        example = times.text(shown[0]) if timeline.kind == "f" else repr(times.text(shown[0]))
        warn(
            f"This plot shows {len(shown)} of the {len(every):,} times in {timeline.name!r}. "
            f"Choose with time={example}, or with a list for a panel each.",
            DataWarning,
        )
    return shown


def together(places: pd.DataFrame, timeline: Timeline, pattern: Pattern) -> Arrangement:
    """All times on one panel: along an axis, or else on a map that is titled with their span."""
    if pattern is Pattern.ALONG:
        return Arrangement.whole([*varying(places), timeline.name], len(places))
    title = f"{timeline.title(timeline.distinct[0])} to {times.text(timeline.distinct[-1])}"
    if pattern is Pattern.SCATTERED:
        return Arrangement(list(places), [np.arange(len(places))], [title], scattered=True)
    stations = groups(places)
    return Arrangement(list(places), [firsts(stations)], [title], stations=stations)


def of_rows(coords: pd.DataFrame, time: Any, ax: Any, averaged: Collection[Pattern]) -> Arrangement:
    """For what is known only at the rows of `coords`, among which `time` selects.

    Without it, rows in an `averaged` pattern get one map of their stations.
    """
    name = coords.attrs.get("time")
    if name is None or name not in coords or coords.shape[1] == 1:
        times.refuse(time)
        return Arrangement.whole(coords, len(coords))
    places, timeline = coords.drop(columns=[name]), Timeline(coords[name])
    if time is not None:
        chosen = timeline.read(time)
    elif not len(timeline.distinct):
        return Arrangement.whole(places, len(coords))
    elif (pattern := pattern_of(places, timeline)) in (Pattern.ALONG, Pattern.SCATTERED, *averaged):
        return together(places, timeline, pattern)
    else:
        chosen = default_times(timeline, ax)
    titles, several = list(map(timeline.title, chosen)), len(chosen) > 1 or is_list_like(time)
    return Arrangement(list(places), timeline.rows(chosen), titles, several)
