"""The dates of climate models, whose years may have 360 days or no leap days: cftime's objects."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.common.extras import require

_UNITS = "microseconds since 1970-01-01"
_DAY = 86_400 * 10**6
_REFORM = np.datetime64("1582-10-15")  # before which the standard calendar is the Julian
_YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}  # in days
_JULIAN_YEAR = 365.25


@dataclass(frozen=True)
class Calendar:
    """One of CF's calendars. It stands in for the dtype that pandas lacks for its dates."""

    name: str
    kind = "M"

    @classmethod
    def of(cls, values: Any) -> "Calendar | None":
        """The calendar of a Series or an Index whose first value is a cftime date, or None."""
        # Whoever holds such dates has imported cftime.
        if values.dtype != object or (cftime := sys.modules.get("cftime")) is None:
            return None
        first = next((x for x in values.to_numpy() if pd.notna(x) is True), None)
        return cls(first.calendar) if isinstance(first, cftime.datetime) else None

    def is_pandas(self, ticks: Array) -> bool:
        """Whether pandas has the same names for these dates."""
        reformed = self.name == "standard" and not (ticks.view("M8[us]") < _REFORM).any()
        return reformed or self.name == "proleptic_gregorian"

    def ticks(self, values: Any) -> Array:
        """Microseconds since this calendar's 1970, as in NumPy's dates: NaT where missing."""
        items = values.to_numpy()
        # A grid's rows share a few objects, which are slow to hash.
        codes = pd.factorize(np.fromiter(map(id, items), np.int64, len(items)))[0]
        dates = items[np.unique(codes, return_index=True)[1]]
        ticks, known = np.full(len(dates), "NaT", "M8[us]").view(np.int64), pd.notna(dates)
        for other in (x for x in dates[known] if getattr(x, "calendar", None) != self.name):
            raise ValueError(
                f"column {values.name!r} mixes dates of the {self.name} calendar with {other!r}. "
                "Bring them to one calendar, as with xarray's convert_calendar"
            )
        if known.any():
            ticks[known] = _cftime().date2num(dates[known], _UNITS, self.name)
        return ticks[codes]

    def from_ticks(self, ticks: Array) -> Array:
        distinct, codes = np.unique(ticks, return_inverse=True)
        dates, known = np.full(len(distinct), None), ~np.isnat(distinct.view("M8[us]"))
        if known.any():
            dates[known] = _cftime().num2date(distinct[known], _UNITS, self.name)
        return dates[codes]

    def days(self, values: Any) -> Array:
        """Days since this calendar's 1970, and NaN where missing."""
        ticks = self.ticks(values)
        return np.where(np.isnat(ticks.view("M8[us]")), np.nan, ticks / _DAY)

    def years(self, values: Any) -> Array:
        """The dates as years with their fractions, such as 2001.5."""
        return 1970 + self.days(values) / _YEARS.get(self.name, _JULIAN_YEAR)

    def date(self, *fields: int) -> Any:
        """A date from a year, a month, a day, and any hours, minutes and seconds."""
        ticks = self.ticks(pd.Index([_cftime().datetime(*fields, calendar=self.name)]))
        return self.from_ticks(ticks)[0]


def _cftime() -> Any:
    return require("cftime", "A date in a climate model's calendar")
