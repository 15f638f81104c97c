"""Python values as JSON and arrays. Decoding builds only priors and registered classes."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp import priors, registry
from nsgp.checks import Array
from nsgp.component import Component, call_arguments
from nsgp.errors import FileFormatError, PluginError

_BASES = {kind: base for base, kind in registry.KINDS.items()}
_MOVES = ("StretchMove", "DEMove", "WalkMove", "KDEMove")


def _encode(value: Any, arrays: list[Array]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, arrays) for item in items]

    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, pd.DataFrame):
        return {"frame": _encode({name: value[name].to_numpy() for name in value}, arrays)}
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        if np.asarray(value).dtype.kind not in "biuf":
            return each(value.tolist())
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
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


def decode(text: str, arrays: Mapping[str, Array]) -> Any:
    def build(item: dict[str, Any]) -> Any:
        if "float" in item:
            return float(item["float"])
        if "array" in item:
            return arrays[str(item["array"])]
        if "tuple" in item:
            return tuple(item["tuple"])
        if "dict" in item:
            return dict(item["dict"])
        if "frame" in item:
            return pd.DataFrame(item["frame"])
        if item.get("move") in _MOVES:
            import emcee

            return getattr(emcee.moves, item["move"])(**item["settings"])
        if "call" not in item:
            raise FileFormatError(
                f"the file holds an unknown kind of value, with keys {list(item)}"
            )
        args, kwargs = item["call"]
        cls = priors.BY_NAME[item["prior"]] if "prior" in item else _registered_class(item)
        return cls(*args, **kwargs)

    return json.loads(text, object_hook=build)
