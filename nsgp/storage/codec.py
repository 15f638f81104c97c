"""Python values as JSON and arrays. Decoding builds nothing outside a closed set."""

import enum
import json
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, require_memory
from nsgp.errors import FileFormatError, PluginError, warn
from nsgp.storage import components, scalars, tables
from nsgp.storage.migrations import translate_keys

# A model's JSON is about 20 deep; from a few hundred, copying or pickling a value fails.
_DEEPEST = 100
# An empty array costs the file nothing, so its other axes need a limit of their own.
_LARGEST_EMPTY = 10**8


def check_shape(shape: tuple[int, ...] | list[int]) -> None:
    if not all(shape) and math.prod(filter(None, shape)) > _LARGEST_EMPTY:
        raise FileFormatError(f"an empty array has the absurd shape {tuple(shape)}")


def _too_deep(text: str) -> bool:
    """Count the open brackets outside strings, since parsing deep JSON overflows the stack."""
    unescaped = text.replace("\\\\", "").replace('\\"', "").encode()
    others = bytes(set(range(256)) - set(b'"[]{}'))
    marks = np.frombuffer(unescaped.translate(None, others), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), 1, -1)
    return bool(steps.cumsum().max(initial=0) > _DEEPEST)


def _array(value: Array) -> dict[str, Any]:
    """The parts of an array that HDF5 does not hold as it is."""
    if type(value) is np.ma.MaskedArray:
        return {"masked": [value.data, np.ma.getmaskarray(value)]}
    if type(value) not in (np.ndarray, np.memmap) or value.dtype.kind not in "MmOSUT":
        raise TypeError(
            f"a {type(value).__name__} of {value.dtype} cannot be stored: make it a plain array "
            "or a DataFrame"
        )
    if value.dtype.kind in "Mm":
        return {"times": [value.dtype.kind, *scalars.ticks_of(np.asarray(value))]}
    key = "texts" if value.dtype.kind in "UT" else "objects"
    return {key: value.ravel().tolist(), "shape": list(value.shape)}


def _encode(value: Any, arrays: list[Array]) -> Any:
    if type(value) in (str, int):
        return value
    if isinstance(value, np.generic) and type(value) not in scalars.TAGS:
        value = value.item()
    if isinstance(value, enum.Enum | defaultdict | Counter) or hasattr(value, "_asdict"):
        warn(
            f"The file keeps the value of {value!r}, but not its class. If the class matters, "
            "pass plain values and rebuild it in the constructor",
            UserWarning,
        )
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(float(value))}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biufc":
        if not value.ndim:  # HDF5 has no checksum for a scalar
            return {"single": _encode(value.reshape(1), arrays)}
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    item: dict[str, Any]
    if type(value) in scalars.TAGS:
        item = dict(zip(("scalar", "parts"), scalars.to_plain(value), strict=True))
    elif isinstance(value, np.ndarray):
        item = _array(value)
    elif isinstance(value, pd.DataFrame):
        item = {"table": tables.table_to_plain(value, exact=True)}
    elif isinstance(value, pd.Series):
        item = {"series": [value.to_frame(0), value.name]}
    elif isinstance(value, pd.Index):
        item = {"index": tables.index_to_plain(value, exact=True)}
    elif isinstance(value, tuple):
        item = {"tuple": list(value)}
    elif isinstance(value, Mapping):
        item = {"dict": [list(pair) for pair in translate_keys(value).items()]}
    else:
        item = components.describe(value, _fingerprint)
    return {key: _encode(part, arrays) for key, part in item.items()}


def encode(value: Any) -> dict[str, Array]:
    """A value as named arrays: the bytes of its `json`, which refers to the others by number."""
    arrays: list[Array] = []
    with suppress(RecursionError):
        if not _too_deep(text := json.dumps(_encode(value, arrays))):
            numbered = {str(number): array for number, array in enumerate(arrays)}
            return {"json": np.frombuffer(text.encode(), np.uint8), **numbered}
    raise TypeError("a value cannot be stored: it holds itself, or is nested too deeply")


def _fingerprint(value: Any) -> Any:
    try:
        return [(array.shape, array.dtype, array.tobytes()) for array in encode(value).values()]
    except (TypeError, PluginError):
        return None


def decode(arrays: Mapping[str, Array], objects: bool = True) -> Any:
    """The inverse of `encode`. Without `objects`, only what a table's plain form may hold."""
    unused = dict(arrays)
    text = unused.pop("json").tobytes().decode()

    def value_of(item: dict[str, Any]) -> Any:
        match item:
            case {"float": "inf" | "-inf" | "nan" as name}:
                return float(name)
            case {"array": int(number)}:
                # Using one many times would let a small file fill the memory.
                if str(number) not in unused:
                    raise FileFormatError(f"array {number} is missing, or is used twice")
                return unused.pop(str(number))
            case {"single": np.ndarray() as array}:
                return array.reshape(())
            case {"tuple": list(items)}:
                return tuple(items)
            case {"dict": list(pairs)}:
                return translate_keys(dict(pairs))
            case {"scalar": str(tag), "parts": list(parts)}:
                return scalars.from_plain(tag, parts)
        if not objects:
            raise FileFormatError(f"a table holds an unknown kind of value, with keys {list(item)}")
        return _object(item)

    if _too_deep(text):
        raise FileFormatError(f"its JSON is nested more than {_DEEPEST} deep")
    return json.loads(text, object_hook=value_of)


def _object(item: dict[str, Any]) -> Any:
    """An array that was stored in parts, a pandas object or a component, from its decoded parts."""
    match item:
        case {"masked": [np.ndarray() as data, np.ndarray() as mask]}:
            return np.ma.MaskedArray(data, mask)
        case {"times": [kind, np.ndarray() as ticks, unit]} if ticks.dtype == np.int64:
            return ticks.view(scalars.time_dtype(kind, unit))
        case {"objects": list(items), "shape": list(shape)}:
            check_shape((array := tables.objects(items).reshape(shape)).shape)
            return array
        case {"texts": list(items), "shape": list(shape)} if {*map(type, items)} <= {str}:
            doubles = len(items) * max(map(len, items), default=0) / 2
            require_memory(doubles, "An array of text in the file", "The file may be damaged.")
            check_shape((array := np.array(items, str).reshape(shape)).shape)
            return array
        case {"table": dict(table)}:
            return tables.table_from_plain(table)
        case {"series": [pd.DataFrame() as table, name]}:
            return pd.Series(table[0], name=name)
        case {"index": dict(index)}:
            return tables.index_from_plain(index)
        case {"frame": dict(columns)} if {*map(type, columns.values())} <= {list, np.ndarray}:
            return pd.DataFrame(columns)  # only in format 1
    return components.construct(item)
