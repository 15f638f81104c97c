"""The closed set of operations that a formula from a file may use."""

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_NUMPY = (
    *(np.absolute, np.arccos, np.arcsin, np.arcsinh, np.arctan, np.arctan2, np.cbrt, np.ceil),
    *(np.clip, np.cos, np.cosh, np.deg2rad, np.exp, np.exp2, np.expm1, np.floor, np.hypot, np.log),
    *(np.log10, np.log1p, np.log2, np.maximum, np.minimum, np.power, np.radians, np.sign, np.sin),
    *(np.sinh, np.sqrt, np.square, np.tan, np.tanh, np.where),
)
CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
# These learn a state from the training rows. Those of the first kind expand a column into several.
EXPANSIONS = frozenset({"bs", "cc", "cr", "cs", "poly"})
STATEFUL = EXPANSIONS | {"center", "scale", "standardize"}


def exp10(x: Any) -> Any:
    return np.power(10.0, x)


def identity(x: Any) -> Any:
    return x


_PLAIN = {function.__name__: function for function in _NUMPY} | {"abs": np.abs}
_QUALIFIED = {f"np.{name}": function for name, function in _PLAIN.items()}
ELEMENTWISE: dict[str, Any] = _PLAIN | _QUALIFIED | {"exp10": exp10, "I": identity}


@functools.cache
def contrasts() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    short = ("treatment", "sum", "helmert", "diff", "poly")
    named = {name.title(): TRANSFORMS[name.title()] for name in short}
    return named | {f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in short}


@functools.cache
def functions() -> dict[str, Any]:
    """Everything that may be called, by name."""
    from formulaic.transforms import TRANSFORMS

    return ELEMENTWISE | contrasts() | {name: TRANSFORMS[name] for name in (*STATEFUL, "C")}


def dotted_name(node: ast.AST) -> str | None:
    """The text of a node such as `log` or `np.log`, and otherwise None."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=module), attr=name):
            return f"{module}.{name}"
    return None
