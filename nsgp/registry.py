"""Names for processes, likelihoods, samplers and predictors, from entry points and decorators."""

import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, overload

import entrypoints

from nsgp.checks import suggest
from nsgp.errors import PluginError, warn
from nsgp.likelihoods.base import Likelihood
from nsgp.predictors.base import Predictor
from nsgp.processes.base import ParameterProcess
from nsgp.samplers.base import Sampler

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
Class = TypeVar("Class", bound=type)

KINDS: dict[type, str] = {
    ParameterProcess: "processes",
    Likelihood: "likelihoods",
    Sampler: "samplers",
    Predictor: "predictors",
}
SESSION = "register()"
_registered: dict[tuple[str, str], type] = {}


def _key(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


@functools.lru_cache(maxsize=16)
def _scan(kind: str, path: tuple[str, ...]) -> list[tuple[str, str, Any]]:
    """(name, provider, entry point) for a group. The same distribution may be found twice."""
    found: dict[tuple[str, str], Any] = {}
    for folder in path:
        for point in entrypoints.get_group_all(f"nsgp.{kind}", path=[folder]):
            provider = point.distro.name if point.distro else point.module_name
            found.setdefault((point.name, provider.replace("_", "-")), point)
    return [(*key, point) for key, point in found.items()]


def _entries(kind: str) -> list[tuple[str, str, Any]]:
    session = [(name, SESSION, cls) for (group, name), cls in _registered.items() if group == kind]
    return _scan(kind, tuple(map(str, sys.path))) + session


def _load(base: type, name: str, provider: str, source: Any) -> type:
    if isinstance(source, type):
        return source
    try:
        cls = source.load()
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"{name!r}, from the distribution {provider}, failed to load: {error!r}"
        ) from error
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise PluginError(
            f"{name!r}, from the distribution {provider}, is not a subclass of {base.__name__}"
        )
    return cls


def lookup(base: type, name: str) -> type:
    """Return the class called `name` or `provider:name`; case and underscores are ignored."""
    kind, (wanted, _, short) = KINDS[base], name.rpartition(":")

    def matching() -> list[tuple[str, str, Any]]:
        return [
            entry
            for entry in _entries(kind)
            if _key(entry[0]) == _key(short) and _key(wanted) in ("", _key(entry[1]))
        ]

    if not matching():
        _scan.cache_clear()  # it may have been installed since
    matches = matching()
    if not matches:
        known = [entry[0] for entry in _entries(kind)]
        raise UnknownName(f"there is no {name!r} among the {kind}. {suggest(short, known)}")
    if len(matches) > 1:
        choices = " or ".join(repr(f"{provider}:{short}") for _, provider, _ in matches)
        message = f"the name {short!r} is claimed by more than one provider; write {choices}"
        built_in = [entry for entry in matches if entry[1] == "nsgp"]
        if not built_in:
            raise PluginError(message)
        # Installing a plugin must not change or break a program that names a built-in.
        warn(f"{message}. The built-in is used.", UserWarning)
        matches = built_in
    return _load(base, *matches[0])


class UnknownName(ValueError):
    """No class is registered under a name."""


def resolve(base: type[T], given: Any, role: str) -> T:
    """Return an instance of `base`, from an instance, a class or a registered name."""
    if isinstance(given, str):
        given = lookup(base, given)
    if isinstance(given, type) and issubclass(given, base):
        try:
            return given()
        except TypeError as error:
            raise TypeError(
                f"{role}: {given.__name__} cannot be built without arguments ({error}); "
                "pass an instance, or nsgp.create(name, ...)"
            ) from error
    if not isinstance(given, base):
        raise TypeError(f"{role} must be a {base.__name__} or a registered name, not {given!r}")
    return given


def create(name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Build a registered class with arguments: `nsgp.create("sgv", neighbors=20)`."""
    classes = []
    for base in KINDS:
        try:
            classes.append(lookup(base, name))
        except UnknownName:
            continue
    if not classes:
        known = [entry[0] for kind in KINDS.values() for entry in _entries(kind)]
        raise UnknownName(f"nothing is registered as {name!r}. {suggest(name, known)}")
    if len(classes) > 1:
        raise PluginError(f"{name!r} names more than one kind of class: {classes}; import one")
    return classes[0](*args, **kwargs)


def base_of(cls: type) -> type:
    for base in KINDS:
        if isinstance(cls, type) and issubclass(cls, base):
            return base
    raise TypeError(f"{cls!r} is not a subclass of {', '.join(base.__name__ for base in KINDS)}")


def name_of(cls: type) -> tuple[str, str]:
    """Return the (name, provider) under which a class is registered."""
    base = base_of(cls)
    entries = _entries(KINDS[base])
    for name, provider, source in entries:
        if isinstance(source, type):
            # By name, since running a notebook cell again makes a new class.
            same = (source.__module__, source.__qualname__) == (cls.__module__, cls.__qualname__)
        else:
            module = sys.modules.get(source.module_name)
            same = getattr(module, source.object_name or "", None) is cls
        if same:
            return name, provider
    raise PluginError(
        f"{cls.__name__} is not registered, so a file cannot refer to it. Call "
        f'nsgp.register("some_name")({cls.__name__}), or give it an entry point'
    )


@overload
def register(name: str) -> Callable[[Class], Class]: ...
@overload
def register(name: Class) -> Class: ...
def register(name: Any) -> Any:
    """Register a class until Python exits: `@nsgp.register("name")`, or `@nsgp.register`.

    Defining a class again replaces it. A name that something else holds is a `PluginError`.
    """
    if not isinstance(name, str):
        return register(getattr(name, "__name__", ""))(name)

    def decorate(cls: Class) -> Class:
        kind = KINDS[base_of(cls)]
        if not name or ":" in name:
            raise ValueError(f"a name must be neither empty nor contain ':', unlike {name!r}")
        for other, provider, source in _entries(kind):
            if _key(other) != _key(name):
                continue
            if not (isinstance(source, type) and source.__name__ == cls.__name__):
                holder = source.__name__ if isinstance(source, type) else provider
                raise PluginError(f"the name {name!r} is already taken, by {holder}")
            del _registered[kind, other]
        _registered[kind, name] = cls
        return cls

    return decorate


def available() -> "pd.DataFrame":
    """List every registered name with its kind and provider, and flag clashes. Loads nothing."""
    import pandas as pd

    _scan.cache_clear()
    rows = []
    for kind in KINDS.values():
        entries = _entries(kind)
        keys = [_key(entry[0]) for entry in entries]
        for name, provider, source in sorted(entries, key=lambda entry: entry[:2]):
            version = getattr(getattr(source, "distro", None), "version", None) or ""
            rows.append((kind, name, provider, version, keys.count(_key(name)) > 1))
    return pd.DataFrame(rows, columns=["kind", "name", "provider", "version", "clash"])
