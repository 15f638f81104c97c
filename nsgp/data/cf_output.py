"""Marking a Dataset as the CF conventions ask, so that GDAL and rioxarray put it in its place."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.common.extras import require
from nsgp.data import dates
from nsgp.data.cells import transform_of
from nsgp.data.crs import read_crs

_CONVENTIONS = "CF-1.11"
_BOUNDS = ("bounds", "climatology")
_MAPPING = "spatial_ref"  # rioxarray's name for the variable that holds the CRS


def georeferenced(
    dataset: Any,
    axes: tuple[Any, ...],
    crs: Any,
    known: Array | None = None,
    scale: float = 1.0,
) -> Any:
    """A copy with its axes, its CRS and its transform marked, and with y and x last.

    Args:
        dataset: Its data variables are the maps.
        axes: The coordinates that run east and north, if there are such.
        crs: Theirs, or None.
        known: An earlier transform, for the size of the cells of a single row or column.
        scale: One unit of the axes, in that of the CRS.
    """
    dataset = dataset.copy().assign_attrs(Conventions=_CONVENTIONS)
    for name, variable in dataset.variables.items():
        # Bounds are left out, since their extra dimension would keep the maps from a GeoTIFF.
        for notes, key in itertools.product((variable.attrs, variable.encoding), _BOUNDS):
            notes.pop(key, None)
        # GeoTIFF needs a no-data value for masked cells, and CF forbids one for an axis.
        if name in dataset.data_vars and variable.dtype.kind == "f":
            variable.encoding["_FillValue"] = np.nan
        elif name in dataset.dims or (variable.dtype.kind == "f" and variable.notnull().all()):
            variable.encoding["_FillValue"] = None
            variable.encoding.pop("missing_value", None)
            for key in ("_FillValue", "missing_value") if name in dataset.dims else ():
                variable.attrs.pop(key, None)
    if len(axes) != 2:
        return dataset
    for name, attrs in zip(axes, _labels(crs, scale), strict=True):
        own = dataset[name].attrs
        own |= attrs
        # GDAL takes an X axis that is not in "m" for a longitude, and may move it by 360.
        if name not in dataset.dims or (crs and crs.is_projected and own["units"] != "m"):
            del own["axis"]
    if crs is not None:
        dataset = _with_crs(dataset, crs, scale)
    if len(dims := row_and_column(dataset, axes)) != 2:
        return dataset
    dataset, sizes = dataset.transpose(..., *dims), {dim: dataset.sizes[dim] for dim in dims}
    # GDAL believes a transform before the coordinates, even once the map has been cropped. So only
    # a raster that is rotated, or has a single row or column, gets one.
    if (1 in sizes.values()) if axes[0] in dims else dims == ("y", "x"):
        transform = transform_of(centres_of(dataset, axes, sizes), known)
        return dataset if transform is None else with_transform(dataset, transform)
    return dataset


def centres_of(dataset: Any, axes: tuple[Any, ...], sizes: dict[Any, int]) -> Array:
    """The values of the two axes, spread over dimensions of these sizes: (*sizes, 2)."""
    spread = [dataset[name].variable.set_dims(sizes).to_numpy() for name in axes]
    return np.stack(spread, axis=-1).astype(float)


def with_transform(dataset: Any, transform: Array) -> Any:
    """A copy with GDAL's transform, from one in the form of `GridMapping.transform`."""
    attrs = dataset[_MAPPING].attrs if _MAPPING in dataset.coords else {}
    text = " ".join(map(repr, transform.T.ravel().tolist()))
    return dataset.assign_coords({_MAPPING: ((), 0, attrs | {"GeoTransform": text})})


def row_and_column(dataset: Any, axes: tuple[Any, ...]) -> tuple[Any, ...]:
    """The dimensions that the axes run along. A raster has two, in this order."""
    dims = tuple(dict.fromkeys((*dataset[axes[1]].dims, *dataset[axes[0]].dims)))
    return ("y", "x") if {*dims} == {"x", "y"} else dims


def _labels(crs: Any, scale: float) -> list[dict[str, str]]:
    """The attributes of the two axes. Those in a unit of their own keep it."""
    if crs is None or not (crs.is_geographic or crs.is_projected):
        return [{"axis": "X"}, {"axis": "Y"}]
    if crs.is_projected:
        metres = crs.axis_info[0].unit_conversion_factor
        names = ["projection_x_coordinate", "projection_y_coordinate"]
        units = 2 * ["m" if metres == 1 else f"{metres} metre"]
    elif crs.is_derived:
        names, units = ["grid_longitude", "grid_latitude"], 2 * ["degrees"]
    else:
        names, units = ["longitude", "latitude"], ["degrees_east", "degrees_north"]
    return [
        {"axis": axis, "standard_name": name} | ({"units": unit} if scale == 1 else {})
        for axis, name, unit in zip("XY", names, units, strict=True)
    ]


def _with_crs(dataset: Any, crs: Any, scale: float) -> Any:
    require("rioxarray", "A grid with a CRS")
    dataset = dataset.rio.write_crs(crs, grid_mapping_name=_MAPPING)
    attrs = dataset[_MAPPING].attrs
    if scale != 1 and crs.is_projected:
        # rioxarray takes coordinates to be in the CRS's unit, and CF a false origin in theirs.
        metres = scale * crs.axis_info[0].unit_conversion_factor
        attrs["crs_wkt"] = attrs["spatial_ref"] = _in_unit(crs, metres).to_wkt()
        attrs |= {x: attrs[x] / scale for x in ("false_easting", "false_northing") if x in attrs}
    for variable in dataset.data_vars.values():
        variable.encoding["grid_mapping"] = _MAPPING
    return dataset.copy()  # without the accessor, which remembers the CRS that it wrote


def _in_unit(crs: Any, metres: float) -> Any:
    """The same projection, with coordinates in a unit of that length."""
    whole = crs.to_json_dict()
    projected = whole.get("components", [whole])[0]  # without any vertical CRS
    projected = projected.get("source_crs", projected)
    projected.pop("id", None)
    name = "kilometre" if metres == 1000 else f"{metres:.10g} metre"
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return read_crs(whole)


def storable(dataset: Any) -> Any:
    """Convert the coordinates to types that NetCDF has. Dates with a zone are given in UTC."""
    for name, coordinate in dataset.coords.items():
        if coordinate.ndim > 1 or isinstance(dataset.indexes.get(name), pd.MultiIndex):
            continue
        values = coordinate.to_index() if coordinate.ndim else pd.Index([coordinate.values[()]])
        if (plain := _plain(values)) is not None:
            data = plain if coordinate.ndim else plain[0]
            dataset = dataset.assign_coords({name: (coordinate.dims, data, coordinate.attrs)})
    return dataset


def _plain(values: pd.Index) -> Array | None:
    """The values as NumPy's numbers, dates or text, or None if they need no change."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return None
    items = np.asarray(values.astype(object))
    if len(items) and hasattr(items[0], "calendar"):
        return None
    column = pd.Series(items).mask(pd.isna(items), np.nan).infer_objects()
    if (times := dates.as_times(column)) is not None:
        return (times.dt.tz_convert(None) if dates.zone_of(times.dtype) else times).to_numpy()
    if column.dtype.kind in "biuf":
        return column.to_numpy()
    return np.where(pd.isna(items), "", np.array([*map(str, items)], object))
