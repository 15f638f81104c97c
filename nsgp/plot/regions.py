"""The regions and directions that a variogram is split by, and their names."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, float_array, suggest, whole_number
from nsgp.data.columns import align
from nsgp.plot import labels
from nsgp.plot.arrangement import firsts, groups
from nsgp.plot.places import Places
from nsgp.posterior.training_data import TrainingData
from nsgp.spatial.clusters import bisect

_MOST_REGIONS, _MOST_DIRECTIONS = 16, 6
ABREAST = 3  # so many regions share one row of panels
# The rows and the places from which there are two regions, and four: each then has pairs enough.
_DEFAULTS = ((4, 200, 120), (2, 100, 40))
_CLASSES = 4  # of a numeric column that has many values
_MOST_VALUES = 8  # of a numeric column, for each to be a region
_OFF_CENTRE = 0.4  # in SDs of the sites, from which a region is named for its side
_STRIP = 3  # a map that is so many times as long as wide
_MAP_AXES = ({"x", "easting", "east"}, {"y", "northing", "north"})
_COMPASS = {0: "E–W", 45: "NE–SW", 90: "N–S", 135: "NW–SE"}  # noqa: RUF001


def places_of(data: TrainingData) -> Places:
    """The training rows, as a map shows them."""
    return Places(data.schema.located(data.table)[list(data.space.columns)])


def _has_compass(data: TrainingData) -> bool:
    names = [str(name).lower() for name in data.space.columns[:2]]
    usual = len(names) == 2 and all(x in known for x, known in zip(names, _MAP_AXES, strict=True))
    return usual or labels.in_degrees(data) or data.schema.crs is not None


def _flat(data: TrainingData, places: Places) -> Array:
    """Coordinates in which a compact region looks compact."""
    if not places.degrees:
        return data.sites.scaled[:, [data.space.columns.index(x) for x in places.names]]
    return places.points * [math.cos(math.radians(np.median(places.points[:, 1]))), 1]


def _whereabouts(data: TrainingData, places: Places, sides: Array) -> list[str]:
    """Names for regions that lie to these `sides`, (region, axis), of the middle."""
    if _has_compass(data) and places.names == list(data.space.columns[:2]):
        words, joint, sides = [("south", "north"), ("west", "east")], "-", sides[:, ::-1]
    else:
        ends = [("early", "late") if zone else ("low", "high") for zone in places.zones]
        words = [(f"{a} {x}", f"{b} {x}") for (a, b), x in zip(ends, places.names, strict=True)]
        joint = ", "
    names = [
        joint.join(pair[int(x > 0)] for pair, x in zip(words, side, strict=True) if x) or "centre"
        for side in sides
    ]
    if len(set(names)) < len(names):
        return [f"Region {i + 1}, {name}" for i, name in enumerate(names)]
    return list(map(labels.sentence, names))


def _split(points: Array, count: int) -> list[Array]:
    """Compact groups. Four are quadrants, which are easy to name, unless the map is a strip."""
    extents = np.ptp(points, axis=0)
    if count != 4 or len(extents) == 1 or extents.max() > _STRIP * extents.min():
        return bisect(points, count)
    across = points[:, [1 - extents.argmax()]]
    return [half[rows] for half in bisect(points, 2) for rows in bisect(across[half], 2)]


def _compact(data: TrainingData, count: int | None) -> tuple[Array, list[str]]:
    points = _flat(data, places := places_of(data))
    place = groups(pd.DataFrame(points))
    points = points[firsts(place)]
    if count is None:
        enough = (k for k, rows, least in _DEFAULTS if len(place) >= rows and len(points) >= least)
        count = next(enough, 1)
    if count > (most := min(_MOST_REGIONS, len(points))):
        raise ValueError(f"regions={count} is too many for these sites: pass at most {most}")
    if count == 1:
        return np.zeros(len(place), int), ["All sites"]
    parts = _split(points, count)
    offsets = np.array([points[rows].mean(axis=0) for rows in parts]) - points.mean(axis=0)
    sides = np.sign(offsets) * (np.abs(offsets) > _OFF_CENTRE * points.std(axis=0))
    # Panels lie as their regions do: in one row if they are few, and otherwise in several.
    order = np.lexsort([offsets[:, 0], *-sides.T[1:], sides[:, 0] * (count <= ABREAST)])
    codes = np.empty(len(points), int)
    for i, part in enumerate(order):
        codes[parts[part]] = i
    return codes[place], _whereabouts(data, places, sides[order])


def _column(data: TrainingData, regions: Any) -> pd.Series:
    table = data.table
    if isinstance(regions, str):
        if regions not in table:
            raise ValueError(
                f"the model keeps only the columns that it uses, and {regions!r} is not among "
                f"them. {suggest(regions, table.columns)} For another column of your table, pass "
                f"regions=table[{regions!r}]"
            )
        return table[regions]
    if isinstance(regions := align(regions, table.index, "regions"), pd.Series):
        return regions
    if np.shape(regions) == data.observed.shape:
        return pd.Series(regions)[data.observed]
    if np.shape(regions) != (len(table),):
        raise ValueError(
            f"regions must be a count, the name of a column, or a label for each of the "
            f"{len(table):,} rows, but it has shape {np.shape(regions)}"
        )
    return pd.Series(regions)


def _labelled(column: pd.Series) -> tuple[Array, list[str]]:
    name = "" if column.name is None else str(column.name)
    many = column.nunique() > (_MOST_VALUES if column.dtype.kind == "f" else _MOST_REGIONS)
    if many and column.dtype.kind in "fiuM":
        codes = pd.factorize(pd.qcut(column, _CLASSES, duplicates="drop"), sort=True)[0]
        ends = [column[codes == i].agg(["min", "max"]) for i in range(codes.max() + 1)]
        return codes, [f"{name} {_short(low)} to {_short(high)}".strip() for low, high in ends]
    codes, levels = pd.factorize(column, sort=True)
    if not 0 < len(levels) <= _MOST_REGIONS:
        raise ValueError(
            f"regions has {len(levels):,} different labels, and each gets a panel. Group them into "
            f"1 to {_MOST_REGIONS}; rows whose label is missing are left out"
        )
    return codes, [f"{name} = {level}" if name else str(level) for level in levels]


def _short(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def read_regions(data: TrainingData, regions: Any) -> tuple[Array, list[str]]:
    """Each training row's region, or -1 if it has none, and the regions' names."""
    if regions is None or isinstance(regions, numbers.Number):
        return _compact(data, None if regions is None else whole_number(regions, "regions"))
    return _labelled(_column(data, regions))


def read_directions(data: TrainingData, directions: Any, diagonal: bool) -> tuple[Array, list[str]]:
    """Unit vectors, (direction, coordinate), and their names. One direction takes all pairs."""
    names = data.space.columns
    if directions is None and (len(names) > 2 or data.space.axis_scale is not None):
        return np.eye(len(names)), [f"along {name}" for name in names]
    if directions is None:
        directions = 1 if len(names) == 1 else [45, 135] if diagonal else 2
    if np.ndim(directions) == 0:
        count = whole_number(directions, "directions")
        if count == 1:
            return np.eye(len(names))[:1], ["all directions"]
        directions = np.arange(count) * 180 / count
    if len(names) == 1:
        raise ValueError("one coordinate has one direction: leave out directions=")
    angles = float_array(directions, "directions") % 180
    distinct = angles.ndim == 1 and np.isfinite(angles).all() and len({*angles}) == len(angles)
    if not distinct or not 2 <= len(angles) <= _MOST_DIRECTIONS:
        raise ValueError(
            f"directions must be a count up to {_MOST_DIRECTIONS}, or a list of 2 to "
            f"{_MOST_DIRECTIONS} angles in degrees that differ modulo 180, such as [30, 120]. Each "
            "pair of sites goes to the nearest"
        )
    vectors = np.zeros((len(angles), len(names)))
    vectors[:, 0], vectors[:, 1] = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    if _has_compass(data):
        return vectors, [_COMPASS.get(angle, f"{angle:.3g}° from east") for angle in angles]
    along = {0: f"along {names[0]}", 90: f"along {names[1]}"}
    return vectors, [along.get(angle, f"{angle:.3g}° from {names[0]}") for angle in angles]
