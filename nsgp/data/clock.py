"""A model's time column: reading it, and counting it in a way that no unit or origin affects."""

import datetime
import itertools
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows
from nsgp.data import text
from nsgp.data.columns import get_column, read_times, with_column

_YEAR_FIRST = [f"%Y{mark}%m{mark}%d" for mark in "-/."] + ["%Y-%m", "%Y/%m"]
_YEAR_LAST = [f"%{a}{mark}%{b}{mark}%Y" for a, b in ("dm", "md") for mark in "-/."]
_NAMED = ["%d {} %Y", "%d-{}-%Y", "%d{}%Y", "{} %d, %Y", "{} %d %Y", "{} %Y"]
_DATES = _YEAR_FIRST + _YEAR_LAST + [form.format(x) for form in _NAMED for x in ("%b", "%B")]
_HOURS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
# The shortest gap between times may be so many ticks: a year's days, if the data are annual.
_MOST_TICKS_A_GAP = 366
_ON_TICK = 1e-6  # of a tick: what rounding may have moved a time by


def with_dates(frame: pd.DataFrame, name: Any) -> pd.DataFrame:
    """The frame, with dates in its column `name` if that is text with just one reading."""
    if name is None or (column := get_column(frame, name)).dtype.kind not in "OU":
        return frame
    if (times := read_times(column)) is None:
        if not (dated := text.resembles_dates(column)).any():
            return frame
        times = _parse(column, dated)
    return with_column(frame, name, times.array)


def _parse(column: pd.Series, dated: Array) -> pd.Series:
    codes, values = pd.factorize(column.astype(object).mask(text.is_missing(column)))
    labels, readings = pd.Index([str(value).strip() for value in values]), []
    seasons = [re.fullmatch(r"(\d{4})[-/](\d\d)", label) for label in labels]
    if len(labels) > 1 and all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
        raise ValueError(
            f"the time, column {column.name!r}, looks like seasons that span two years, such as "
            f"{labels[0]!r}. Give each one's first year, as with column.str[:4].astype(int); or "
            "if they are months, convert them with pandas.to_datetime"
        )
    for form in map("".join, itertools.product(_DATES, _HOURS)):
        parts = (labels[:1], labels)  # one date rules out most forms
        if not any(pd.to_datetime(x, format=form, errors="coerce").hasnans for x in parts):
            readings.append(pd.to_datetime(labels, format=form))
    advice = "Convert it with pandas.to_datetime(column, format=...)"
    if not readings:
        example = column.iloc[dated.argmax()]
        raise ValueError(
            f"the time, column {column.name!r}, is text such as {example!r} "
            f"({list_rows(dated, column.index)}), but not dates in one form with a four-digit "
            f"year. {advice}"
        )
    first, last = readings[0], readings[-1]
    if (differ := first != last).any():
        i = differ.argmax()
        raise ValueError(
            f"the time, column {column.name!r}, is ambiguous: {labels[i]!r} may be "
            f"{first[i]:%d %B} or {last[i]:%d %B}. {advice}, such as '%d/%m/%Y'"
        )
    return pd.Series(first.array.take(codes, allow_fill=True), column.index)


def in_days(value: Any, name: str, dated: bool) -> Any:
    """A duration, or text such as "7D", as a number. Anything else is returned as it is."""
    # Without a unit, pandas would read nanoseconds.
    written = isinstance(value, str) and value[:1].isdigit() and any(map(str.isalpha, value))
    if not written and not isinstance(value, datetime.timedelta | np.timedelta64):
        return value
    if not dated:
        raise TypeError(f"the times are numbers, so {name} must be one too, not {value!r}")
    try:
        return pd.Timedelta(value) / pd.Timedelta(days=1)
    except ValueError as error:
        raise ValueError(f"{name}={value!r} is not a duration such as '7D': {error}") from None


@dataclass(frozen=True)
class Clock:
    """The training times' first value and span.

    If they all lie on `ticks` equal steps of the span, they are counted in those. Equal gaps are
    then equal to the last bit in any unit, so ties among neighbours fall the same way.
    """

    first: float
    span: float
    ticks: int = 0

    @classmethod
    def of(cls, times: Array, name: Any) -> Self:
        distinct = np.unique(times)
        if len(distinct) < 2:
            raise ValueError(
                f"the time, column {name!r}, is the same in every row, so nothing can be learnt "
                "of change over time. Leave time= out"
            )
        first, span = float(distinct[0]), float(distinct[-1] - distinct[0])
        shares, gap = (distinct - first) / span, np.diff(distinct).min() / span
        for ticks in np.rint(np.arange(1, _MOST_TICKS_A_GAP + 1) / gap):
            if ticks < 1 / _ON_TICK and _on_tick(shares * ticks).all():
                return cls(first, span, int(ticks))
        return cls(first, span)

    def scale(self, times: Array) -> Array:
        """From 0 at the first training time to 1 at the last."""
        shares = (times - self.first) / self.span
        if not self.ticks:
            return shares
        counts = shares * self.ticks
        return np.where(_on_tick(counts), np.rint(counts) / self.ticks, shares)


def _on_tick(counts: Array) -> Array:
    return np.abs(counts - np.rint(counts)) <= _ON_TICK
