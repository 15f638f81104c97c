"""Names for the five kinds of plugin, from entry points and decorators."""

import functools
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, overload

import cloudpickle

from nsgp.common.arguments import suggest
from nsgp.entry_points import Entry, installed, normalized, rescan
from nsgp.errors import PluginError, warn
from nsgp.families.base import Family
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
    Family: "families",
}
REGISTERED = "register()"  # the provider of every class from `register`


@dataclass(frozen=True)
class _Registered(Entry):
    """A class that was given to `register` in this process."""

    cls: type

    def load(self) -> type:
        return self.cls


@dataclass(frozen=True)
class _Lent(Entry):
    """A class registered in another process. It is unpickled only if a task names it."""

    pickled: bytes | None
    failure: str
    origin: tuple[str, int]

    @functools.cached_property
    def _class(self) -> type:
        if self.pickled is None:
            raise TypeError(
                f"it cannot be sent to a worker: {self.failure}. Define it in a module that the "
                "workers can import, or pass workers=1"
            )
        return cloudpickle.loads(self.pickled)

    def load(self) -> type:
        # Unpickling a class where it was defined would replace its methods with copies.
        own = _registered.get((self.kind, _key(self.name)))
        return own.cls if own and self.origin == _origin() else self._class


_registered: dict[tuple[str, str], _Registered] = {}
_borrowed: ContextVar[tuple[_Lent, ...]] = ContextVar("borrowed", default=())
_INTERPRETER = uuid.uuid4().hex


def _origin() -> tuple[str, int]:
    return _INTERPRETER, os.getpid()


def _key(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def _own_entries(kind: str) -> list[Entry]:
    return [entry for entry in (*installed(), *_registered.values()) if entry.kind == kind]


def _entries(kind: str) -> list[Entry]:
    """The entries of a kind. In a worker, the caller's registered classes replace its own."""
    lent = {_key(entry.name): entry for entry in _borrowed.get() if entry.kind == kind}
    own = (e for e in _own_entries(kind) if e.provider != REGISTERED or _key(e.name) not in lent)
    return [*lent.values(), *own]


def lend() -> tuple[_Lent, ...]:
    """The classes from `register`, for `borrowed` in a worker."""
    lent = {(entry.kind, _key(entry.name)): entry for entry in _borrowed.get()}
    for key, entry in list(_registered.items()):
        try:
            pickled, failure = cloudpickle.dumps(entry.cls), ""
        except Exception as error:  # it matters only to a task that names this class
            pickled, failure = None, repr(error)
        described = entry.kind, entry.name, REGISTERED, "", entry.target
        lent.setdefault(key, _Lent(*described, pickled, failure, _origin()))
    return tuple(lent.values())


@contextmanager
def borrowed(names: tuple[_Lent, ...]) -> Iterator[None]:
    """A context in which this thread knows a caller's names. A worker may serve many callers."""
    token = _borrowed.set(names)
    try:
        yield
    finally:
        _borrowed.reset(token)


def _load(base: type, entry: Entry) -> type:
    provider = entry.provider
    source = "nsgp.register" if provider == REGISTERED else f"the distribution {provider}"
    try:
        cls = entry.load()
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"{entry.name!r}, from {source}, failed to load: {error!r}. Repair or reinstall it, "
            "or choose another from nsgp.available()"
        ) from error
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise PluginError(
            f"{entry.name!r}, from {source}, is not a subclass of {base.__name__}; derive it from "
            f"nsgp.{base.__name__}, or mend its entry point"
        )
    return cls


def _matching(kind: str, name: str) -> list[Entry]:
    """One entry for each class that `name` or `provider:name` may mean."""
    wanted, _, short = name.rpartition(":")
    found = [entry for entry in _entries(kind) if _key(entry.name) == _key(short)]
    if wanted:
        wanted = normalized(wanted)
        exact = [entry for entry in found if normalized(entry.provider) == wanted]
        found = exact or [e for e in found if _key(normalized(e.provider)) == _key(wanted)]
    found = [entry for entry in found if isinstance(entry, _Lent)] or found
    return list({entry.target: entry for entry in sorted(found, key=_built_in)}.values())


def _built_in(entry: Entry) -> bool:
    return normalized(entry.provider) == "nsgp"


def _choose(base: type, matches: list[Entry]) -> type:
    first, providers = matches[0], {entry.provider for entry in matches}
    if len(providers) > 1:
        choices = " or ".join(repr(f"{entry.provider}:{entry.name}") for entry in matches)
        message = f"the name {first.name!r} is claimed by more than one provider; write {choices}"
        built_in = list(filter(_built_in, matches))
        if not built_in:
            raise PluginError(message)
        # Installing a plugin must not change or break a program that names a built-in.
        warn(f"{message}. The built-in is used.", UserWarning)
        return _load(base, built_in[0])
    if len(matches) > 1:
        raise PluginError(
            f"the distribution {first.provider} gives the name {first.name!r} to "
            f"{' and '.join(entry.target for entry in matches)}; import the one that you want"
        )
    return _load(base, first)


def lookup(base: type, name: str) -> type:
    """Return the class called `name` or `provider:name`; case and underscores are ignored."""
    kind = KINDS[base]
    if not _matching(kind, name):
        rescan()  # it may have been installed since
    if not (matches := _matching(kind, name)):
        hint = suggest(name.rpartition(":")[2], [entry.name for entry in _entries(kind)])
        if base is ParameterProcess and set(name) & set("+(|"):
            hint = f"For a formula, write nsgp.Additive({name!r})."
        raise UnknownName(f"there is no {name!r} among the {kind}. {hint}")
    return _choose(base, matches)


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
    """Return an instance of a registered class: `nsgp.create("sgv", neighbors=20)`.

    Args:
        name: One that `available` lists, or "provider:name" where providers clash. Case, hyphens
            and underscores are ignored.
        *args: For the class's constructor.
        **kwargs: Likewise.

    Raises:
        ValueError: If nothing has that name. The text offers near matches.
        PluginError: If the name is ambiguous, or its class fails to load.
    """
    if not any(_matching(kind, name) for kind in KINDS.values()):
        rescan()
    classes = [lookup(base, name) for base, kind in KINDS.items() if _matching(kind, name)]
    if not classes:
        known = [entry.name for kind in KINDS.values() for entry in _entries(kind)]
        raise UnknownName(f"nothing is registered as {name!r}. {suggest(name, known)}")
    if len(classes) > 1:
        raise PluginError(f"{name!r} names more than one kind of class: {classes}; import one")
    return classes[0](*args, **kwargs)


def base_of(cls: type) -> type:
    for base in KINDS:
        if isinstance(cls, type) and issubclass(cls, base):
            return base
    raise TypeError(
        f"{cls!r} is not a subclass of {', '.join(base.__name__ for base in KINDS)}; derive it "
        "from one of those"
    )


def _target(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def name_of(cls: type) -> tuple[str, str]:
    """Return the (name, provider) under which a class is registered."""
    for entry in _entries(KINDS[base_of(cls)]):
        # By name for `register`, since running a notebook cell again makes a new class.
        by_name = entry.provider == REGISTERED
        if entry.target == _target(cls) if by_name else entry.imported() is cls:
            return entry.name, entry.provider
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

    The name then stands for the class in models and in saved fits. The class must derive from
    `ParameterProcess`, `Likelihood`, `Sampler`, `Predictor` or `Family`, and is returned unchanged.
    Defining a class again replaces it.

    Args:
        name: Text without a ":", or the class itself, which then goes by its own name.

    Raises:
        PluginError: If another class of that kind holds the name.
    """
    if not isinstance(name, str):
        return register(getattr(name, "__name__", ""))(name)

    def decorate(cls: Class) -> Class:
        kind = KINDS[base_of(cls)]
        if not name or ":" in name:
            raise ValueError(f"a name must be neither empty nor contain ':', unlike {name!r}")
        for entry in _own_entries(kind):
            if _key(entry.name) != _key(name):
                continue
            holder, same_name = entry.provider, entry.class_name == cls.__name__
            if isinstance(entry, _Registered):
                if same_name:
                    continue
                holder = entry.class_name
            elif same_name and entry.package == cls.__module__.partition(".")[0]:
                return cls  # a plugin that has both the decorator and the entry point
            raise PluginError(
                f"the name {name!r} is already taken, by {holder}; choose another, which "
                "nsgp.available() does not list"
            )
        _registered[kind, _key(name)] = _Registered(kind, name, REGISTERED, "", _target(cls), cls)
        return cls

    return decorate


def available() -> "pd.DataFrame":
    """List every registered name, without importing any plugin.

    Returns:
        A row for each, with its `kind` ("processes", "likelihoods", "samplers", "predictors" or
            "families"), `name`, `provider` (a distribution, or "register()"), that provider's
            `version`, and `clash`: whether another class of its kind has the name too.
    """
    import pandas as pd

    rescan()
    rows = []
    for kind in KINDS.values():
        for entry in sorted(_entries(kind), key=lambda entry: (entry.name, entry.provider)):
            clash = len(_matching(kind, entry.name)) > 1
            rows.append((kind, entry.name, entry.provider, entry.version, clash))
    return pd.DataFrame(rows, columns=["kind", "name", "provider", "version", "clash"])
