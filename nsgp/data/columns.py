"""Reading a table's columns as numbers or as categories, without guessing."""

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from nsgp.common.arguments import Array, suggest
from nsgp.data import datasets, dates, text, vectors
from nsgp.errors import DataWarning, MissingColumn, warn


def as_frame(table: Any) -> pd.DataFrame:
    """A mapping, a record array, an Arrow table, an xarray or a GeoSeries as a DataFrame."""
    if isinstance(table, pd.DataFrame):
        return table
    if datasets.is_raster(table):
        return datasets.cells_of(table)
    if vectors.geometry_of(table) is not None:
        return table.to_frame("geometry")
    if hasattr(table, "to_pandas"):
        return as_frame(table.to_pandas())
    if getattr(getattr(table, "dtype", None), "names", None):
        table = {name: table[name] for name in table.dtype.names}
    if not isinstance(table, Mapping):
        raise TypeError(
            f"the table must be a DataFrame or a mapping of columns, not {type(table).__name__}"
        )
    columns = {name: values for name, values in table.items() if np.ndim(values) > 0}
    shapes = {name: np.shape(values) for name, values in columns.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"the columns must be vectors of one length, but have shapes {shapes}")
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError("the columns are Series with different indexes; join them in a DataFrame")
    return pd.DataFrame(dict(table) if columns else {name: [x] for name, x in table.items()})


def column_names(frame: pd.DataFrame) -> set[Any]:
    return {*frame.columns, *frame.index.names} - {None}


def get_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column, or else the level of the index with that name."""
    if name not in frame.columns:
        if name is not None and name in frame.index.names:
            level = frame.index.get_level_values(frame.index.names.index(name))
            return pd.Series(level, frame.index, name=name)
        known = [*frame.columns, *(level for level in frame.index.names if level is not None)]
        error = MissingColumn(f"the table has no column {name!r}. {suggest(name, known)}")
        error.column = name
        raise error
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(
            f"the table has {column.shape[1]} columns named {name!r}; rename or drop all but one"
        )
    return column


def with_column(frame: pd.DataFrame, name: Any, values: Any) -> pd.DataFrame:
    """Like `DataFrame.assign`, but the name need not be text, and no other column is copied."""
    frame = frame.copy(deep=False)
    frame[name] = values
    return frame


def is_labelled(table: Any) -> bool:
    """Whether a table's rows have labels of their own, rather than those that `as_frame` gives."""
    if isinstance(table, Mapping) and not hasattr(table, "dims"):
        return any(isinstance(values, pd.Series) for values in table.values())
    return isinstance(table, pd.DataFrame | pd.Series) or hasattr(table, "dims")


def _counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def align(values: Any, index: pd.Index, name: str, labelled: bool = True) -> Any:
    """Return a Series or an xarray as a Series in the order of `index`, and anything else as it is.

    If the labels cannot be matched, or `index` is not the caller's, rows are paired by position.
    """
    if hasattr(values, "dims") and hasattr(values, "to_series") and values.ndim:
        values = datasets.decoded(values).to_series()
    if not isinstance(values, pd.Series):
        return values
    if index.nlevels > 1 and sorted(map(str, values.index.names)) == sorted(
        {*map(str, index.names)}
    ):
        values = values.reorder_levels(list(index.names))
    if values.index.equals(index):
        return values
    same_length = len(values) == len(index)
    # The labels 0, 1, ... of a renumbered table do not point into a longer Series.
    usable = labelled and (index.is_unique if same_length else not _counts_rows(index))
    if usable and values.index.is_unique and values.index.nlevels == index.nlevels:
        rows = values.index.get_indexer(index)
        if (rows >= 0).all():
            if same_length and (_counts_rows(index) or _counts_rows(values.index)):
                warn(
                    f"The rows of {name} are reordered to match the table's index. If one of them "
                    f"was renumbered 0, 1, ... and their order is right, pass {name}.to_numpy().",
                    DataWarning,
                )
            return values.iloc[rows]
    if not same_length:
        raise ValueError(
            f"{name} has {len(values):,} rows rather than {len(index):,}, and its index does not "
            "say which belongs to each row of the table. Give one for each, with the table's index"
        )
    warn(
        f"The index of {name} does not match the table's label for label, so rows are paired by "
        f"position. If that is right, pass {name}.to_numpy(); if not, give both one unique index.",
        DataWarning,
    )
    return values.set_axis(index)


def read_times(column: pd.Series) -> pd.Series | None:
    """Return dates or durations in one of pandas's dtypes for them, and otherwise None."""
    times = dates.as_times(column)
    if times is not None or column.dtype.kind not in "OU":
        return times
    parsed = text.parse_dates(column)
    return None if parsed is None else dates.as_times(parsed)


def read_numbers(column: pd.Series) -> Array:
    """Return a fresh array of doubles, NaN where missing. Dates and durations become days."""
    if column.dtype.kind == "c":
        raise ValueError(
            f"column {column.name!r} holds complex numbers; take their real part or modulus"
        )
    if column.dtype.kind in "biuf" or types.infer_dtype(column) == "boolean":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    times = read_times(column)
    return text.parse_numbers(column) if times is None else dates.to_days(times)


def as_label(value: Any) -> str | None:
    """Return a category as trimmed text. Whole numbers read alike in every dtype."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value)).strip() or None


def read_labels(column: pd.Series) -> Array:
    """Return each row's category, None where missing."""
    codes, values = pd.factorize(column.astype(object))
    return np.array([*map(as_label, values), None], dtype=object)[codes]


def levels_of(column: pd.Series, declared: bool) -> list[str] | None:
    """The levels of a categorical column, or None for a numeric one.

    Text is categorical if `declared` so, or if most of its distinct values are not numbers.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories().cat.categories
        return [label for label in dict.fromkeys(read_labels(used.to_series())) if label]
    if column.dtype.kind in "biufcMm" or types.infer_dtype(column) in ("boolean", "date"):
        return None
    # Periods, such as quarters, are as often meant as categories as they are as times.
    timed = column.dtype == object and dates.as_times(column) is not None
    if not declared and (timed or text.mostly_numbers(column)):
        return None
    levels = sorted(set(read_labels(column)) - {None})
    text.notice_lookalikes(column.name, levels)
    if not declared:
        text.notice_resemblance(column, levels)
    return levels
