"""Reprojecting shapes, whose outlines bend, and may be torn at the edge of the new map."""

from typing import Any

import numpy as np

from nsgp.common.arguments import Array, require_rows
from nsgp.common.extras import require
from nsgp.data.crs import differ
from nsgp.data.vectors import are_polygons

_SEGMENTS = 128  # to the diagonal of a shape's largest part, so that its straight edges can bend
_TORN = 0.25  # of the new diagonal: no such segment is stretched so far, unless across the map
TURNS = (0, -360, 360)  # the ways to write one longitude


def in_crs(shapes: Any, crs: Any) -> Any:
    """A GeoSeries in another CRS. Where either is unknown, it stays as it is.

    A polygon stays in one piece across the antimeridian, with longitudes beyond 180.
    """
    if not differ(shapes.crs, crs):
        return shapes
    sizes = _part_sizes(shapes)
    moved = shapes.segmentize(np.where(sizes > 0, sizes / _SEGMENTS, 1.0)).to_crs(crs)
    message, advice = f"a shape has no place in the CRS {crs.name!r}", "Check its own, or clip it"
    require_rows(np.isfinite(moved.bounds.to_numpy()).all(axis=1), message, shapes.index, advice)
    if not (polygons := are_polygons(moved)).any():
        return moved
    longest, outlines = _longest_segments(moved), moved.to_numpy().copy()
    if crs.is_geographic:
        for row in np.flatnonzero(longest > 180):
            outlines[row] = _unwrapped(outlines[row])
    else:
        whole = longest <= _TORN * _diagonals(moved)
        message = f"a polygon crosses the edge of the map in the CRS {crs.name!r}"
        advice = "Split it there, or use a grid in longitude and latitude or in a CRS centred on it"
        require_rows(whole, message, shapes.index, advice)
    # The two sides of a cut meet where the new map has none, as round a pole.
    outlines[polygons] = mended(outlines[polygons])
    return type(moved)(outlines, moved.index, crs)


def _diagonals(shapes: Any) -> Array:
    west, south, east, north = shapes.bounds.to_numpy().T
    return np.hypot(east - west, north - south)


def _part_sizes(shapes: Any) -> Array:
    """The diagonal of each shape's largest part. One split at 180 degrees would span the globe."""
    parts, shape = require("shapely", "Reprojection").get_parts(shapes.array, return_index=True)
    largest = np.zeros(len(shapes))
    np.fmax.at(largest, shape, _diagonals(type(shapes)(parts)))
    return largest


def _longest_segments(shapes: Any) -> Array:
    shapely = require("shapely", "Reprojection")
    parts, shape = shapely.get_parts(shapes.to_numpy(), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    lengths, longest = np.hypot(*np.diff(points, axis=0).T), np.zeros(len(shapes))
    np.maximum.at(longest, shape[part[ring[1:]]], lengths * (np.diff(ring) == 0))
    return longest


def mended(polygons: Any) -> Any:
    """Valid copies of an array of Shapely polygons."""
    shapely = require("shapely", "Reprojection")
    polygons, broken = polygons.copy(), ~shapely.is_valid(polygons)
    polygons[broken] = shapely.buffer(shapely.make_valid(polygons[broken]), 0)  # without its lines
    return polygons


def _unwrapped(shape: Any) -> Any:
    shapely, parts = require("shapely", "Reprojection"), []
    for part in shapely.get_parts(shape):
        whole, *holes = (
            enclosed(shapely.get_coordinates(ring)) for ring in shapely.get_rings(part)
        )
        holes = [turned(hole, degrees) for hole in holes for degrees in TURNS]
        parts.append(shapely.difference(whole, shapely.union_all(holes)) if holes else whole)
    return shapely.union_all(parts)


def enclosed(ring: Array) -> Any:
    """The polygon within a ring of longitudes and latitudes, with the pole if it circles one."""
    shapely = require("shapely", "Reprojection")
    x, y = ring.T
    x = np.unwrap(x, period=360)
    x += 360 * (x.min() < -180)
    if abs(x[-1] - x[0]) > 180:
        x, y = np.r_[x, x[-1], x[0]], np.r_[y, 2 * [np.copysign(90, y.mean())]]
    return mended(np.array([shapely.polygons(np.column_stack([x, y]))]))[0]


def turned(shapes: Any, degrees: float) -> Any:
    """Shapely geometries, moved east."""
    shift = np.array([degrees, 0])
    return require("shapely", "Reprojection").transform(shapes, lambda points: points + shift)
