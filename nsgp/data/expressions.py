"""Evaluating a factor with the closed set of operations. No text is ever run as Python.

Each operation acts row by row, or through a state learnt from the training rows, and yields a
result whose size is bounded by the table's.
"""

import ast
import dataclasses
import inspect
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.data import dates, operations
from nsgp.data.columns import as_label
from nsgp.data.syntax import Column, Parsed, reads_columns
from nsgp.errors import DataWarning, warn

Columns = Mapping[str, pd.Series]

# Far beyond any model's needs, yet too small to exhaust the machine that opens a file.
_LARGEST = {"df": 200, "knots": 200, "degree": 25}
_LONGEST_TEXT = 1000
_ARGUMENTS = {np.clip: 3, np.where: 3}
_CLIP_KEYWORDS = frozenset({"a_min", "a_max", "min", "max"})


class NotClosed(ValueError):
    """A factor needs more than the closed set of operations. The message says what."""


def check_closed(node: ast.AST, setting: bool = False) -> None:
    """Raise `NotClosed` unless `node` is in the set. A `setting`, such as knots, may be a list."""
    parts: list[Any] = []
    match node:
        case Column() if not setting:
            pass
        case ast.Constant(value=value) if isinstance(value, int | float | str | None):
            if isinstance(value, str) and len(value) > _LONGEST_TEXT:
                raise NotClosed("a very long string")
        case ast.BinOp(left, op, right) if type(op) in operations.OPERATORS:
            parts = [left, right]
        case ast.UnaryOp(op, operand) if type(op) in operations.OPERATORS:
            parts = [operand]
        case ast.Compare(left, [op], [right]) if type(op) in operations.COMPARISONS:
            parts = [left, right]
        case ast.List(items) | ast.Tuple(items) if setting:
            for item in items:
                check_closed(item, True)
        case ast.Call() if operations.dotted_name(node.func) in operations.functions():
            parts = _check_call(node)
        case _:
            name = operations.dotted_name(node.func if isinstance(node, ast.Call) else node)
            allowed = [*operations.CONSTANTS, *(operations.contrasts() if setting else ())]
            if name not in allowed or isinstance(node, ast.Call):
                raise NotClosed(_describe(node))
    for part in parts:
        if setting and reads_columns(part):
            raise NotClosed(_describe(Column()))
        check_closed(part)


def _describe(node: ast.AST) -> str:
    if isinstance(node, Column):
        return "a column as a transform's setting"
    node = node.func if isinstance(node, ast.Call) else node
    name = operations.dotted_name(node) or getattr(node, "attr", None)
    return repr(name) if name else f"Python's {type(getattr(node, 'op', node)).__name__} syntax"


def _check_call(node: ast.Call) -> list[ast.expr]:
    """Check a call's settings, and return the arguments that hold data."""
    name, keywords = operations.dotted_name(node.func), {k.arg: k.value for k in node.keywords}
    if any(key is None or key.startswith("_") for key in keywords):
        raise NotClosed(f"a hidden argument of {name!r}")
    if name in operations.ELEMENTWISE:
        # One argument more would be NumPy's `out`.
        function = operations.ELEMENTWISE[name]
        count = _ARGUMENTS.get(function, getattr(function, "nin", 1))
        allowed = _CLIP_KEYWORDS if function is np.clip else frozenset()
        given = len(node.args) + len(keywords)
        if not keywords.keys() <= allowed or given > count or (given < count and not allowed):
            raise NotClosed(f"other arguments than {name!r} usually takes")
        return [*node.args, *keywords.values()]
    data = [] if name in operations.contrasts() else node.args[:1]
    data += [keywords.pop("data")] if "data" in keywords else []
    for argument in (*node.args[len(data) :], *keywords.values()):
        check_closed(argument, True)
    return data


class Expression:
    """A factor, and what its transforms learnt when it was first evaluated.

    With `format1`, `exp10` and comparisons with categories keep the mistaken meanings under which
    the draws in a file of that format were made.
    """

    row_dependent = False

    def __init__(self, parsed: Parsed, format1: bool) -> None:
        self.tree, self.label, self.columns = parsed.tree, parsed.label, parsed.columns
        self.format1, self.learning = format1, True
        self.states: dict[ast.AST, dict[str, Any]] = {}
        self.seen: dict[ast.AST | None, pd.Index] = {}

    def evaluate(self, columns: Columns) -> Any:
        value = self.value(self.tree, columns)
        if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "U":
            value = pd.Series(value, dtype=object)
        encoded = hasattr(value, "__formulaic_metadata__")  # as by C(), which checks its own
        if isinstance(value, pd.Series) and value.dtype.kind == "O" and not encoded:
            self._require_seen(None, value)
        self.learning = False
        return value

    def value(self, node: ast.expr, columns: Columns) -> Any:
        match node:
            case Column(name=name):
                return columns[name]
            case ast.Constant(value=value):
                return _bounded(value)
            case ast.List(items):
                return [self.value(item, columns) for item in items]
            case ast.Tuple(items):
                return tuple(self.value(item, columns) for item in items)
            case ast.BinOp(left, op, right):
                return self.apply(
                    op, *(_operand(op, self.value(x, columns)) for x in (left, right))
                )
            case ast.UnaryOp(op, operand):
                return self.apply(op, _operand(op, self.value(operand, columns)))
            case ast.Compare(left, [op], [right]):
                pair = self.value(left, columns), self.value(right, columns)
                return self.apply(op, *self._comparable(*pair))
            case ast.Call(function, args, keywords):
                named = {str(k.arg): self.value(k.value, columns) for k in keywords}
                given = [self.value(arg, columns) for arg in args]
                return self.call(node, self.value(function, columns), given, named)
        known = operations.CONSTANTS | operations.functions()
        return known[str(operations.dotted_name(node))]

    def apply(self, op: ast.AST, *operands: Any) -> Any:
        if type(op) in operations.COMPARISONS:
            _check_operands(operands, text=True)
            return operations.COMPARISONS[type(op)](*operands)
        _check_operands(operands)
        if isinstance(op, ast.Pow) and all(type(x) is int for x in operands) and operands[1] > 64:
            return math.pow(*operands)
        return _bounded(operations.OPERATORS[type(op)](*operands))

    def check_arguments(self, name: str, function: Any, args: list[Any], named: Any) -> None:
        if name in operations.ELEMENTWISE:
            given = [x for x in (*args, *named.values()) if x is not None]
            if function is not operations.identity:
                _check_operands(given, text=function is np.where)
        elif name in operations.EXPANSIONS:
            if isinstance(args[0], dict) or np.ndim(args[0]) != 1:
                raise ValueError(f"{name}() needs a single column")
            settings = inspect.signature(function).bind(*args, **named).arguments
            settings["knots"] = np.size(settings.get("knots"))  # type: ignore[arg-type]
            for key, largest in _LARGEST.items():
                if abs(settings.get(key) or 0) > largest:
                    raise NotClosed(f"{name}() with {key} above {largest}")
        elif name == "C" and self.learning and np.ndim(args[0]) == 1:
            # More levels or contrasts than categories would be collinear, and may be legion.
            lists = [x for x in (*args[1:], *named.values()) if isinstance(x, list | tuple)]
            sizes = [size for each in lists for size in np.shape(each)]
            if max(sizes, default=0) > max(2, len(pd.unique(np.asarray(args[0])))) + 1:
                raise NotClosed("more levels or contrasts than there are categories")

    def call(self, node: ast.Call, function: Any, args: list[Any], named: dict[str, Any]) -> Any:
        name = operations.dotted_name(node.func) or ""
        if name in (*operations.STATEFUL, "C") and "data" in named:
            args = [named.pop("data"), *args]
        self.check_arguments(name, function, args, named)
        if name == "exp10" and self.format1:
            self.tell_of_format1("exp10(x) as x ** 10")
            return np.power(args[0], 10)
        if name == "C":
            return self._categories(node, function, *args, **named)
        if name == "bs" and len(args) < 8:
            # A grid nearly always reaches past the stations' range, where formulaic would refuse.
            named.setdefault("extrapolation", "clip")
        if name in operations.STATEFUL:
            named["_state"] = self.states.setdefault(node, {})
        return function(*args, **named)

    def _categories(
        self, node: ast.Call, function: Any, data: Any, contrasts: Any = None, **named: Any
    ) -> Any:
        if isinstance(data, dict) or np.ndim(data) != 1:
            raise ValueError("C() needs a single column")
        if is_categorical(data):
            named["levels"] = as_labels(named.get("levels"))
            if isinstance(getattr(contrasts, "base", None), numbers.Real):
                contrasts = dataclasses.replace(contrasts, base=as_label(contrasts.base))
        # Dates name their categories, unless the formula speaks of them as days.
        in_days = self.format1 or named.get("levels") or hasattr(contrasts, "base")
        if Column in map(type, node.args[:1]) and "times" in data.attrs and not in_days:
            data = pd.Series(dates.from_days(data.to_numpy(), data.attrs["times"]))
        elif getattr(data, "dtype", None) == np.float64 and _are_whole(data):
            data = data.astype(np.int64)  # every numeric column is held as doubles
        if named.get("levels") is not None:
            self.seen[node] = pd.Index(named["levels"])
        self._require_seen(node, data)
        return function(data, contrasts, **named)

    def _require_seen(self, key: ast.AST | None, values: Any) -> None:
        found = pd.Index(pd.unique(np.asarray(values)))
        if found.hasnans:
            raise ValueError("a category is missing; fill it in, or leave out such rows")
        if (unseen := ~found.isin(self.seen.setdefault(key, found))).any():
            raise ValueError(
                f"it has the category {found[unseen].tolist()[0]!r}, which the training data or "
                f"its levels lack; they have {self.seen[key].tolist()}. Recode it as one of "
                "those, or leave out its rows"
            )

    def _comparable(self, left: Any, right: Any) -> tuple[Any, Any]:
        """Categories are held as text, so those that were numbers are read back as numbers."""
        for one, other in ((left, right), (right, left)):
            if is_categorical(one) and _is_numeric(other):
                if self.format1:
                    self.tell_of_format1("no category as equal to any number")
                    break
                one = _category_numbers(one)
                return (one, other) if other is right else (other, one)
            if isinstance(other, str) and self.learning and not self.format1:
                if _is_numeric(one):
                    raise ValueError(
                        f"it compares numbers, or dates in days, with {other!r}. Write a number "
                        "without quotes, or make the comparison a column of the table"
                    )
                if is_categorical(one) and other not in one.cat.categories:
                    levels = list(one.cat.categories)
                    warn(
                        f"In {self.label!r}, {other!r} is none of {levels}, so no row equals it. "
                        "Check its spelling",
                        DataWarning,
                    )
        return left, right

    def tell_of_format1(self, mistake: str) -> None:
        if self.learning:
            warn(
                f"The release that made this fit read {self.label!r} wrongly: it took {mistake}. "
                "That reading is kept, so that it matches the draws. Fit the model again.",
                DataWarning,
            )


def is_categorical(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def as_labels(value: Any) -> Any:
    """Turn numbers into the labels of categories, also in a collection or a mapping's keys."""
    if isinstance(value, dict):
        return {as_labels(key): item for key, item in value.items()}
    if isinstance(value, list | tuple | set | range | np.ndarray):
        return [as_labels(item) for item in value]
    return as_label(value) if isinstance(value, numbers.Real) else value


def _operand(op: ast.AST, value: Any) -> Any:
    """A column of booleans is held as 0 and 1, on which logic is not defined."""
    logical = isinstance(op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    if logical and isinstance(value, pd.Series) and value.dtype.kind == "f":
        return value.astype(bool) if value.isin([0, 1]).all() else value
    return value


def _bounded(value: Any) -> Any:
    """Python's integers have no limit, nor has the time that arithmetic on them takes."""
    return float(value) if isinstance(value, int) and abs(value) >= 2**63 else value


def _are_whole(values: Any) -> bool:
    return bool(np.all((np.abs(values) < 2**53) & (values == np.rint(values))))


def _is_numeric(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(value, int | float) if dtype is None else dtype.kind in "biuf"


def _category_numbers(values: pd.Series) -> pd.Series:
    labels = pd.Series(values.cat.categories).replace({"False": "0", "True": "1"})
    found = pd.to_numeric(labels, errors="coerce").to_numpy(dtype=float)
    if np.isnan(found).all():
        raise ValueError(
            f"it compares the categories {list(values.cat.categories)} with a number. Compare "
            "them with one of those, in quotes"
        )
    return pd.Series(found[values.cat.codes], values.index)


def _check_operands(operands: Any, text: bool = False) -> None:
    for operand in operands:
        textual = isinstance(operand, str) or getattr(operand, "dtype", None) is not None
        if not (_is_numeric(operand) or (text and textual)):
            raise ValueError(
                "it does arithmetic on categories, text or a spline. For an interaction write "
                "a:b; otherwise make it a column of the table"
            )
    shapes = [np.shape(operand) for operand in operands]
    if math.prod(np.broadcast_shapes(*shapes)) > max(map(math.prod, shapes), default=1):
        raise ValueError(
            f"it combines values of shapes {shapes}. Make it a column of the table instead"
        )
