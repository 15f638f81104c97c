"""An xarray grid as a table, with a row for each cell."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import Array

INSIDE = "inside"


def is_raster(table: Any) -> bool:
    return hasattr(table, "dims") and hasattr(table, "to_dataframe")


def as_dataset(table: Any) -> Any:
    """A Dataset without the bounds of its cells, whose extra dimension would repeat each row."""
    if hasattr(table, "to_dataset"):
        name = "value" if table.name is None else table.name
        return (
            table.to_dataset(name=name) if name not in table.coords else table.coords.to_dataset()
        )
    bounds = [(x.attrs | x.encoding).get("bounds") for x in table.variables.values()]
    return table.drop_vars([name for name in bounds if name], errors="ignore")


def cells_of(table: Any) -> pd.DataFrame:
    """A row for each cell, running through the dimensions in the order of `sizes_of`."""
    return as_dataset(table).to_dataframe(list(sizes_of(table)))


def sizes_of(table: Any) -> dict[Any, int]:
    kept = as_dataset(table).sizes
    return {name: size for name, size in table.sizes.items() if name in kept}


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
