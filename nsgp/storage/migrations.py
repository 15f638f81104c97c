"""From what files hold to what the library uses: earlier formats, and keys since renamed."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.errors import DataWarning, FileFormatError, warn
from nsgp.storage import scalars, zones

Plain = dict[str, Any]
_MICROSECONDS = 86_400_000_000  # in a day
_MOST_DAYS = np.iinfo(np.int64).max // _MICROSECONDS
# The format in which each later argument of `Model` was first stored. Before that it was None.
_FIRST_FORMAT = {"transform": 3, "outliers": 3, "family": 4, "time": 5, "time_range": 5}
_FIRST_FORMAT |= {"covariance": 12, "replicates": 12}
# NUTS's state is known by its keys, since a plugin's sampler may inherit it or hold it in its own.
_NUTS_KEYS = {"centre", "pressure", "bounces", "axes", "whitener"}
_STORED_KEYS = {"substeps": "looks", "frequencies": "pace", "first_log_step": "anchor"}
_EXCHANGED_KEYS = _STORED_KEYS | {stored: key for key, stored in _STORED_KEYS.items()}


def _zone(text: str) -> datetime.tzinfo:
    """Format 1 has `str(zone)`. pandas is not asked to read it, since it would open any path."""
    from dateutil import tz

    if text in ("UTC", "tzutc()"):
        return datetime.UTC
    if text == "tzlocal()":
        return tz.tzlocal()
    if found := re.fullmatch(r"(?:UTC)?([+-])(\d\d):(\d\d)(?::(\d\d))?", text):
        seconds = 3600 * int(found[2]) + 60 * int(found[3]) + int(found[4] or 0)
        return zones.fixed(-seconds if found[1] == "-" else seconds, None)
    if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", text):
        return zones.fixed(int(found[2]), found[1])
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return zones.fixed(60 * int(found[1]), None)
    if found := re.fullmatch(r"(?:tzfile|zoneinfo\.ZoneInfo\.from_file)\(.*'(.*)'>?\)", text):
        text = zones.key_in_path(found[1]) or text
    if zone := zones.by_key(text):
        return zone
    warn(
        f"The file names the index's time zone only as {text!r}, which does not give its offset. "
        "The index has the same instants, in UTC",
        DataWarning,
    )
    return datetime.UTC


def _vector(stored: Any) -> Plain:
    if isinstance(stored, dict):
        return {"levels": _flat(stored["levels"]), "codes": stored["codes"], "ordered": False}
    return {"labels": stored, "dtype": None} if isinstance(stored, list) else {"values": stored}


def _flat(stored: Any) -> Plain:
    return _vector(stored) | {"names": [None]}


def _level(stored: Plain) -> Plain:
    if "ticks" not in stored:
        return _vector(stored["values"])
    level = {"ticks": stored["ticks"], "unit": stored["unit"]}
    if stored["zone"]:
        times = stored["ticks"].view(scalars.time_dtype("M", stored["unit"]))
        level["zone"] = zones.to_plain(_zone(stored["zone"]), times)
    return level


def _index(levels: list[Plain], names: list[Any]) -> Plain:
    if len(levels) == 1:
        return _level(levels[0]) | {"names": names}
    parts = []
    for stored in levels:
        key = "ticks" if "ticks" in stored else "values"
        values = stored[key]
        if isinstance(values, list):
            codes, distinct = pd.factorize(np.array(values, object), sort=True)
            distinct = distinct.tolist()
        else:
            codes, distinct = pd.factorize(values, sort=True)
        level = _level(stored | {key: distinct}) | {"names": [None]}
        parts.append({"levels": level, "codes": codes})
    return {"parts": parts, "names": names}


def _microseconds(days: Array) -> Array:
    if not np.all(np.abs(days) < _MOST_DAYS):
        raise FileFormatError("a coordinate that is marked as dates does not hold dates")
    whole = np.floor(days)
    rest = (days - whole) * _MICROSECONDS
    # Far from 1970 a double is coarser than a microsecond, and the round time is the likely one.
    rounded = np.round(rest, -3)
    near = np.abs(rounded - rest) <= 2 * np.spacing(np.abs(days)) * _MICROSECONDS
    rest = np.where(near, rounded, np.rint(rest))
    return whole.astype(np.int64) * _MICROSECONDS + rest.astype(np.int64)


def _from_1(data: Plain, model: Plain) -> tuple[Plain, Plain]:
    # The mark keeps the default priors and the formulas' meanings that the fit was made with.
    memory = model["memory"] | {"format1": np.ones(1)}
    columns = {name: _vector(stored) for name, stored in data["columns"].items()}
    if "dates" in memory:
        for name, dated in zip(model["specification"]["coords"], memory.pop("dates"), strict=True):
            if dated:
                columns[name] = {"ticks": _microseconds(data["columns"][name]), "unit": "us"}
    table = {
        "names": _flat(list(columns)),
        "columns": list(columns.values()),
        "index": _index(data["index"], data["index_names"]),
    }
    return table, model | {"memory": memory}


def migrate(number: int, data: Plain, model: Plain) -> tuple[Plain, Plain]:
    """`/data` and `/model` in the present format, from format `number`."""
    if number == 1:
        data, model = _from_1(data, model)
    absent = {name: None for name, first in _FIRST_FORMAT.items() if number < first}
    return data, model | {"specification": model["specification"] | absent}


def migrate_run(number: int, run: Plain) -> Plain:
    """`/run` in the present format. Before format 6, no chain was tempered."""
    return run if number >= 6 else run | {"tempering": 1}


def translate_keys(mapping: Mapping[Any, Any]) -> dict[Any, Any]:
    """A dict with its keys as files spell them, or back again: this is its own inverse."""
    keys = _EXCHANGED_KEYS if mapping.keys() >= _NUTS_KEYS else {}
    return {keys.get(key, key): value for key, value in mapping.items()}
