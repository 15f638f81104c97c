"""Dates and durations, which count as days in a model and stay what they are in its results."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from nsgp.arguments import Array, list_rows

_SECONDS = 86_400  # in a day
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_OBJECTS = ("date", "datetime", "datetime64", "timedelta", "timedelta64")


def as_times(column: pd.Series) -> pd.Series | None:
    """Return the column with one of pandas's own dtypes for time, or None if it holds no times."""
    dtype = column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(dtype, pd.CategoricalDtype):
        levels = as_times(dtype.categories.to_series(name=column.name))
        if levels is None:
            return None
        values = levels.array.take(column.cat.codes.to_numpy(), allow_fill=True)
        return pd.Series(values, column.index, name=column.name)
    if dtype.kind in "Mm" and isinstance(dtype, np.dtype | pd.DatetimeTZDtype):
        return column
    if dtype.kind in "Mm" or (dtype.kind == "O" and types.infer_dtype(column) in _OBJECTS):
        return _from_objects(column)
    return None


def _from_objects(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column.astype(object))
    times: Any
    if column.dtype.kind == "m" or isinstance(next(iter(values), 0), datetime.timedelta):
        times = pd.to_timedelta(values)
    else:
        stamps = [pd.Timestamp(value) for value in values]
        naive = np.array([stamp.tz is None for stamp in stamps], bool)
        if naive.any() and not naive.all():
            rows = list_rows(np.append(naive, False)[codes], column.index)
            raise ValueError(
                f"column {column.name!r} mixes dates with and without a time zone ({rows} lack "
                "one). Give those theirs, with tz_localize"
            )
        times = pd.DatetimeIndex(np.array([stamp.to_datetime64() for stamp in stamps], "M8[us]"))
        if not naive.all():
            zones = {str(stamp.tz) for stamp in stamps}
            times = times.tz_localize("UTC").tz_convert(stamps[0].tz if len(zones) == 1 else "UTC")
    return pd.Series(times.array.take(codes, allow_fill=True), column.index, name=column.name)


def zone_of(dtype: Any) -> datetime.tzinfo | None:
    return getattr(dtype, "tz", None)


def to_days(times: pd.Series) -> Array:
    """Days, for dates since 1970 in UTC, and NaN where missing. Naive dates are taken as UTC."""
    # From the ticks, since pandas would subtract in nanoseconds, which end in 2262.
    days = pd.Index(times).asi8 / _TICKS[times.dt.unit] / _SECONDS
    return np.where(times.isna(), np.nan, days)


def from_days(days: Array, dtype: Any) -> Any:
    """The inverse of `to_days`, to the millisecond, in the zone of `dtype`."""
    times = pd.Index(np.rint(days * _SECONDS * 1000).astype(f"{dtype.kind}8[ms]"))
    zone = zone_of(dtype)
    return (times if zone is None else times.tz_localize("UTC").tz_convert(zone)).array
