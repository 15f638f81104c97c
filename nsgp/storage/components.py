"""The only objects that a file can build: priors, transforms, registered classes, emcee's moves."""

import dataclasses
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from nsgp import priors, registry
from nsgp.common.component import Component, call_arguments, form_of_call, show_as_written, snapshot
from nsgp.errors import FileFormatError, PluginError
from nsgp.transforms import choices

# The stored form of a value, to compare by; None if it has none.
Fingerprint = Callable[[Any], Any]
_BASES = {kind: base for base, kind in registry.KINDS.items()}
_MOVES = ("StretchMove", "DEMove", "WalkMove", "KDEMove")


def _differences(
    component: Component, call: inspect.BoundArguments, fingerprint: Fingerprint
) -> list[str]:
    """The attributes in which an object built from `call` would differ from `component`."""
    args, kwargs = snapshot((call.args[1:], call.kwargs))
    twin, own = type(component)(*args, **kwargs), vars(component)
    given = [x for x in (*args, *kwargs.values()) if isinstance(x, list | dict)]

    def compared(name: str, value: Any) -> bool:
        # Any other attribute may be a count or a cache.
        held = isinstance(value, np.ndarray | pd.DataFrame | pd.Series) or _is_record(value)
        return held or name in call.signature.parameters or any(value is x for x in given)

    def same(first: Any, second: Any) -> bool:
        if _is_record(first) and _is_record(second):
            first, second = vars(first), vars(second)
        return first is second or fingerprint(first) == fingerprint(second)

    return [
        name
        for name, value in vars(twin).items()
        if compared(name, value) and not same(value, own.get(name))
    ]


def _is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and hasattr(value, "__dict__")


def _call(component: Component, fingerprint: Fingerprint) -> dict[str, Any]:
    """The constructor's arguments, checked to build an equal object, and how they were written."""
    cls, (args, kwargs) = type(component), call_arguments(component)
    call = inspect.signature(cls.__init__).bind(component, *args, **kwargs)
    for name, value in list(call.arguments.items())[1:]:
        # The constructor may have made a set or a generator into something that can be stored.
        unordered = isinstance(value, set | frozenset | range) or hasattr(value, "__next__")
        if (unordered or type(value) is type({}.keys())) and name in vars(component):
            call.arguments[name] = vars(component)[name]
    if changed := _differences(component, call, fingerprint):
        raise TypeError(
            f"{component!r} cannot be stored: its arguments no longer give its {changed[0]!r}, so "
            "the file would hold another model. Build it anew rather than changing it or its "
            "arguments in place, and wrap anything random in context.remember"
        )
    return {"call": [call.args[1:], call.kwargs], "written": list(form_of_call(component))}


def _check_settings(name: str, settings: dict[str, Any]) -> None:
    for key, value in settings.items():
        if key == "bw_method" and isinstance(value, str):
            known = value in ("scott", "silverman")
        else:
            known = value is None or (
                isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)
            )
        if not known:
            raise TypeError(f"{name}'s {key} cannot be stored unless it is a number: {value!r}")


def describe(value: Any, fingerprint: Fingerprint) -> dict[str, Any]:
    """What `construct` needs. The values are still to be encoded."""
    if isinstance(value, type) and issubclass(value, Component):
        value = value()
    cls = type(value)
    if priors.BY_NAME.get(cls.__name__) is cls:
        return {"prior": cls.__name__, **_call(value, fingerprint)}
    if choices.BY_NAME.get(cls.__name__) is cls:
        return {"transform": cls.__name__, **_call(value, fingerprint)}
    if isinstance(value, Component) and issubclass(cls, tuple(registry.KINDS)):
        kind, (name, provider) = registry.KINDS[registry.base_of(cls)], registry.name_of(cls)
        return {"kind": kind, "name": name, "provider": provider, **_call(value, fingerprint)}
    if cls.__module__.startswith("emcee.moves") and cls.__name__ in _MOVES:
        settings = {key: item for key, item in vars(value).items() if key != "g0"}
        _check_settings(cls.__name__, settings)
        return {"move": cls.__name__, "settings": settings}
    raise TypeError(
        f"{value!r} cannot be stored: arguments and sampler state may hold only numbers, text, "
        "dates, arrays, tables, lists, dicts, nsgp's own priors and registered classes"
    )


def _registered_class(kind: str, name: str, provider: str) -> type:
    # A class may have moved between a notebook and a package since the file was written.
    for full_name in (f"{provider}:{name}", name):
        try:
            return registry.lookup(_BASES[kind], full_name)
        except registry.UnknownName:
            continue
    remedy = f"install the plugin {provider}"
    if provider == registry.REGISTERED:
        remedy = f"define the class with @nsgp.register({name!r}) first"
    elif provider == "nsgp":
        remedy = "upgrade nsgp"
    raise PluginError(f"the file needs {name!r} among the {kind}, which is missing: {remedy}")


def _class_of(item: dict[str, Any]) -> type | None:
    match item:
        case {"prior": str(name)}:
            return priors.BY_NAME.get(name)
        case {"transform": str(name)}:
            return choices.BY_NAME.get(name)
        case {"kind": str(kind), "name": str(name), "provider": str(provider)} if kind in _BASES:
            return _registered_class(kind, name, provider)
    return None


def construct(item: dict[str, Any]) -> Any:
    """The inverse of `describe`."""
    match item:
        case {"move": str(name), "settings": dict(settings)} if name in _MOVES:
            import emcee

            _check_settings(name, settings)
            return getattr(emcee.moves, name)(**settings)
        case {"call": [tuple(args), dict(kwargs)]} if cls := _class_of(item):
            built = cls(*args, **kwargs)
            match item.get("written"):
                case [int(count), list(keys)] if all(isinstance(key, str) for key in keys):
                    show_as_written(built, count, keys)
            return built
    names = {key: value for key, value in item.items() if isinstance(value, str)}
    raise FileFormatError(f"it holds an unknown kind of value, with keys {list(item)} and {names}")
