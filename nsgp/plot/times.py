"""The times that a plot is asked for: reading them, finding their rows and naming them."""

import datetime
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from nsgp.common.arguments import Array
from nsgp.data.calendars import Calendar
from nsgp.data.clock import with_dates
from nsgp.data.columns import read_numbers, read_times
from nsgp.data.dates import dtype_of, kind_of, zone_of

# Times match within this share of the shortest gap, or of their size, as when typed from a title.
_OF_GAP, _OF_SIZE = 1e-3, 1e-11


def refuse(time: Any) -> None:
    """For a plot of something that has no time."""
    if time is not None:
        raise ValueError(
            "time= needs a model with time, as in nsgp.Model(..., time='date'), or the coords of "
            "its results. There is no time here"
        )


def days(times: pd.Index) -> Array:
    """As the model counts them."""
    return read_numbers(pd.Series(times))


def text(time: Any) -> str:
    """One time, in a form that `time=` reads."""
    if isinstance(time, pd.Timestamp) or hasattr(time, "calendar"):
        clock = time.tz_localize(None) if isinstance(time, pd.Timestamp) else time
        return re.sub(r"( 00:00)?:00$", "", str(clock))
    if isinstance(time, pd.Timedelta):
        return str(time).removesuffix(" 00:00:00")
    return f"{time:.12g}"


def evenly(times: pd.Index, count: int) -> pd.Index:
    """Up to `count` of these, from the first to the last; or the middle one."""
    shares = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    return times[np.unique(np.rint(shares * (len(times) - 1)).astype(int))]


def _date(item: Any, name: Any) -> pd.Timestamp:
    if isinstance(item, pd.Period):
        return item.to_timestamp()
    if isinstance(item, str) and not re.match(r"\d{4}-\d", item):
        # As the table's column is read, so that 01/03/2005 is not guessed at.
        item = with_dates(pd.DataFrame({name: [str(item)]}), name)[name].iloc[0]
        if isinstance(item, str):
            raise TypeError
    if not isinstance(item, str | datetime.date | np.datetime64):
        raise TypeError
    return pd.Timestamp(str(item) if isinstance(item, str) else item)


def _in_calendar(item: Any, calendar: Calendar) -> Any:
    if getattr(item, "calendar", None) == calendar.name:
        return item
    if not (isinstance(item, str) and re.fullmatch(r"\d{4}(-\d\d){2}([ T][\d:]+)?", item)):
        raise TypeError
    return calendar.date(*map(int, re.findall(r"\d+", item)))


class Timeline:
    """A column of times.

    Attributes:
        name: The column's.
        kind: "f" for numbers, "M" for dates or "m" for durations.
        holds: The same in words, with any calendar.
        zone: That of dates, if they have one.
        values: Each row's time.
        distinct: Those that occur, in order.
    """

    def __init__(self, column: pd.Series) -> None:
        self.name, times = column.name, read_times(column)
        self.values = pd.Index(read_numbers(column) if times is None else times)
        self._dtype = dtype = dtype_of(self.values)
        self.kind, self.holds, self.zone = dtype.kind, kind_of(dtype), zone_of(dtype)
        self.distinct = self.values.dropna().unique().sort_values()

    def _one(self, item: Any) -> Any:
        if isinstance(self._dtype, Calendar):
            return _in_calendar(item, self._dtype)
        if self.kind == "M":
            if (stamp := _date(item, self.name)).tz is None:
                return stamp.tz_localize(self.zone)
            return stamp.tz_convert(self.zone)  # without a zone, dates are in UTC
        lasts = isinstance(item, datetime.timedelta | np.timedelta64)
        if self.kind == "m":
            # pandas would take a bare number for nanoseconds.
            if not (lasts or (isinstance(item, str) and re.search("[A-Za-z:]", item))):
                raise TypeError
            return pd.Timedelta(item if lasts else str(item))
        if lasts or isinstance(item, bool) or not isinstance(item, numbers.Real | str):
            raise TypeError
        return float(item) if np.isfinite(float(item)) else None

    def read(self, time: Any) -> pd.Index:
        """One time or several, of this column's kind and in its zone."""
        found = []
        for item in time if is_list_like(time) else [time]:
            item, reason = item[()] if isinstance(item, np.ndarray) else item, ""
            try:
                found.append(self._one(item))
            except (TypeError, ValueError) as error:
                found.append(None)
                reason = f" ({error})" if str(error) and self.kind != "f" else ""
            if pd.isna(found[-1]):
                example = f", such as {text(self.distinct[0])}" if len(self.distinct) else ""
                raise ValueError(
                    f"cannot read the time {item!r}: column {self.name!r} holds "
                    f"{self.holds}{example}{reason}"
                )
        if not found:
            raise ValueError("time= is empty; give at least one time")
        return pd.Index(found)

    def rows(self, times: pd.Index, advice: str = "") -> list[Array]:
        """The rows at each of the times, which must all occur."""
        own, distinct = days(self.values), days(self.distinct)
        if not len(distinct):
            raise ValueError(
                f"no row has a time in column {self.name!r}. Fill it in, or drop time="
            )
        gap, found = np.diff(distinct).min() if len(distinct) > 1 else 0.0, []
        for time, number in zip(times, days(times), strict=True):
            nearest = distinct[np.abs(distinct - number).argmin()]
            if abs(nearest - number) > max(_OF_GAP * gap, _OF_SIZE * abs(number)):
                after = int(np.clip(np.searchsorted(distinct, number), 1, len(distinct)))
                near = [text(x) for x in self.distinct[after - 1 : after + 1]]
                raise ValueError(
                    f"no row has {self.name} = {text(time)}. The nearest "
                    f"{'are' if len(near) > 1 else 'is'} {' and '.join(near)}{advice}"
                )
            found.append(np.flatnonzero(own == nearest))
        return found

    def title(self, time: Any) -> str:
        return text(time) if self.kind == "M" else f"{self.name} = {text(time)}"
