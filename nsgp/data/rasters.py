"""The adapter for xarray: a grid's axes and CRS, and the way back from rows to cells."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import Array
from nsgp.data.crs import LONGITUDE_LATITUDE, Locations, read_crs, unit_of
from nsgp.data.datasets import as_dataset, sizes_of
from nsgp.data.space import names_latitude, names_longitude
from nsgp.errors import DataWarning, warn
from nsgp.extras import require

_MAPPING = "spatial_ref"  # rioxarray's name for the variable that holds the CRS
_MAPPING_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
# CF's standard names, with a rotated pole's; and rioxarray's name for a rotated raster's axes.
_AXIS_MARKS = {
    "x": ("x", "projection_x_coordinate", "grid_longitude", "xc"),
    "y": ("y", "projection_y_coordinate", "grid_latitude", "yc"),
}
_KILOMETRES = ("km", "kilometre", "kilometres", "kilometer", "kilometers")


def _is_axis(variable: Any, name: Any, axis: str) -> bool:
    marks = (name, variable.attrs.get("axis"), variable.attrs.get("standard_name"))
    return any(str(mark).lower() in _AXIS_MARKS[axis] for mark in marks)


class Raster:
    """What is kept of an xarray grid: its coordinates, without its variables.

    Attributes:
        sizes: Of the dimensions, in the order in which the rows run through them.
    """

    def __init__(self, table: Any) -> None:
        dataset = as_dataset(table)
        self.sizes, variables = sizes_of(table), dataset.variables
        mappings = [name for name, x in variables.items() if _MAPPING_KEYS & set(x.attrs)]
        cited = [(x.attrs | x.encoding).get("grid_mapping") for x in dataset.data_vars.values()]
        self._cited = next((name for name in cited if name), None)
        chosen = [self._cited] if self._cited in mappings else mappings
        self._mapping = dict(variables[chosen[0]].attrs) if chosen else None
        self._dims = {name: x.dims for name, x in variables.items()}
        self._coords = dataset.coords.to_dataset().drop_vars(mappings, errors="ignore").copy()

    def _crs(self) -> Any:
        if self._mapping is None:
            return None
        if text := self._mapping.get("crs_wkt") or self._mapping.get("spatial_ref"):
            return read_crs(text)
        return require("pyproj", "A grid's CRS").CRS.from_cf(self._mapping)

    def _pair(self, first: Collection[Any], second: Collection[Any]) -> tuple[Any, Any] | None:
        # Dimensions come before other coordinates.
        found = [sorted(names, key=lambda x: x not in self.sizes) for names in (first, second)]
        return (found[0][0], found[1][0]) if all(found) else None

    def _degrees(self) -> tuple[Any, Any] | None:
        names = list(self._coords.coords)
        return self._pair([*filter(names_longitude, names)], [*filter(names_latitude, names)])

    def _plane(self) -> tuple[Any, Any] | None:
        coords = self._coords.coords
        return self._pair(*([k for k in coords if _is_axis(coords[k], k, x)] for x in "xy"))

    def _in_degrees(self) -> bool:
        # Without a CRS, only longitude and latitude say where a cell is.
        return self._degrees() is not None and not (self._mapping and self._plane())

    def axes(self) -> tuple[Any, Any] | None:
        """The names of the coordinates that run east and north, if they can be told."""
        return self._degrees() if self._in_degrees() else self._plane()

    def along(self, name: Any) -> Array:
        """A coordinate's value in each row."""
        return self._coords[name].variable.set_dims(self.sizes).to_numpy().ravel()

    def layers(self, axes: Collection[Any]) -> pd.DataFrame:
        """Each row's value on the dimensions that `axes` do not run along."""
        spatial = {dim for name in axes for dim in self._dims.get(name, ())}
        layers = pd.DataFrame(index=pd.RangeIndex(math.prod(self.sizes.values())))
        for i, name in enumerate(self.sizes):
            if name not in spatial:
                places = np.unravel_index(layers.index, tuple(self.sizes.values()))[i]
                layers[name] = (
                    self._coords.get_index(name)[places] if name in self._coords else places
                )
        return layers

    def locations(self, assumed: Any) -> Locations | None:
        """The cells' centres. `assumed` is their CRS if neither they nor their names give one."""
        if (axes := self.axes()) is None:
            return None
        crs = self._crs() or assumed
        if self._in_degrees():
            if crs is None or not crs.is_geographic or crs.is_derived:
                crs = read_crs(LONGITUDE_LATITUDE)
        elif self._cited and self._mapping is None:
            warn(
                f"The grid has lost its CRS, the variable {self._cited!r}, so it is taken to be in "
                "any that the model has. Open its file with xarray.open_dataset(path, "
                "decode_coords='all'), or give it one with grid.rio.write_crs(...)",
                DataWarning,
            )
        unit = str(self._coords[axes[0]].attrs.get("units")).lower()
        if unit in _KILOMETRES and crs is not None and unit_of(crs) != "km":
            raise ValueError(
                f"the grid's axes {list(axes)} are in km, but its CRS counts in {unit_of(crs)}. "
                "Convert them with assign_coords, and correct their attribute 'units'"
            )
        x, y = (self.along(name).astype(float) for name in axes)
        return Locations(x, y, crs)

    def dataset(self, columns: Mapping[str, Array], axes: tuple[Any, ...], crs: Any) -> Any:
        """A Dataset on this grid, from a value for each row."""
        shape = tuple(self.sizes.values())
        variables = {name: (tuple(self.sizes), x.reshape(shape)) for name, x in columns.items()}
        axes = axes if all(name in self._coords for name in axes) else ()
        transform = (self._mapping or {}).get("GeoTransform")
        return georeferenced(self._coords.assign(variables), axes, crs if axes else None, transform)


def in_utc(dataset: Any) -> Any:
    """With its dates in UTC and without their zone, which NetCDF cannot hold."""
    for name, times in dataset.coords.items():
        if isinstance(times.dtype, pd.DatetimeTZDtype) and times.ndim:
            utc = pd.DatetimeIndex(times.variable.data).tz_convert(None)
            dataset = dataset.assign_coords({name: (times.dims, utc)})
        elif getattr(date := times.to_numpy()[()], "tzinfo", None):
            dataset = dataset.assign_coords({name: date.tz_convert(None)})
    return dataset


def georeferenced(dataset: Any, axes: tuple[Any, ...], crs: Any, transform: Any = None) -> Any:
    """The Dataset as GDAL and rioxarray read one: marked with its axes and CRS, and y, x last.

    GDAL's `transform`, as text, gives the cells' size where one row or column cannot.
    """
    dataset = dataset.copy()
    for name, axis in zip(axes, "XY", strict=False):
        dataset[name].attrs["axis"] = axis
    for variable in dataset.variables.values():  # `as_dataset` dropped the bounds
        for notes in (variable.attrs, variable.encoding):
            notes.pop("bounds", None)
    for variable in dataset.data_vars.values():
        if variable.dtype.kind == "f":  # so that a GeoTIFF marks its masked cells
            variable.encoding["_FillValue"] = np.nan
    gridded = len(axes) == 2 and all(name in dataset.dims for name in axes)
    if gridded:
        dataset = dataset.transpose(..., *axes[::-1])
    if crs is None:
        return dataset
    require("rioxarray", "A grid with a CRS")
    dataset = dataset.rio.write_crs(crs, grid_mapping_name=_MAPPING)
    if transform and gridded and min(dataset.sizes[name] for name in axes) == 1:
        dataset[_MAPPING].attrs["GeoTransform"] = transform
    return dataset.rio.set_spatial_dims(*axes).rio.write_coordinate_system() if gridded else dataset
