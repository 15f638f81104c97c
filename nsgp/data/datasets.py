"""An xarray grid as a table, with a row for each cell."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import Array
from nsgp.extras import require

INSIDE = "inside"
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def is_raster(table: Any) -> bool:
    """Whether it is an xarray Dataset or DataArray."""
    return hasattr(table, "dims") and hasattr(table, "to_dataframe")


def is_grid(table: Any) -> bool:
    """Whether it is a raster of cells, whose gaps are a mask, rather than a list of sites."""
    return is_raster(table) and len(table.sizes) > 1


def decoded(array: Any) -> Any:
    """A DataArray's real values. rioxarray leaves no-data codes and scales in the attributes."""
    if not (packing := _PACKING & set(array.attrs)) or array.dtype.kind not in "iuf":
        return array
    xarray = require("xarray", "A grid")
    bare = xarray.Dataset({"value": (array.dims, array.data, {x: array.attrs[x] for x in packing})})
    values = xarray.decode_cf(bare)["value"].to_numpy()
    array = array.copy(data=values)
    array.attrs = {key: item for key, item in array.attrs.items() if key not in packing}
    return array


def as_dataset(table: Any) -> Any:
    """A Dataset without the bounds of its cells, whose extra dimension would repeat each row."""
    if hasattr(table, "to_dataset"):
        name = "value" if table.name is None else table.name
        table = table.coords.to_dataset() if name in table.coords else table.to_dataset(name=name)
    bounds = [(x.attrs | x.encoding).get("bounds") for x in table.variables.values()]
    table = table.drop_vars([name for name in bounds if name], errors="ignore")
    return table if table.sizes else table.expand_dims("site")


def cells_of(table: Any) -> pd.DataFrame:
    """A row for each cell, running through the dimensions in the order of `sizes_of`."""
    dataset = as_dataset(table)
    dataset = dataset.assign({name: decoded(x).variable for name, x in dataset.data_vars.items()})
    return dataset.to_dataframe(list(sizes_of(table)))


def sizes_of(table: Any) -> dict[Any, int]:
    kept = as_dataset(table).sizes
    return {name: kept[name] for name in (*table.sizes, *kept) if name in kept}


def cells_of_response(table: Any, response: Any) -> Any:
    """A training Dataset with a row for each value of the response that is `inside`."""
    if not is_grid(table) or response not in getattr(table, "data_vars", ()):
        return table
    # Another variable's dimension would repeat each value, as if it had been measured again.
    table = table.drop_dims([name for name in table.sizes if name not in table[response].dims])
    if INSIDE in table.data_vars and table[INSIDE].dtype == bool and response != INSIDE:
        table = table.assign({response: decoded(table[response]).where(table[INSIDE])})
    return table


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
