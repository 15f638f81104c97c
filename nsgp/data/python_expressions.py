"""Evaluating a factor that may hold any Python: in scripts, and in files that the user trusts.

This is the only module that runs a formula's text.
"""

import ast
import builtins
import copy
import itertools
import operator
from typing import Any

import numpy as np
import pandas as pd

from nsgp.data import operations
from nsgp.data.expressions import (
    Columns,
    Expression,
    NotClosed,
    as_labels,
    check_closed,
    is_categorical,
)
from nsgp.data.syntax import Column, Parsed, reads_columns

_FROM_R = {
    "s": "a smooth needs nsgp.Additive",
    "offset": "an offset needs nsgp.Additive",
    "te": "a smooth has one covariate, as in s(x)",
    "factor": "write C(x) for categories",
}

_OPERATORS = operations.OPERATORS | operations.COMPARISONS
_OPERATORS |= {ast.MatMult: operator.matmul, ast.Not: operator.not_}
# The methods and functions that match their other arguments against a column's categories.
_MATCHING = frozenset({"eq", "equal", "isin", "map", "ne", "not_equal"})
_PROBED_ROWS = 2_000_000  # in all, which bounds the cost on a large table


class PythonExpression(Expression):
    """A summary of a column, such as `np.mean(x)` or `x.max()`, keeps its training value.

    Any other dependence of a row on the rest is found by evaluating parts of the table alone.
    """

    def __init__(self, parsed: Parsed, format1: bool) -> None:
        super().__init__(parsed, format1)
        self.summaries: dict[ast.AST, Any] = {}
        try:
            check_closed(self.tree)
            self.closed = True
        except NotClosed:
            self.closed = False

    def evaluate(self, columns: Columns) -> Any:
        learning, value = self.learning, super().evaluate(columns)
        if self.closed or self._is_row_by_row(value, columns):
            return value
        if not learning:
            raise ValueError("its value at one row depends on the other rows")
        # What looked like a summary may be a size, as in np.ones(len(x)).
        self.summaries = {}
        self.row_dependent = not self._is_row_by_row(value, columns)
        return value

    def _is_row_by_row(self, value: Any, columns: Columns) -> bool:
        """Whether parts of the table, evaluated alone, get the values that they have in `value`."""
        whole = _by_row(value)
        if not columns or whole.ndim == 0:
            return True
        shuffled = np.random.default_rng(0).permutation(len(whole))
        numbers = [x.to_numpy() for x in columns.values() if x.dtype.kind == "f"]
        extremes = [pick(x) for x in numbers for pick in (np.argmin, np.argmax)]
        singles = np.unique([0, len(whole) - 1, *shuffled[:3], *extremes])[:, None]
        # Split by each binary digit of their places, any two rows are parted at least once.
        digits = range(min((len(whole) - 1).bit_length(), 1 + _PROBED_ROWS // len(whole)))
        places = np.arange(len(whole))
        halves = (shuffled[places >> digit & 1 == side] for digit in digits for side in (0, 1))
        for rows in itertools.chain(singles, halves):
            try:
                few = {name: x.iloc[rows].reset_index(drop=True) for name, x in columns.items()}
                alone = _by_row(self.value(self.tree, few))
            except Exception:
                return False
            if not _same(alone, whole[rows], whole):
                return False
        return True

    def value(self, node: ast.expr, columns: Columns) -> Any:
        if node in self.summaries:
            return self.summaries[node]
        value = self._value(node, columns)
        if self.learning and reads_columns(node):
            rows = len(next(iter(columns.values())))
            if _is_summary(value, rows):
                self.summaries[node] = value
        return value

    def _value(self, node: ast.expr, columns: Columns) -> Any:
        if any(map(_unpacks, ast.iter_child_nodes(node))):
            return _run(node, columns)
        match node:
            case Column(name=name):
                return columns[name].copy()  # a function may write to it
            case ast.Name(id=name):
                names = _names()
                if name not in names:
                    advice = _FROM_R.get(name, "NumPy's start with np.")
                    raise ValueError(f"there is no function {name!r}; {advice}")
                return names[name]
            case ast.Attribute(value=owner, attr=name):
                return getattr(self.value(owner, columns), name)
            case ast.Subscript(value=owner, slice=key):
                return self.value(owner, columns)[self.value(key, columns)]
            case ast.Slice(lower, upper, step):
                return slice(*(end and self.value(end, columns) for end in (lower, upper, step)))
            case ast.BinOp(op=op) | ast.UnaryOp(op=op) | ast.Compare(ops=[op]):
                if type(op) in _OPERATORS:
                    return super().value(node, columns)
            case ast.Call() | ast.Constant() | ast.List() | ast.Tuple():
                return super().value(node, columns)
        return _run(node, columns)

    def apply(self, op: ast.AST, *operands: Any) -> Any:
        return _OPERATORS[type(op)](*operands)

    def check_arguments(self, name: str, function: Any, args: list[Any], named: Any) -> None:
        """A script may ask for anything."""

    def call(self, node: ast.Call, function: Any, args: list[Any], named: dict[str, Any]) -> Any:
        subjects = [getattr(function, "__self__", None), *args[:1]]
        if getattr(node.func, "attr", None) in _MATCHING and any(map(is_categorical, subjects)):
            labelled = [as_labels(arg) for arg in args]
            if not self.format1:
                args = labelled
            elif repr(labelled) != repr(args):
                self.tell_of_format1("no category as equal to any number")
        return super().call(node, function, args, named)


def _names() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return vars(builtins) | TRANSFORMS | operations.functions()


def _unpacks(node: ast.AST) -> bool:
    return isinstance(node, ast.Starred) or (isinstance(node, ast.keyword) and node.arg is None)


class _AsNames(ast.NodeTransformer):
    def visit_Column(self, node: Column) -> ast.Name:
        return ast.Name(f"`{node.name}`", ast.Load())


def _run(node: ast.expr, columns: Columns) -> Any:
    """Leave lambdas, comprehensions and the like to Python."""
    tree = ast.fix_missing_locations(ast.Expression(_AsNames().visit(copy.deepcopy(node))))
    scope = _names() | {f"`{name}`": x.copy() for name, x in columns.items()}
    return eval(compile(tree, "<formula>", "eval"), scope)


def _is_summary(value: Any, rows: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) != rows and all(map(np.isscalar, value))
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return rows not in value.shape
    return bool(np.isscalar(value))


def _by_row(value: Any) -> np.ndarray:
    if isinstance(value, dict):
        return np.column_stack([_by_row(part) for part in value.values()])
    return np.asarray(getattr(value, "__wrapped__", value))


def _same(found: np.ndarray, expected: np.ndarray, whole: np.ndarray) -> bool:
    if found.shape != expected.shape:
        return False
    if found.dtype.kind != "f" or whole.dtype.kind != "f":
        return bool(np.all(found == expected))
    # Vector and scalar routines may round differently.
    size = np.abs(whole[np.isfinite(whole)]).max(initial=0)
    return np.allclose(found, expected, rtol=0, atol=1e-12 * size, equal_nan=True)
