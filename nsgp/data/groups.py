"""The columns that could group a table's rows, which a model keeps although it reads none."""

from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from nsgp.common.arguments import Array
from nsgp.data.columns import column_names, get_column

_LABELS = ("string", "bytes", "integer", "boolean", "date", "datetime")


def grouping_columns(frame: pd.DataFrame, rows: Array, used: Container[Any]) -> dict[Any, Any]:
    """Compact copies, at some `rows`, of those not `used` that hold labels and not measurements."""
    found, repeated = {}, set(frame.columns[frame.columns.duplicated()])
    for name in (name for name in column_names(frame) - repeated if name not in used):
        if _holds_labels(column := get_column(frame, name)):
            found[name] = pd.Categorical.from_codes(*pd.factorize(column.array[rows]))
    return found


def _holds_labels(column: pd.Series) -> bool:
    if column.dtype.kind == "f":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        return bool(np.array_equal(numbers, np.rint(numbers), equal_nan=True))
    typed = isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype)
    return typed or column.dtype.kind in "biuMm" or types.infer_dtype(column) in _LABELS
