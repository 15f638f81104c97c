"""Reading a family's columns from a table."""

import numbers

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data import flags
from nsgp.data.columns import column_names, get_column, read_numbers
from nsgp.families.base import Family

PREFIX = "family."
CATEGORIES = (PREFIX + "failure", PREFIX + "success")  # keys of a model's memory
_ROUNDING, _ROUNDING_LIMITS = 1e-6, (1e-12, 0.01)  # of a count, which allows for single precision


def as_counts(values: Array) -> Array:
    """With those made whole that are so but for rounding, as is a proportion times its trials."""
    whole = np.rint(values) + 0.0  # without a negative zero
    with np.errstate(invalid="ignore"):
        close = np.abs(values - whole) <= np.clip(_ROUNDING * whole, *_ROUNDING_LIMITS)
    return np.where(close, whole, values)


def read_column(family: Family, key: str, frame: pd.DataFrame) -> Array:
    name = family.columns()[key]
    if isinstance(name, numbers.Real) and name not in column_names(frame):
        remedy = "is true in the rows that it applies to" if key in family.flags else "holds it"
        raise ValueError(
            f"{type(family).__name__}'s {key} takes the name of a column, and the table has none "
            f"called {name!r}. If that is a value, add a column that {remedy}"
        )
    column = get_column(frame, name)
    if key in family.flags:
        return flags.read_flags(column)
    return as_counts(read_numbers(column)) if key in family.count_keys else read_numbers(column)
