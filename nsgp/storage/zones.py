"""Time zones as plain values: a name if there is one, and always the offsets from UTC."""

import datetime
import hashlib
import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.errors import DataWarning, FileFormatError, warn

# No dots and no leading slash, so a key cannot lead out of the time zone database.
_KEY = re.compile(r"[A-Za-z][\w+-]{0,31}(?:/[A-Za-z][\w+-]{0,31}){0,2}", re.ASCII)
_DAY = 86_400
# Python's zones know only the years 1 to 9999.
_FIRST, _LAST = np.array(["0001-01-03", "9999-12-29"], "M8[s]").view(np.int64)
# A zone with no name is read weekly over these years, so that it also serves at other dates.
_WEEKS = np.arange("1900", "2100", 7 * _DAY, dtype="M8[s]").view(np.int64)


def _recorded(changes: list[int], offsets: list[int]) -> datetime.tzinfo:
    """A zone known only by its offsets, through TZif (RFC 8536). dateutil's can go to a worker."""
    from dateutil import tz

    kinds = list(dict.fromkeys(offsets))
    records = b"".join(struct.pack(">lBB", offset, 0, 0) for offset in kinds)
    data = b""
    for code, limit in (("l", 2**31), ("q", 2**63)):
        first = max(1 - limit, int(_FIRST))
        steps = {
            max(t, first): x for t, x in zip([first, *changes], offsets, strict=True) if t < limit
        }
        data += struct.pack(">5s15x6l", b"TZif2", 0, 0, 0, len(steps), len(kinds), 1)
        data += struct.pack(f">{len(steps)}{code}", *steps)
        data += bytes(map(kinds.index, steps.values())) + records + b"\0"
    # pandas tells these zones apart by their file names.
    name = f"unnamed-{hashlib.sha256(data).hexdigest()[:16]}"
    return tz.tzfile(io.BytesIO(data + b"\n\n"), name)


def by_key(key: str) -> ZoneInfo | None:
    """The database's zone of that name, if there is one."""
    if _KEY.fullmatch(key):
        with suppress(KeyError, OSError, ValueError):
            return ZoneInfo(key)
    return None


def key_in_path(path: str) -> str | None:
    """The name that ends the path of a zone's file. That file is not opened."""
    parts = re.split(r"[/\\]+", path)
    keys = ("/".join(parts[-count:]) for count in (3, 2, 1))
    return next((key for key in keys if by_key(key)), None)


def _offsets(zone: datetime.tzinfo, seconds: Array) -> Array:
    local = pd.DatetimeIndex(seconds.view("M8[s]"), tz="UTC").tz_convert(zone).tz_localize(None)
    return local.to_numpy("M8[s]").view(np.int64) - seconds


def _seconds(times: Array) -> Array:
    return np.unique(times[~np.isnat(times)].astype("M8[s]").view(np.int64).clip(_FIRST, _LAST))


def name_of(zone: datetime.tzinfo) -> dict[str, Any]:
    library, key = type(zone).__module__.partition(".")[0], None
    if isinstance(zone, ZoneInfo):
        library, key = "zoneinfo", zone.key
    elif library == "pytz":
        key = getattr(zone, "zone", None)
    elif library == "dateutil" and (path := re.fullmatch(r"tzfile\('(.*)'\)", repr(zone))):
        key = key_in_path(path[1])
    if key and by_key(key):
        return {"library": library, "key": key}
    if (offset := zone.utcoffset(None)) is None:
        return {}
    label = zone.tzname(None)
    label = None if label == datetime.timezone(offset).tzname(None) else label
    return {"library": library, "offset": offset.total_seconds(), "label": label}


def to_plain(zone: datetime.tzinfo, times: Array) -> dict[str, Any]:
    """Describe a zone well enough to give the same local times at `times`, which are in UTC."""
    name, seconds = name_of(zone), _seconds(times)
    if not name or not len(seconds):
        seconds = np.union1d(seconds, _WEEKS)
    offsets = _offsets(zone, seconds)
    steps = np.flatnonzero(np.diff(offsets))
    before, after = seconds[steps], seconds[steps + 1]
    while not name and np.any(after - before > 1):
        middle = (before + after) // 2
        early = _offsets(zone, middle) == offsets[steps]
        before, after = np.where(early, middle, before), np.where(early, after, middle)
    return name | {"changes": after.tolist(), "offsets": offsets[[0, *(steps + 1)]].tolist()}


def named(plain: dict[str, Any]) -> Iterator[datetime.tzinfo]:
    """The zones that `name_of` may have meant, the likeliest first."""
    from dateutil import tz

    library, zone = plain.get("library"), by_key(plain.get("key", ""))
    if zone is None and "offset" not in plain:
        return
    if library == "pytz":
        with suppress(ImportError, KeyError):
            import pytz

            yield pytz.timezone(zone.key) if zone else pytz.FixedOffset(plain["offset"] // 60)
    if library == "dateutil" and zone:
        yield tz.gettz(zone.key) or zone
    elif library == "dateutil":
        yield tz.tzoffset(plain["label"], plain["offset"]) if plain["offset"] else tz.UTC
    yield zone or fixed(plain["offset"], plain["label"])


def fixed(seconds: float, label: str | None) -> datetime.timezone:
    offset = datetime.timedelta(seconds=seconds)
    return datetime.timezone(offset) if label is None else datetime.timezone(offset, label)


def from_plain(plain: dict[str, Any], times: Array) -> datetime.tzinfo:
    """The named zone if it has the stored offsets at `times`; this machine's rules may differ."""
    changes, offsets = plain["changes"], plain["offsets"]
    if not (
        all(type(item) is int for item in changes + offsets)
        and len(offsets) == len(changes) + 1
        and all(abs(offset) < _DAY for offset in offsets)
        and np.all(np.diff([_FIRST, *changes, _LAST + 1]) > 0)
    ):
        raise FileFormatError("a time zone has impossible offsets from UTC")
    seconds = _seconds(times)
    expected = np.array(offsets)[np.searchsorted(changes, seconds, side="right")]
    for zone in named(plain):
        if np.array_equal(_offsets(zone, seconds), expected):
            return zone
    zone = _recorded(changes, offsets) if changes else fixed(offsets[0], None)
    if not np.array_equal(_offsets(zone, seconds), expected):
        warn(
            "Dates in a time zone with no name keep their instants, but not all their local times: "
            "this python-dateutil knows only the years 1902 to 2037. Upgrade it",
            DataWarning,
        )
    return zone
