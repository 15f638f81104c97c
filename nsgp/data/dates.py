"""Dates and durations, which count as days in a model and stay what they are in its results."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from nsgp.common.arguments import Array, list_rows
from nsgp.data.calendars import Calendar

_SECONDS = 86_400  # in a day
_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_OBJECTS = ("date", "datetime", "datetime64", "timedelta", "timedelta64")


def as_times(column: pd.Series) -> pd.Series | None:
    """Return the column with one of pandas's own dtypes for time, or None if it holds no times.

    The dates of a climate model's calendar, which pandas has no dtype for, stay as they are.
    """
    dtype = column.dtype
    if calendar := Calendar.of(column):
        if not calendar.is_pandas(ticks := calendar.ticks(column)):
            return column
        return pd.Series(ticks.view("M8[us]"), column.index, name=column.name)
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


def dtype_of(times: pd.Series | pd.Index) -> Any:
    """The dtype of a result of `as_times`, or its `Calendar`. Either has a `kind`."""
    return Calendar.of(times) or times.dtype


def kind_of(dtype: Any) -> str:
    """What a dtype holds, in words; None stands for numbers. Two kinds have no unit in common."""
    if isinstance(dtype, Calendar):
        return f"dates of the {dtype.name} calendar"
    return {"M": "dates", "m": "durations"}.get(getattr(dtype, "kind", ""), "numbers")


def in_calendar_of(times: pd.Series, dtype: Any) -> Any:
    """An array of the same years, months, days and hours in the calendar of `dtype`."""
    codes, dates = pd.factorize(times)
    renamed = []
    for date in dates:
        fields = [getattr(date, key) for key in _FIELDS]
        try:
            found = dtype.date(*fields) if isinstance(dtype, Calendar) else pd.Timestamp(*fields)
        except ValueError:
            raise ValueError(
                f"column {times.name!r} has {date}, which is not among the training data's "
                f"{kind_of(dtype)}. Leave it out, or use xarray's convert_calendar"
            ) from None
        renamed.append(found)
    return pd.Index([*renamed, None])[codes].array


def zone_of(dtype: Any) -> datetime.tzinfo | None:
    return getattr(dtype, "tz", None)


def to_days(times: pd.Series) -> Array:
    """Days, for dates since 1970 in UTC, and NaN where missing. Naive dates are taken as UTC."""
    if calendar := Calendar.of(times):
        return calendar.days(times)
    # From the ticks, since pandas would subtract in nanoseconds, which end in 2262.
    elapsed = pd.Index(times).asi8.view(f"m8[{times.dt.unit}]")
    return elapsed / np.timedelta64(1, "s") / _SECONDS


def from_days(days: Array, dtype: Any) -> Any:
    """The inverse of `to_days`, to the millisecond, in the zone or the calendar of `dtype`."""
    ticks = np.rint(days * _SECONDS * 1000).astype(f"{dtype.kind}8[ms]")
    if isinstance(dtype, Calendar):
        return dtype.from_ticks(ticks.astype("M8[us]").view(np.int64))
    times, zone = pd.Index(ticks), zone_of(dtype)
    return (times if zone is None else times.tz_localize("UTC").tz_convert(zone)).array
