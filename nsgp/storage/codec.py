"""Python values as JSON and arrays. Decoding builds only priors and registered classes."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nsgp import priors, registry
from nsgp.checks import Array
from nsgp.component import Component, call_arguments
from nsgp.errors import FileFormatError, PluginError
from nsgp.storage import scalars, tables

_BASES = {kind: base for base, kind in registry.KINDS.items()}
_MOVES = ("StretchMove", "DEMove", "WalkMove", "KDEMove")


def _encode(value: Any, arrays: list[Array]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, arrays) for item in items]

    if type(value) in scalars.TAGS:
        tag, parts = scalars.to_plain(value)
        return {"scalar": tag, "parts": each(parts)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, pd.DataFrame):
        return {"table": _encode(tables.table_to_plain(value, exact=True), arrays)}
    if isinstance(value, pd.Series):
        return {"series": each([value.to_frame(0), value.name])}
    if isinstance(value, pd.Index):
        return {"index": _encode(tables.index_to_plain(value, exact=True), arrays)}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biufc":
            arrays.append(np.asarray(value))
            return {"array": len(arrays) - 1}
        if value.dtype.kind in "Mm":
            return {"times": each([value.dtype.kind, *scalars.ticks_of(value)])}
        if value.dtype.kind in "OUT":
            key = "objects" if value.dtype.kind == "O" else "texts"
            return {key: each(value.ravel().tolist()), "shape": list(value.shape)}
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, Mapping):
        return {"dict": [each(pair) for pair in value.items()]}
    if isinstance(value, type) and issubclass(value, Component):
        value = value()
    cls = type(value)
    if isinstance(value, priors.Prior) and priors.BY_NAME.get(cls.__name__) is cls:
        return {"prior": cls.__name__, "call": each(call_arguments(value))}
    if isinstance(value, Component) and issubclass(cls, tuple(registry.KINDS)):
        kind, (name, provider) = registry.KINDS[registry.base_of(cls)], registry.name_of(cls)
        return {
            "kind": kind,
            "name": name,
            "provider": provider,
            "call": each(call_arguments(value)),
        }
    if cls.__module__.startswith("emcee.moves") and cls.__name__ in _MOVES:
        settings = {key: item for key, item in vars(value).items() if key != "g0"}
        return {"move": cls.__name__, "settings": _encode(settings, arrays)}
    raise TypeError(
        f"{value!r} cannot be stored: arguments and sampler state may hold only numbers, text, "
        "arrays, lists, dicts, priors and registered classes"
    )


def encode(value: Any) -> tuple[str, list[Array]]:
    arrays: list[Array] = []
    return json.dumps(_encode(value, arrays)), arrays


def _registered_class(item: dict[str, Any]) -> type:
    base, name, provider = _BASES[item["kind"]], item["name"], item["provider"]
    # A class may have moved between a notebook and a package since the file was written.
    for full_name in (f"{provider}:{name}", name):
        try:
            return registry.lookup(base, full_name)
        except registry.UnknownName:
            continue
    remedy = f"install the plugin {provider}"
    if provider == registry.SESSION:
        remedy = f"define the class with @nsgp.register({name!r}) first"
    raise PluginError(
        f"the file needs {name!r} among the {item['kind']}, which is missing: {remedy}"
    )


@dataclass(eq=False)
class Unbuilt:
    """A prior, a registered class or a move, as the file describes it."""

    item: dict[str, Any]


def parse(text: str, arrays: Mapping[str, Array]) -> Any:
    """Return plain values, with an `Unbuilt` in place of each object that `build` makes."""

    def plain(item: dict[str, Any]) -> Any:
        match item:
            case {"float": "inf" | "-inf" | "nan" as name}:
                return float(name)
            case {"array": int(number)}:
                return arrays[str(number)]
            case {"tuple": list(items)}:
                return tuple(items)
            case {"dict": list(pairs)}:
                return dict(pairs)
            case {"scalar": str(tag), "parts": list(parts)}:
                return scalars.from_plain(tag, parts)
            case {"times": [kind, np.ndarray() as ticks, unit]} if ticks.dtype == np.int64:
                return ticks.view(scalars.time_dtype(kind, unit))
            case {"objects": list(items), "shape": list(shape)}:
                return tables.objects(items).reshape(shape)
            case {"texts": list(items), "shape": list(shape)}:
                return np.array(items, str).reshape(shape)
            case {"table": dict(table)}:
                return tables.table_from_plain(table)
            case {"series": [pd.DataFrame() as table, name]}:
                return table[0].rename(name)
            case {"index": dict(index)}:
                return tables.index_from_plain(index)
            case {"frame": dict(columns)}:  # only in format 1
                return pd.DataFrame(columns)
            case {"call": [tuple(), dict()]} | {"move": str(), "settings": dict()}:
                return Unbuilt(item)
        raise FileFormatError(f"the file holds an unknown kind of value, with keys {list(item)}")

    return json.loads(text, object_hook=plain)


def build(value: Any) -> Any:
    """Replace each `Unbuilt` with its object."""
    if isinstance(value, list | tuple):
        return type(value)(map(build, value))
    if isinstance(value, dict):
        return {key: build(item) for key, item in value.items()}
    if not isinstance(value, Unbuilt):
        return value
    item = build(value.item)
    if item.get("move") in _MOVES:
        import emcee

        return getattr(emcee.moves, item["move"])(**item["settings"])
    args, kwargs = item["call"]
    cls = priors.BY_NAME[item["prior"]] if "prior" in item else _registered_class(item)
    return cls(*args, **kwargs)


def decode(text: str, arrays: Mapping[str, Array]) -> Any:
    return build(parse(text, arrays))
