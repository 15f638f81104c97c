"""The adapter for xarray: where a grid's cells are, and the way back from rows to cells."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.common.extras import require
from nsgp.data import axes, cells
from nsgp.data.cf_output import centres_of, georeferenced, row_and_column
from nsgp.data.crs import LONGITUDE_LATITUDE, Locations, is_geographic, read_crs
from nsgp.data.datasets import as_dataset, bounds_in, decoded, sizes_of, to_dataset
from nsgp.data.grid_mappings import GridMapping, mapping_names, scale_of
from nsgp.errors import DataWarning, warn


def _with_transformed_axes(dataset: Any) -> Any:
    """Add any coordinates that only the transform gives, under rioxarray's names for them."""
    transform = GridMapping.of(dataset, "xy").transform
    if transform is None or not {"x", "y"} <= set(dataset.dims):
        return dataset
    turned = transform[1, 1] or transform[2, 0]
    # Coordinates come first, since a transform outlasts a selection. But for a quarter turn,
    # rioxarray gives every column the same x.
    degenerate = turned and "x" in dataset.coords and dataset.x.min() == dataset.x.max()
    if any(axes.candidates(dataset)) and not degenerate:
        return dataset
    rows, columns = np.indices((dataset.sizes["y"], dataset.sizes["x"]))[..., None] + 0.5
    x, y = np.moveaxis(transform[0] + columns * transform[1] + rows * transform[2], -1, 0)
    coords = {"xc": (("y", "x"), x), "yc": (("y", "x"), y)} if turned else {"x": x[0], "y": y[:, 0]}
    return dataset.drop_vars(["x", "y"], errors="ignore").assign_coords(coords)


def _choose_axes(dataset: Any) -> tuple[axes.Pair | None, bool]:
    """The axes, and whether they are true longitude and latitude."""
    degrees, plane = (next(iter(pairs), None) for pairs in axes.candidates(dataset))
    if degrees is None or plane is None:
        return degrees or plane, degrees is not None
    try:
        crs = GridMapping.of(dataset, plane).crs()
    except ValueError:
        crs = None
    # Without a projection or a rotated pole, only longitude and latitude say where a cell is.
    rotated = is_geographic(crs) and crs.is_derived
    projected = crs is not None and not crs.is_geographic and plane != degrees
    return (plane, False) if rotated or projected else (degrees, True)


def _notice_disorder(name: Any, axis: pd.Index) -> None:
    if not (axis.is_monotonic_increasing or axis.is_monotonic_decreasing):
        warn(
            f"The grid's axis {name!r} is not in order, so GDAL would misplace this map in a file. "
            f"Use .sortby({name!r}) first; across the antimeridian, make the longitudes 0 to 360",
            DataWarning,
        )


class Raster:
    """What is kept of an xarray grid: its coordinates, without its variables.

    Attributes:
        sizes: Of the dimensions, in the order in which the rows run through them.
        axes: The names of the coordinates that run east and north, if they can be told.
    """

    def __init__(self, table: Any) -> None:
        dataset = _with_transformed_axes(axes.without_repeats(as_dataset(table)))
        self.sizes = sizes_of(table)
        self.axes, self._in_degrees = _choose_axes(dataset)
        self._mapping = GridMapping.of(dataset, self.axes or ())
        self._dims = {name: x.dims for name, x in dataset.variables.items()}
        coords = dataset.set_coords(self.axes or []).coords.to_dataset()
        for name in self.axes or ():  # a satellite's axes may be packed as whole numbers
            if (plain := decoded(axis := coords[name])) is not axis:
                coords = coords.assign_coords({name: plain.variable})
        self._bounds = bounds_in(to_dataset(table), self._dims)
        self._coords = coords.drop_vars(mapping_names(coords)).copy().load()

    def layers(self, place: Collection[Any]) -> pd.DataFrame:
        """Each row's value on the dimensions that the variables `place` do not run along."""
        spatial = {dim for name in place for dim in self._dims.get(name, (name,))}
        layers = pd.DataFrame(index=pd.RangeIndex(math.prod(self.sizes.values())))
        for i, name in enumerate(self.sizes):
            if name not in spatial:
                places = np.unravel_index(layers.index, tuple(self.sizes.values()))[i]
                layers[name] = (
                    self._coords.get_index(name)[places] if name in self._coords else places
                )
        return layers

    @functools.cached_property
    def crs(self) -> Any:
        """The CRS of the `axes`, or None. Longitude and latitude are in WGS 84 by default."""
        if not self._in_degrees:
            return self._mapping.crs(self._units(self.axes[0])) if self.axes else None
        try:
            crs = self._mapping.crs()
        except ValueError:  # it is another pair's, and these need none
            crs = None
        true = is_geographic(crs) and not crs.is_derived
        return crs if true else read_crs(LONGITUDE_LATITUDE)

    def _units(self, name: Any) -> Any:
        return self._coords[name].attrs.get("units")

    def _scales(self, crs: Any) -> list[float]:
        return [scale_of(name, self._units(name), crs) for name in self.axes or ()]

    def locations(self, assumed: Any) -> Locations | None:
        """The rows' centres, in the unit of the grid's CRS, or of `assumed` if it has none."""
        if self.axes is None:
            return None
        if self.crs is None and self._mapping.lost:
            warn(
                f"The grid has lost its CRS, the variable {self._mapping.lost!r}, so it is taken "
                "to be in any that the model has. Open its file with xarray.open_dataset(path, "
                "decode_coords='all'), or give it one with grid.rio.write_crs(...)",
                DataWarning,
            )
        crs = self.crs or assumed
        points = self._centres(self.sizes, crs).reshape(-1, 2)
        return Locations(points[:, 0], points[:, 1], crs)

    def _centres(self, dims: Collection[Any], crs: Any) -> Array:
        """The axes' values in the unit of `crs`, spread over some dimensions: (*dims, 2)."""
        sizes = {dim: self.sizes[dim] for dim in dims}
        return centres_of(self._coords, self.axes or (), sizes) * self._scales(crs)

    def cells(self, assumed: Any) -> cells.Cells | None:
        """The rows' cells, unless they are only a list of sites. `assumed` is as in `locations`."""
        if self.axes is None:
            return None
        crs, dims = self.crs or assumed, row_and_column(self._coords, self.axes)
        centres = self._centres(dims, crs)
        corners = self._given_corners(dims, crs)
        if corners is None or not cells.are_bounds_of(corners, centres, crs):
            corners = self._inferred_corners(centres, crs)
        if corners is None:
            return None
        numbers = np.arange(math.prod(centres.shape[:-1])).reshape(centres.shape[:-1])
        rows = require("xarray", "A grid").Variable(dims, numbers).set_dims(self.sizes)
        flat = corners.reshape(numbers.size, -1, 2)
        return cells.Cells(centres.reshape(-1, 2), flat, crs, rows.to_numpy().ravel())

    def _given_corners(self, dims: Collection[Any], crs: Any) -> Array | None:
        ends = [self._bounds[name] for name in self.axes or () if name in self._bounds]
        if len(ends) < 2 or ends[0].shape[-1] != ends[1].shape[-1]:
            return None
        sizes = {dim: self.sizes[dim] for dim in dims}
        spread = (x.set_dims(sizes | {x.dims[-1]: x.shape[-1]}).to_numpy() for x in ends)
        return cells.from_bounds(*spread) * self._scales(crs)

    def _inferred_corners(self, centres: Array, crs: Any) -> Array | None:
        east, north = (self._dims[name] for name in self.axes or ())
        if centres.ndim > 3 or (len(east) == 1 and east == north):
            return None
        # A row or a column that was selected has lost its dimension.
        lost = [i for i, dims in enumerate((north, east)) if not dims]
        known = self._mapping.transform
        known = None if known is None else known * self._scales(crs)
        return cells.corners_around(np.expand_dims(centres, lost), known, crs)

    def dataset(self, columns: Mapping[str, Array], place: tuple[Any, ...], crs: Any) -> Any:
        """A Dataset on this grid, from a value for each row. The variables `place` are in `crs`."""
        shape = tuple(self.sizes.values())
        variables = {name: (tuple(self.sizes), x.reshape(shape)) for name, x in columns.items()}
        dataset = self._coords.assign(variables)
        if not all(name in self._coords for name in place):
            place, crs = (), None
        for name in (name for name in place if name in self.sizes):
            _notice_disorder(name, dataset.get_index(name))
        scale = self._scales(crs)[0] if place == self.axes else 1.0
        return georeferenced(dataset, place, crs, self._mapping.transform, scale)
