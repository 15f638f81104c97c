"""Single values that JSON lacks, such as dates, each as a tag and a list of plain parts."""

import datetime
import decimal
import fractions
import operator
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from nsgp.errors import FileFormatError
from nsgp.storage import zones

_UNITS = ("Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as", "generic")


def time_dtype(kind: str, unit: str) -> np.dtype[Any]:
    if kind not in ("M", "m") or unit not in _UNITS:
        raise FileFormatError(f"{unit!r} is not a unit of time")
    return np.dtype(f"{kind}8[{unit}]")


def frequency(text: str) -> str:
    """One of pandas's frequencies, such as "2W-MON", with no multiple that takes it ages."""
    if not re.fullmatch(r"(?:-?\d{1,18}(?![BC]|bh|cbh)|-?\d{1,3})?[A-Za-z]+(?:-\w+)?", text):
        raise FileFormatError(f"{text!r} is not a frequency")
    return text


def ticks_of(times: Any) -> tuple[Any, str]:
    """NumPy's dates or durations as integers, and their unit."""
    unit = np.datetime_data(times.dtype)[0]
    return times.astype(time_dtype(times.dtype.kind, unit), copy=False).view(np.int64), unit


def _numpy_parts(value: Any) -> list[Any]:
    return [value.dtype.kind, *ticks_of(value)]


def _numpy_time(kind: str, ticks: int, unit: str) -> Any:
    return np.int64(operator.index(ticks)).view(time_dtype(kind, unit))


def _zone_parts(value: Any) -> list[Any]:
    if (offset := value.utcoffset()) is None:
        return []
    return [offset.total_seconds(), zones.name_of(value.tzinfo)]


def _localized(clock: Any, offset: float | None = None, name: Any = None) -> Any:
    if offset is None:
        return clock
    moment = clock.replace(tzinfo=zones.fixed(offset, None))
    found = (moment.astimezone(zone) for zone in zones.named(name))
    return next((each for each in found if each.utcoffset() == moment.utcoffset()), moment)


# For each tag: the class, its parts, and the value from those parts.
_KINDS: dict[str, tuple[type, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "complex": (complex, lambda x: [x.real, x.imag], complex),
    "float32": (np.float32, lambda x: [float(x)], lambda x: np.float32(float(x))),
    "float16": (np.float16, lambda x: [float(x)], lambda x: np.float16(float(x))),
    "decimal": (decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "fraction": (
        fractions.Fraction,
        lambda x: [x.numerator, x.denominator],
        lambda a, b: fractions.Fraction(a, operator.index(b)),
    ),
    "uuid": (uuid.UUID, lambda x: [x.hex], lambda text: uuid.UUID(text)),
    "date": (datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda x: [x.days, x.seconds, x.microseconds],
        datetime.timedelta,
    ),
    "datetime": (
        datetime.datetime,
        lambda x: [x.replace(tzinfo=None).isoformat(), *_zone_parts(x)],
        lambda text, *zone: _localized(datetime.datetime.fromisoformat(text), *zone),
    ),
    "datetime64": (np.datetime64, _numpy_parts, _numpy_time),
    "timedelta64": (np.timedelta64, _numpy_parts, _numpy_time),
    "timestamp": (
        pd.Timestamp,
        lambda x: [*ticks_of(x.tz_localize(None).asm8), *_zone_parts(x)],
        lambda ticks, unit, *zone: _localized(pd.Timestamp(_numpy_time("M", ticks, unit)), *zone),
    ),
    "duration": (
        pd.Timedelta,
        lambda x: [*ticks_of(x.asm8)],
        lambda ticks, unit: pd.Timedelta(_numpy_time("m", ticks, unit)),
    ),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=frequency(freq)),
    ),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "NA": (type(pd.NA), lambda x: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda x: [], lambda: pd.NaT),
}
TAGS = {cls: tag for tag, (cls, _, _) in _KINDS.items()}


def to_plain(value: Any) -> tuple[str, list[Any]]:
    tag = TAGS[type(value)]
    return tag, _KINDS[tag][1](value)


def from_plain(tag: str, parts: list[Any]) -> Any:
    if tag not in _KINDS:
        raise FileFormatError(f"it holds a value of the unknown kind {tag!r}")
    return _KINDS[tag][2](*parts)
