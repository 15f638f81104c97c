"""Which rows go on which panel, when they have times."""

import enum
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

    `several` says whether the result is an array of axes, as it is for a list of one time.
    `scattered` says that the rows of all times share one map, each at a place of its own.
    """

    columns: list[Any]
    rows: list[Array]
    titles: list[str]
    several: bool = False
    scattered: bool = False

    @classmethod
    def whole(cls, columns: Any, count: int, title: str = "") -> "Arrangement":
        return cls(list(columns), [np.arange(count)], [title])


def time_of(coords: pd.DataFrame) -> Any:
    """The name of the time among some coordinates, if they have one beside a place."""
    name = coords.attrs.get("time")
    return name if name is not None and name in coords and coords.shape[1] > 1 else None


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


def span_title(timeline: Timeline) -> str:
    return f"{timeline.title(timeline.distinct[0])} to {times.text(timeline.distinct[-1])}"


def together(places: pd.DataFrame, timeline: Timeline, pattern: Pattern) -> Arrangement:
    """All the rows on one panel."""
    if pattern is Pattern.ALONG:
        return Arrangement.whole([*varying(places), timeline.name], len(places))
    whole = Arrangement.whole(places, len(places), span_title(timeline))
    whole.scattered = pattern is Pattern.SCATTERED
    return whole


def split(coords: pd.DataFrame) -> tuple[pd.DataFrame, Timeline]:
    """The places and the times of coordinates that have both."""
    name = time_of(coords)
    return coords.drop(columns=[name]), Timeline(coords[name])


def default_pattern(coords: pd.DataFrame, time: Any) -> Pattern | None:
    """What decides the plot of these rows, if they have times and none is asked for."""
    return None if time is not None or time_of(coords) is None else pattern_of(*split(coords))


def by_place(coords: pd.DataFrame, values: Array) -> tuple[pd.DataFrame, Array, Arrangement]:
    """The distinct places, the average of the finite values at each, and their one panel."""
    places, timeline = split(coords)
    ids, finite = groups(places), np.where(np.isfinite(values), values, np.nan)
    averages = pd.Series(finite).groupby(ids).mean().to_numpy()
    whole = Arrangement.whole(places, len(averages), span_title(timeline))
    return places.iloc[firsts(ids)], averages, whole


def of_rows(coords: pd.DataFrame, time: Any, ax: Any) -> Arrangement:
    """For what is known only at the rows of `coords`, among which `time` selects."""
    if time_of(coords) is None:
        times.refuse(time)
        return Arrangement.whole(coords, len(coords))
    places, timeline = split(coords)
    if time is not None:
        chosen = timeline.read(time)
    elif not len(timeline.distinct):
        return Arrangement.whole(places, len(coords))
    elif (pattern := pattern_of(places, timeline)) in (Pattern.ALONG, Pattern.SCATTERED):
        return together(places, timeline, pattern)
    else:
        chosen = default_times(timeline, ax)
    titles, several = list(map(timeline.title, chosen)), len(chosen) > 1 or is_list_like(time)
    return Arrangement(list(places), timeline.rows(chosen), titles, several)
