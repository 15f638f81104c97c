"""An xarray grid as a table, with a row for each cell."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.common.extras import require
from nsgp.errors import DataWarning, warn

INSIDE = "inside"
# rioxarray's `clip` fills with a variable's no-data value, and without one it would fill with True.
MASK_ATTRS = {"long_name": "whether the cell is predicted", "fill_value": 0}
_CF_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_OTHER_NO_DATA = ("fill_value", "nodata", "nodatavals")
_VALID = ("valid_range", "valid_min", "valid_max")
_MOST_CODES = 8  # distinct values that stand for no data


def is_raster(table: Any) -> bool:
    """Whether it is an xarray Dataset or DataArray."""
    return hasattr(table, "dims") and hasattr(table, "to_dataframe")


def is_grid(table: Any) -> bool:
    """Whether it is a raster of cells, whose gaps are a mask, rather than a list of sites."""
    if not is_raster(table):
        return False
    return len(table.sizes) > 1 or from_mask(as_dataset(table).variables.get(INSIDE))


def from_mask(variable: Any) -> bool:
    """Whether it is the mask of `nsgp.grid`, or was computed from it and kept its attributes."""
    return variable is not None and variable.attrs.get("long_name") == MASK_ATTRS["long_name"]


def decoded(array: Any, valid_range: bool = True) -> Any:
    """A DataArray's real values: unpacked, and NaN where CF or rioxarray say that it has none."""
    keys = {*_CF_PACKING, *_OTHER_NO_DATA, *_VALID} & set(array.attrs)
    if not keys or array.dtype.kind not in "iuf":
        return array
    xarray = require("xarray", "A grid")
    notes = {key: array.attrs[key] for key in keys}
    if from_mask(array):  # a covariate's zeros are values
        notes.pop("fill_value", None)
    packing = {key: notes[key] for key in _CF_PACKING if key in notes}
    if "_FillValue" not in notes and notes.keys() & _OTHER_NO_DATA:
        require("rioxarray", "A raster's no-data value")
        code = xarray.DataArray(np.empty(0, array.dtype), attrs=notes).rio.nodata
        packing |= {} if code is None else {"_FillValue": code}
    bare = xarray.Dataset({"value": (array.dims, array.data, packing)})
    values = xarray.decode_cf(bare)["value"].to_numpy()
    # A longitude keeps its range when it is moved to the other convention.
    axis = array.name in array.coords or array.attrs.get("units") == "degrees_east"
    if valid_range and notes.keys() & _VALID and not axis:
        values = _within_valid_range(values, array)
    array = array.copy(data=values)
    array.attrs = {key: item for key, item in array.attrs.items() if key not in keys}
    return array


def _within_valid_range(values: Array, array: Any) -> Array:
    notes = array.encoding | array.attrs
    given = notes.get("valid_min", -np.inf), notes.get("valid_max", np.inf)
    given = notes.get("valid_range", given)
    if np.shape(given) != (2,) or np.asarray(given).dtype.kind not in "iuf":
        return values
    limits, stored = np.array(given, float), np.dtype(notes.get("dtype", array.dtype))
    if str(notes.get("_Unsigned")).lower() == "true":
        limits += 256.0**stored.itemsize * (np.isfinite(limits) & (limits < 0))
    # CF gives the limits as the values are stored, but some files give them unpacked, as floats.
    whole = all(np.asarray(notes[key]).dtype.kind in "iu" for key in _VALID if key in notes)
    if whole and stored.kind in "iu":
        # Half a step of slack covers the rounding of the unpacked values.
        limits += [-0.5, 0.5]
        limits = np.sort(limits * notes.get("scale_factor", 1) + notes.get("add_offset", 0))
    low, high = limits.astype(values.dtype if values.dtype.kind == "f" else float)
    invalid = (values < low) | (values > high)
    # Arithmetic keeps attributes that no longer hold. Only a few codes can then be told from data.
    computed = array.dtype.kind == "f" and "dtype" not in array.encoding
    many = computed and len(np.unique(values[invalid])) > _MOST_CODES
    stale = many or (array.dtype.kind == "f" and (invalid | np.isnan(values)).all())
    return values if stale else np.where(invalid, np.nan, values)


def notice_valid_ranges(table: Any, names: Collection[Any]) -> None:
    """Warn of the floats that a valid range masks, since it may have outlasted some arithmetic."""
    dataset = as_dataset(table) if is_raster(table) else {}
    for name in (name for name in names if name in dataset and dataset[name].dtype.kind == "f"):
        if not (keys := [key for key in _VALID if key in dataset[name].attrs]):
            continue
        if count := int(decoded(dataset[name], False).count() - decoded(dataset[name]).count()):
            warn(
                f"{count:,} values of {name!r} lie beyond its {' and '.join(keys)}, and count as "
                "missing. If it was computed from another variable, remove that from its attrs",
                DataWarning,
            )


def to_dataset(table: Any) -> Any:
    """A Dataset as it is, or a DataArray as the one variable of a Dataset."""
    if not hasattr(table, "to_dataset"):
        return table
    name = "value" if table.name is None else table.name
    return table.coords.to_dataset() if name in table.coords else table.to_dataset(name=name)


def _bounds_names(dataset: Any) -> dict[Any, Any]:
    notes = {name: x.encoding | x.attrs for name, x in dataset.variables.items()}
    cited = {name: x.get("bounds", x.get("climatology")) for name, x in notes.items()}
    return {name: x for name, x in cited.items() if isinstance(x, str) and x in dataset.variables}


def _corner_dim(dataset: Any, name: Any, bounds: Any) -> Any:
    """The dimension of the corners. Bounds from joined files also have that of the join."""
    extra = [dim for dim in dataset[bounds].dims if dim not in dataset[name].dims]
    return min(reversed(extra), key=lambda dim: dim in dataset.coords, default=None)


def bounds_in(dataset: Any, dims: Mapping[Any, tuple[Any, ...]]) -> dict[Any, Any]:
    """For each coordinate that has bounds, a Variable with its `dims` and then the corners."""
    found = {}
    for name, bounds in _bounds_names(dataset).items():
        kept = (*dims.get(name, ()), _corner_dim(dataset, name, bounds))
        if set(kept) <= set((variable := dataset[bounds].variable).dims):
            first = {dim: 0 for dim in variable.dims if dim not in kept}
            found[name] = variable.isel(first).transpose(*kept).compute()
    return found


def as_dataset(table: Any) -> Any:
    """A Dataset without the bounds of its cells, whose extra dimension would repeat each row."""
    dataset = to_dataset(table)
    bounds = _bounds_names(dataset)
    corners = [_corner_dim(dataset, *pair) for pair in bounds.items()]
    dataset = dataset.drop_vars([*bounds.values(), *corners], errors="ignore")
    return dataset if dataset.sizes else dataset.expand_dims("site")


def cells_of(table: Any) -> pd.DataFrame:
    """A row for each cell, running through the dimensions in the order of `sizes_of`."""
    dataset = as_dataset(table)
    names = [name for name in dataset.variables if name not in dataset.xindexes]
    dataset = dataset.assign({name: decoded(dataset[name]).variable for name in names})
    return dataset.to_dataframe(list(sizes_of(table)))


def sizes_of(table: Any) -> dict[Any, int]:
    kept = as_dataset(table).sizes
    return {name: kept[name] for name in (*table.sizes, *kept) if name in kept}


def wanted_cells(cells: pd.DataFrame) -> Array:
    """Which cells the grid's mask leaves. `Dataset.where` makes a mask 1 or NaN."""
    if INSIDE not in cells:
        return np.ones(len(cells), bool)
    if not (cells[INSIDE].isin([0, 1]) | cells[INSIDE].isna()).all():
        raise ValueError(
            f"a grid's variable {INSIDE!r} says which cells to predict, and must be True or False. "
            "If it is something else, rename it"
        )
    return (cells[INSIDE] == 1).to_numpy(copy=True)
