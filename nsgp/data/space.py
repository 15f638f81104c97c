"""The space that sites lie in: the plane (of any dimension) or the sphere."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from nsgp.common.arguments import Array, list_rows, require_rows
from nsgp.data.clock import Clock

EARTH_RADIUS_KM = 6371.0088
# Longitudes wrap, as a drifting float's may several times. Larger ones are metres, or codes.
_LARGEST_LONGITUDE = 5 * 360
_NORTH_FIRST = (("y", "x"), ("northing", "easting"), ("north", "east"))


def _has_word(name: Any, words: str) -> bool:
    return bool(re.search(rf"(?<![a-z])(decimal)?({words})s?(?![a-z])", str(name).lower()))


def names_longitude(name: Any) -> bool:
    return _has_word(name, "lon|long|lng|longitude")


def names_latitude(name: Any) -> bool:
    return _has_word(name, "lat|latitude")


def wrapped(longitudes: Array, west: float) -> Array:
    """The same longitudes, within the 360 degrees east of `west`."""
    outside = (longitudes < west) | (longitudes > west + 360)
    return np.where(outside, west + (longitudes - west) % 360, longitudes)


def in_one_piece(longitudes: Array) -> Array:
    """Cut the circle where there are no sites, unless the given cut is about as good."""
    around = np.unique(longitudes[np.isfinite(longitudes)] % 360)
    gaps = np.diff(around, append=around[0] + 360)
    given, runner_up = 360 - (np.nanmax(longitudes) - np.nanmin(longitudes)), np.sort(gaps)[-2:][0]
    # Global data have many gaps of like size, and keep their convention.
    if gaps.max() > given + min(90, 3 * runner_up):
        start = around[(gaps.argmax() + 1) % len(around)]
        return wrapped(longitudes, (start + 180) % 360 - 180 - gaps.max() / 2)
    return longitudes if given >= 0 else wrapped(longitudes, -180)


def map_axes(columns: tuple[Any, ...]) -> tuple[Any, ...]:
    """The first two coordinates, with the one that runs east first if their names tell."""
    if len(columns) < 2:
        return columns
    first, second = columns[:2]
    lettered = (str(first).lower(), str(second).lower()) in _NORTH_FIRST
    swapped = lettered or (names_latitude(first) and names_longitude(second))
    return (second, first) if swapped else (first, second)


def unit_vectors(points: Array) -> Array:
    """From longitudes and latitudes in degrees, (..., 2), to the unit sphere, (..., 3)."""
    # Trigonometry in degrees is exact at the poles, so their repeats coincide.
    longitude, latitude = points[..., 0] % 360, points[..., 1]
    ring = cosdg(latitude)
    return np.stack([ring * cosdg(longitude), ring * sindg(longitude), sindg(latitude)], axis=-1)


def angles_of(vectors: Array) -> Array:
    """The inverse of `unit_vectors`, for vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def east_north(coords: Array) -> Array:
    """Unit vectors to the east and the north, (n, 3, 2), at points on the sphere, (n, 3).

    At a pole they are those of longitude 0.
    """
    x, y, z = coords.T / EARTH_RADIUS_KM
    ring = np.hypot(x, y)
    cos = np.divide(x, ring, out=np.ones(len(x)), where=ring > 0)
    sin = np.divide(y, ring, out=np.zeros(len(x)), where=ring > 0)
    return np.stack([-sin, -z * cos, cos, -z * sin, 0 * z, ring], axis=1).reshape(-1, 3, 2)


@dataclass(eq=False)
class Space:
    """The coordinate columns, their geometry, and the length of one unit along each axis.

    `time` names the time's column, which is not among `columns`.
    """

    columns: tuple[Any, ...]
    geometry: str
    axis_scale: Array | None = None
    time: Any = None
    clock: Clock | None = None

    def __post_init__(self) -> None:
        if self.geometry not in ("euclidean", "sphere"):
            raise ValueError(f"geometry must be 'euclidean' or 'sphere', not {self.geometry!r}")
        if not self.columns or len(set(self.columns)) < len(self.columns):
            raise ValueError(f"coords must name distinct columns, not {list(self.columns)}")
        if self.time in self.columns:
            raise ValueError(
                f"the time, column {self.time!r}, is also among coords={list(self.columns)}. "
                "coords names places alone: take it out of them"
            )
        if self.geometry == "sphere" and len(self.columns) != 2:
            raise ValueError("on the sphere, coords must be [longitude, latitude], in degrees")

    @property
    def names(self) -> tuple[Any, ...]:
        """The columns that place a row: the coordinates, and then any time."""
        return self.columns if self.time is None else (*self.columns, self.time)

    def embed(self, points: Array, labels: Any = None) -> Array:
        """Coordinates in which distance is Euclidean: on the sphere, three of them, in km."""
        if self.geometry == "euclidean":
            return points
        longitude, latitude = points.T
        if (impossible := np.abs(latitude) > 90).any():
            raise ValueError(
                f"the latitude, column {self.columns[1]!r}, is outside [-90, 90] in "
                f"{list_rows(impossible, labels)}. Are the columns swapped? "
                "coords must be [longitude, latitude]"
            )
        message = f"the longitude, column {self.columns[0]!r}, is too large to be in degrees"
        advice = "Convert it to degrees, or leave out geometry= for projected coordinates"
        require_rows(np.abs(longitude) <= _LARGEST_LONGITUDE, message, labels, advice)
        return EARTH_RADIUS_KM * unit_vectors(points)

    def horizontal(self, coords: Array, matrices: Array) -> Array:
        """Anisotropies at embedded `coords`, as a map has them: on the sphere, east and north."""
        matrices = matrices[:, : coords.shape[1], : coords.shape[1]]
        if self.geometry == "euclidean":
            return matrices
        axes = east_north(coords)
        return axes.swapaxes(1, 2) @ matrices @ axes

    def scale(self, coords: Array) -> Array:
        return coords if self.axis_scale is None else coords / self.axis_scale

    def unembed(self, scaled: Array) -> Array:
        """The nearest points in the table's own coordinates."""
        coords = scaled if self.axis_scale is None else scaled * self.axis_scale
        return coords if self.geometry == "euclidean" else angles_of(coords)
