"""Tables, their columns and their indexes as plain values."""

import datetime
import numbers
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.calendars import Calendar
from nsgp.errors import FileFormatError
from nsgp.storage import scalars, zones

Plain = dict[str, Any]
_MASKED = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


def _label(value: Any) -> Any:
    """A label of a class that no file can hold becomes text, rather than costing the fit."""
    if isinstance(value, tuple):
        return tuple(map(_label, value))
    if value is None or type(value) in (str, int, float, bool) or type(value) in scalars.TAGS:
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biuSU":
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return str(value)


def _vector(values: Any, exact: bool) -> Plain:
    """A Series or a flat Index."""
    dtype, array = values.dtype, values.array
    if isinstance(dtype, pd.CategoricalDtype):
        levels = index_to_plain(dtype.categories, exact)
        return {"levels": levels, "codes": array.codes, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.IntervalDtype):
        left, right = _vector(array.left, exact), _vector(array.right, exact)
        return {"left": left, "right": right, "closed": array.closed}
    if isinstance(dtype, pd.PeriodDtype):
        return {"periods": array.asi8, "freq": array.freqstr}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = array.tz_convert(None).to_numpy()
        return _vector(pd.Index(utc), exact) | {"zone": zones.to_plain(dtype.tz, utc)}
    if type(array) in _MASKED.values():
        return {"values": array.to_numpy(dtype.numpy_dtype, na_value=0), "missing": array.isna()}
    if isinstance(dtype, np.dtype) and dtype.kind in "Mm":
        ticks, unit = scalars.ticks_of(values.to_numpy())
        return {"ticks" if dtype.kind == "M" else "durations": ticks, "unit": unit}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        return {"values": values.to_numpy()}
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "Mm":
        # Loading must not need Arrow.
        return _vector(array.__arrow_array__().to_pandas(), exact)
    if calendar := Calendar.of(values):
        with suppress(ValueError):  # an index may mix such dates with other labels
            return {"ticks": calendar.ticks(values), "calendar": calendar.name}
    labels = values.tolist()
    name = str(dtype) if str(dtype) in ("object", "string") else None
    return {"labels": labels if exact else [*map(_label, labels)], "dtype": name}


def index_to_plain(index: pd.Index, exact: bool) -> Plain:
    """Unless `exact`, labels that cannot be stored become text."""
    names = [name if exact else _label(name) for name in index.names]
    if isinstance(index, pd.MultiIndex):
        parts = [
            {"levels": index_to_plain(levels, exact), "codes": np.asarray(codes)}
            for levels, codes in zip(index.levels, index.codes, strict=True)
        ]
        return {"parts": parts, "names": names}
    plain = _vector(index, exact) | {"names": names}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        plain["freq"] = index.freqstr
    return plain


def _axis_to_plain(index: pd.Index, exact: bool) -> Plain:
    if not isinstance(index, pd.RangeIndex):
        return index_to_plain(index, exact)
    names = [index.name if exact else _label(index.name)]
    return {"range": [index.start, index.stop, index.step], "names": names}


def table_to_plain(table: pd.DataFrame, exact: bool = False) -> Plain:
    # A range is stored as such only if a column's length can confirm its own at loading.
    rows = _axis_to_plain if len(table.columns) else index_to_plain
    return {
        "names": _axis_to_plain(table.columns, exact),
        "columns": [_vector(column, exact) for _, column in table.items()],
        "index": rows(table.index, exact),
    }


def objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def _array(plain: Plain, key: str, kinds: str) -> Array:
    array = plain[key]
    if not (isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in kinds):
        raise FileFormatError(f"a table's {key} are not a vector of the right type")
    return array


def _ticks(plain: Plain, key: str) -> Array:
    if (ticks := _array(plain, key, "i")).dtype != np.int64:
        raise FileFormatError(f"a table's {key} are {ticks.dtype}, not int64")
    return ticks


def _codes(plain: Plain) -> tuple[Array, pd.Index]:
    codes, levels = _array(plain, "codes", "i"), index_from_plain(plain["levels"])
    if np.any((codes < -1) | (codes >= len(levels))):
        raise FileFormatError(f"a category's code is out of range for its {len(levels)} levels")
    return codes, levels


def _from_vector(plain: Plain) -> Any:
    if "levels" in plain:
        return pd.Categorical.from_codes(*_codes(plain), ordered=plain["ordered"])
    if "closed" in plain:
        left, right = _from_vector(plain["left"]), _from_vector(plain["right"])
        return pd.IntervalIndex.from_arrays(left, right, plain["closed"])
    if "periods" in plain:
        freq = scalars.frequency(plain["freq"])
        return pd.PeriodIndex.from_ordinals(_ticks(plain, "periods"), freq=freq)
    if "durations" in plain:
        return _ticks(plain, "durations").view(scalars.time_dtype("m", plain["unit"]))
    if "calendar" in plain:
        return pd.Index(Calendar(plain["calendar"]).from_ticks(_ticks(plain, "ticks")), object)
    if "ticks" in plain:
        times = _ticks(plain, "ticks").view(scalars.time_dtype("M", plain["unit"]))
        if "zone" not in plain:
            return times
        zone = zones.from_plain(plain["zone"], times)
        return pd.DatetimeIndex(times).tz_localize(datetime.UTC).tz_convert(zone)
    if "missing" in plain:
        values = _array(plain, "values", "biuf")
        return _MASKED[values.dtype.kind](values, _array(plain, "missing", "b"))
    if "values" in plain:
        return _array(plain, "values", "biufc")
    if plain["dtype"] not in (None, "object", "string") or not isinstance(plain["labels"], list):
        raise FileFormatError("a table's labels are of an unknown type")
    labels = objects(plain["labels"]) if plain["dtype"] else plain["labels"]
    return pd.Index(labels, dtype=plain["dtype"], tupleize_cols=False)


def index_from_plain(plain: Plain) -> pd.Index:
    if "parts" in plain:
        codes, levels = zip(*map(_codes, plain["parts"]), strict=True)
        return pd.MultiIndex(levels, codes, names=plain["names"])
    values = _from_vector(plain)
    hash(tuple(plain.get("labels", ())))  # as every label must allow
    index = (values if isinstance(values, pd.Index) else pd.Index(values)).set_names(plain["names"])
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and plain.get("freq"):
        # A frequency is only a hint, and pandas renames them and cannot name them all.
        with suppress(ValueError):
            index = type(index)(index, freq=scalars.frequency(plain["freq"]))
    return index


def _axis_from_plain(plain: Plain, length: int) -> pd.Index:
    if "range" not in plain:
        return index_from_plain(plain)
    if len(index := pd.RangeIndex(*plain["range"])) != length:
        raise FileFormatError(f"a table has {len(index)} labels for {length} rows or columns")
    return index.set_names(plain["names"])


def table_from_plain(plain: Plain) -> pd.DataFrame:
    columns = [_from_vector(column) for column in plain["columns"]]
    names = _axis_from_plain(plain["names"], len(columns))
    index = _axis_from_plain(plain["index"], len(columns[0]) if columns else 0)
    if len(names) != len(columns) or any(len(column) != len(index) for column in columns):
        raise FileFormatError("a table's columns, names and index have unequal lengths")
    series = (pd.Series(column, dtype=column.dtype, copy=False) for column in columns)
    table = pd.DataFrame(dict(enumerate(series)), index=pd.RangeIndex(len(index)))
    table.index, table.columns = index, names
    return table
