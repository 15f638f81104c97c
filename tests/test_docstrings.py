"""Every argument of the public interface is named in a docstring that its reader will see."""

import inspect
import re

import pytest

import nsgp

# Users receive these, and never build them.
RETURNED = {"Fit", "LogPosterior", "Prediction", "Sites"}


def named(*owners):
    """The words in code spans, and the names of entries under Args or Attributes."""
    text = "\n".join(inspect.cleandoc(owner.__doc__ or "") for owner in owners)
    entries = re.findall(r"^ {4}\*{0,2}(\w+):", text, re.MULTILINE)
    return {*entries, *re.findall(r"\w+", " ".join(re.findall(r"`[^`]*`", text)))}


def arguments(function):
    names = inspect.signature(function).parameters
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def is_ours(item):
    return (getattr(item, "__module__", None) or "").partition(".")[0] == "nsgp"


def is_method(item):
    return inspect.isfunction(item) or inspect.ismethod(item)


def unexplained(name, item):
    """A method may leave an argument to its class, or to the method or class that it inherits."""
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from unexplained(f"{name}.{member}", getattr(item, member))
    elif not inspect.isclass(item):
        yield from (f"{name}({x})" for x in arguments(item) if x not in named(item))
    elif not issubclass(item, BaseException):
        if item.__name__ not in RETURNED:
            # A named tuple's arguments are those of its __new__.
            build = item.__new__ if issubclass(item, tuple) else item.__init__
            own = [] if build is object.__init__ else arguments(build)
            yield from (f"{name}({x})" for x in own if x not in named(item, build))
        classes = [cls for cls in item.__mro__ if cls is item or is_ours(cls)]
        for key, method in inspect.getmembers(item, is_method):
            if not key.startswith("_") and any(key in vars(cls) for cls in classes):
                versions = [getattr(cls, key) for cls in classes if key in vars(cls)]
                known = named(*classes, *versions)
                yield from (f"{name}.{key}({x})" for x in arguments(method) if x not in known)


@pytest.mark.parametrize("name", nsgp.__all__)
def test_every_argument_is_explained(name):
    assert list(unexplained(name, getattr(nsgp, name))) == []


def test_planted_gaps_are_found():
    class Walk(nsgp.Sampler):
        """A walk of some width, with `steps`.

        Args:
            seed: An integer.
        """

        def __init__(self, width, steps, seed): ...

        def step(self, target, x, state, rng, extra): ...

    assert list(unexplained("Walk", Walk)) == ["Walk(width)", "Walk.step(extra)"]
