"""What plugins, transforms and priors have in common."""

import inspect
from typing import Any, Self

import numpy as np
import pandas as pd


class Component:
    """An object that remembers its constructor's arguments, so it can be shown and saved."""

    _call: tuple[tuple[Any, ...], dict[str, Any]]
    # A loaded object is built with all its defaults, but is shown as its user wrote it.
    _written: tuple[tuple[Any, ...], dict[str, Any]] | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._call = snapshot((args, kwargs))
        return self

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        args, kwargs = self._written or self._call
        parts = [*map(brief, args), *(f"{key}={brief(value)}" for key, value in kwargs.items())]
        return f"{type(self).__name__}({', '.join(parts)})"


def snapshot(value: Any) -> Any:
    """A copy of containers, arrays and tables that shares every other object with the original."""
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if type(value) is dict:
        return {key: snapshot(item) for key, item in value.items()}
    # A mapped file may not fit in memory.
    if isinstance(value, np.ndarray) and not isinstance(value, np.memmap):
        return value.copy("K")
    return value.copy() if isinstance(value, pd.DataFrame | pd.Series) else value


def brief(value: Any) -> str:
    """A short repr: four figures for a number, a shape for a large array."""
    if hasattr(value, "shape") and np.ndim(value) > 0:
        if np.size(value) > 6:
            return f"<{' x '.join(map(str, value.shape))} array>"
        value = np.asarray(value).tolist()
    if isinstance(value, list):
        shown = [*map(brief, value[:6]), *["..."] * (len(value) > 6)]
        return f"[{', '.join(shown)}]"
    if isinstance(value, float | np.floating | np.ndarray):
        return f"{float(value):.4g}"
    return repr(value)


def call_arguments(component: Component) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The constructor's arguments with its defaults filled in, which a later release may change."""
    args, kwargs = component._call
    bound = inspect.signature(type(component).__init__).bind(component, *args, **kwargs)
    for name, parameter in bound.signature.parameters.items():
        if isinstance(parameter.default, bool | int | float | str):
            bound.arguments.setdefault(name, parameter.default)
    return bound.args[1:], bound.kwargs


def form_of_call(component: Component) -> tuple[int, list[str]]:
    """How many arguments its user gave by position, and the names of the others."""
    args, kwargs = component._written or component._call
    return len(args), list(kwargs)


def show_as_written(component: Component, count: int, names: list[str]) -> None:
    """Have an object that was built from `call_arguments` shown in its earlier `form_of_call`."""
    args, kwargs = component._call
    bound = inspect.signature(type(component).__init__).bind(component, *args, **kwargs)
    given = bound.arguments | kwargs
    component._written = args[:count], {name: given[name] for name in names if name in given}


def overrides(instance: object, base: type, method: str) -> bool:
    return getattr(type(instance), method) is not getattr(base, method)


def defined_together(instance: object, method: str, derivative: str) -> bool:
    """False if a subclass redefines `method` but inherits `derivative`, which may not suit it."""
    for cls in type(instance).__mro__:
        if derivative in vars(cls):
            return True
        if method in vars(cls):
            return False
    return False
