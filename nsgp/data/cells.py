"""A grid's cells: their corners, their outlines and their areas on the ground.

Grids that are even, uneven, rotated or curvilinear differ only in how their corners are found.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.extras import require
from nsgp.data import outlines
from nsgp.data.crs import Locations, areal_scale, is_geographic
from nsgp.data.lattice import ON_STEP, Axis, lattice_of
from nsgp.data.space import angles_of, in_one_piece, unit_vectors

_ROUND = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])  # a cell's corners in turn, as (column, row)
_SEGMENT = 0.25  # degrees, over which a polygon's edge stays straight in an equal-area plane
_POLAR = 10.0  # degrees of longitude: a wider cell that is not upright has visibly curved edges
_POLAR_POINTS = 8  # along each of those edges
_DIGITS = 5  # of a degree, to which a repeated meridian agrees


@dataclass(frozen=True)
class Cells:
    """The cells of some rows. Several rows, such as those of different times, may share one.

    Areas are measured in a plane: that of the CRS, or for a geographic one that of longitude and
    the sine of latitude, in which equal areas are equal on the ground.

    Attributes:
        centres: Shape (cell, 2), in `crs`.
        corners: Shape (cell, corner, 2), in turn round each cell; NaN if it has no place.
        crs: A `pyproj.CRS`, or None.
        of_rows: Each row's cell, (row,).
    """

    centres: Array
    corners: Array
    crs: Any
    of_rows: Array

    @classmethod
    def of_table(cls, locations: Locations) -> "Cells | None":
        """The cells whose centres are a table's rows, or None if those lie on no upright grid."""
        x, y, crs = locations
        if (lattice := lattice_of(in_one_piece(x) if is_geographic(crs) else x, y)) is None:
            return None
        numbers = lattice[0].cell * len(lattice[1].centres) + lattice[1].cell
        _, first, rows = np.unique(numbers, return_index=True, return_inverse=True)
        corners = from_bounds(*(axis.bounds()[first] for axis in lattice))
        return cls(np.column_stack([x, y])[first], corners, crs, rows)

    def only(self, rows: Array) -> "Cells":
        """Only the cells of the rows in a mask. Any other row is assigned the first such cell."""
        used, number = np.unique(self.of_rows[rows], return_inverse=True)
        of_rows = np.zeros(len(rows), int)
        of_rows[rows] = number
        used = used if len(used) else self.of_rows[:1]
        return Cells(self.centres[used], self.corners[used], self.crs, of_rows)

    def in_plane(self, shapes: Any) -> Any:
        """Shapely geometries, from the cells' CRS into the plane in which areas are measured."""
        if not is_geographic(self.crs):
            return shapes
        shapely = require("shapely", "The areas of cells")
        return shapely.transform(shapely.segmentize(shapes, _SEGMENT), self._flattened)

    def _flattened(self, points: Array) -> Array:
        latitude = points[..., 1] * self.crs.axis_info[0].unit_conversion_factor
        return np.stack([points[..., 0], np.sin(latitude.clip(-np.pi / 2, np.pi / 2))], axis=-1)

    @functools.cached_property
    def outlines(self) -> Any:
        """Shapely polygons in that plane, (cell,); None for a cell with no place."""
        shapely = require("shapely", "The areas of cells")
        found = np.full(len(self.corners), None)
        corners = self.corners[known := np.isfinite(self.corners).all(axis=(1, 2))]
        if not is_geographic(self.crs):
            found[known] = outlines.mended(shapely.polygons(corners))
            return found
        corners = _near_centres(corners, self.centres[known])
        x, y = corners[..., 0], corners[..., 1]
        meridians, parallels = np.diff(x) == 0, np.diff(y) == 0
        upright = (meridians | parallels).all(axis=1) & meridians.any(axis=1)
        shapes = shapely.polygons(self._flattened(corners))
        for cell in np.flatnonzero(~upright & (np.ptp(x, axis=1) > _POLAR)):
            ring = outlines.enclosed(_along_great_circles(corners[cell]))
            shapes[cell] = shapely.transform(ring, self._flattened)
        found[known] = outlines.mended(shapes)
        return found

    @functools.cached_property
    def shares(self) -> Array:
        """How much of its place is each cell's own, (cell,): a grid may repeat a meridian."""
        if not is_geographic(self.crs):
            return np.ones(len(self.centres))
        x, y = self.centres.round(_DIGITS).T
        places = (x % 360).round(_DIGITS) + 1j * y
        _, place, copies = np.unique(places, return_inverse=True, return_counts=True)
        return 1 / copies[place]

    @functools.cached_property
    def scale(self) -> Array:
        """The area on the ground of a square unit of the plane, (cell,), up to one factor."""
        if self.crs is None or not self.crs.is_projected:
            return np.ones(len(self.centres))
        scale = areal_scale(Locations(self.centres[:, 0], self.centres[:, 1], self.crs))
        return np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)

    @functools.cached_property
    def areas(self) -> Array:
        """Each row's area on the ground, (row,), up to a common factor."""
        plane = require("shapely", "The areas of cells").area(self.outlines)
        return (np.nan_to_num(plane) * self.shares * self.scale)[self.of_rows]


def from_bounds(x: Array, y: Array) -> Array:
    """Corners, (..., corner, 2), from CF's bounds: an axis's two ends, or each corner in turn."""
    if x.shape[-1] == 2:
        x, y = x[..., _ROUND[:, 0]], y[..., _ROUND[:, 1]]
    return np.stack([x, y], axis=-1)


def are_bounds_of(corners: Array, centres: Array, crs: Any) -> bool:
    """Whether bounds are those of these cells. A shifted or thinned grid keeps old ones.

    Most cells must hold their centres and, on a raster, share a corner with their neighbours.
    """
    geographic = is_geographic(crs)
    corners = _near_centres(corners, centres) if geographic else corners
    outside = (centres < corners.min(axis=-2)) | (centres > corners.max(axis=-2))
    faults = [outside.any(axis=-1)]
    middle = np.array(centres.shape[:-1]) // 2
    for line in (corners[middle[0]], corners[:, middle[1]]) if len(middle) == 2 else ():
        gaps = np.linalg.norm(line[1:, :, None] - line[:-1, None], axis=-1)
        sizes = np.linalg.norm(line[1:] - np.roll(line[1:], 1, axis=1), axis=-1)
        faults.append(gaps.min(axis=(1, 2)) > ON_STEP * sizes.max(axis=1))
    return all(fault.mean() <= 0.5 for fault in faults if fault.size)


def _near_centres(corners: Array, centres: Array) -> Array:
    """The corners, with each longitude within 180 degrees of its centre's."""
    turns = np.rint((corners[..., 0] - centres[..., :1]) / 360)
    return corners - turns[..., None] * [360, 0]


def transform_of(centres: Array, known: Array | None) -> Array | None:
    """As `GridMapping.transform`, if `centres`, (row, column, 2), are equally spaced.

    A `known` transform may be out of date, so it gives only the step across a single row or column.
    """
    rows, columns = centres.shape[:2]
    if known is None and min(rows, columns) == 1:
        return None
    steps = np.zeros((2, 2)) if known is None else known[1:].copy()
    for i, (last, count) in enumerate([(centres[0, -1], columns), (centres[-1, 0], rows)]):
        steps[i] = (last - centres[0, 0]) / (count - 1) if count > 1 else steps[i]
    if not np.isfinite(centres).all() or not np.linalg.det(steps):
        return None
    places = (centres - centres[0, 0]) @ np.linalg.inv(steps)
    if np.abs(places - np.indices((rows, columns))[::-1].transpose(1, 2, 0)).max() > ON_STEP:
        return None
    return np.vstack([centres[0, 0] - steps.sum(axis=0) / 2, steps])


def corners_around(centres: Array, known: Array | None, crs: Any) -> Array | None:
    """Corners, (row, column, 4, 2), halfway between `centres`, (row, column, 2); or None."""
    rows, columns = centres.shape[:2]
    if min(rows, columns) == 1:
        transform = transform_of(centres, known)
        return None if transform is None else centres[:, :, None] + (_ROUND - 0.5) @ transform[1:]
    geographic, (x, y) = is_geographic(crs), np.moveaxis(centres, -1, 0)
    if (x == x[:1]).all() and (y == y[:, :1]).all():
        across, up = Axis.of(in_one_piece(x[0]) if geographic else x[0]), Axis.of(y[:, 0])
        if across is None or up is None:
            return None
        return from_bounds(*np.broadcast_arrays(across.bounds()[None], up.bounds()[:, None]))
    # On the globe, vectors have no seam and no pole.
    padded = _extended(_extended(unit_vectors(centres) if geographic else centres).swapaxes(0, 1))
    padded = padded.swapaxes(0, 1)
    nodes = (padded[:-1, :-1] + padded[1:, :-1] + padded[:-1, 1:] + padded[1:, 1:]) / 4
    nodes = angles_of(nodes) if geographic else nodes
    return np.stack([nodes[j : j + rows, i : i + columns] for i, j in _ROUND], axis=2)


def _extended(points: Array) -> Array:
    """Extrapolate linearly by one point, at each end of the first axis and into any gap."""
    wide = np.pad(points, [(3, 3), (0, 0), (0, 0)], constant_values=np.nan)
    found = wide[2:-2]
    for guess in (2 * wide[3:-1] - wide[4:], 2 * wide[1:-3] - wide[:-4]):
        found = np.where(np.isnan(found), guess, found)
    return found


def _along_great_circles(corners: Array) -> Array:
    """A closed ring of points, (point, 2)."""
    start, shares = unit_vectors(corners), (np.arange(_POLAR_POINTS)[:, None] + 0.5) / _POLAR_POINTS
    points = angles_of(start[:, None] + shares * (np.roll(start, -1, axis=0) - start)[:, None])
    # A corner at the pole has no longitude of its own.
    rings = np.concatenate([corners[:, None], points], axis=1).reshape(-1, 2)
    rings = rings[np.abs(rings[:, 1]) < 90 - 10.0**-_DIGITS]
    return np.vstack([rings, rings[:1]])
