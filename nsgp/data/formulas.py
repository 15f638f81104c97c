"""Formulas, through formulaic: the columns they read, their safety, their design matrices."""

import ast
import functools
import re
import warnings
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import pandas as pd

from nsgp.checks import Array, require_rows

_SAFE_TRANSFORMS = frozenset(
    {"C", "I", "Q", "bs", "cc", "center", "cr", "cs", "exp", "exp10", "exp2", "log", "log10"}
    | {"log2", "poly", "scale", "standardize", "abs", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
    | {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
    | {f"np.{name}" for name in ("abs", "arccos", "arcsin", "arcsinh", "arctan", "arctan2", "cbrt")}
    | {f"np.{name}" for name in ("clip", "cos", "cosh", "deg2rad", "exp", "expm1", "floor", "ceil")}
    | {f"np.{name}" for name in ("hypot", "log", "log10", "log1p", "log2", "maximum", "minimum")}
    | {f"np.{name}" for name in ("pi", "power", "radians", "sign", "sin", "sinh", "sqrt", "square")}
    | {f"np.{name}" for name in ("tan", "tanh", "where")}
)
_SAFE_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.Attribute),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop, ast.List),
    ast.Tuple,
)


def _parse(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    if not isinstance(formula, str):
        raise TypeError(f"a formula must be text, such as 'elevation + slope', not {formula!r}")
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"cannot read the formula {formula!r}: {str(error).splitlines()[0]} "
            "Put `backticks` around column names with spaces or punctuation."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"give only the right-hand side of the formula {formula!r}")
    return parsed


def _expressions(formula: str) -> Iterator[tuple[ast.AST, dict[str, str]]]:
    """Each factor as a syntax tree, with the columns that its placeholder names stand for."""
    for factor in (factor for term in _parse(formula) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            yield ast.Name("_column0", ast.Load()), {"_column0": factor.expr}
        elif factor.eval_method.value == "python":
            code, quoted = factor.expr, {}
            for index, name in enumerate(re.findall(r"`([^`]*)`", code)):
                code = code.replace(f"`{name}`", f"_column{index}")
                quoted[f"_column{index}"] = name
            yield ast.parse(code.strip(), mode="eval"), quoted


def columns_of(formula: str, available: Container[str]) -> dict[str, bool]:
    """The columns that a formula reads, each with whether C(...) declares it categorical."""
    from formulaic.transforms import TRANSFORMS

    found: dict[str, bool] = {}

    def visit(node: ast.AST, quoted: dict[str, str], declared: bool) -> None:
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else None
        if isinstance(node, ast.Name):
            name = quoted.get(node.id, node.id)
            if node.id in quoted or name in available or name not in TRANSFORMS:
                found[name] = found.get(name, False) or declared
        elif isinstance(node, ast.Call) and called == "Q" and node.args:
            found[ast.literal_eval(node.args[0])] = declared
        else:
            for child in ast.iter_child_nodes(node):
                if not (isinstance(child, ast.Name) and child.id == called):
                    visit(child, quoted, called == "C")

    for tree, quoted in _expressions(formula):
        visit(tree, quoted, False)
    return found


def check_safe(formula: str) -> None:
    """Refuse anything but arithmetic on columns and known functions; terms run as Python."""
    for tree, quoted in _expressions(formula):
        # Backticks inside a string would make formulaic and this check read different code.
        plain = not any(set(name) & set("'\"\\\n#") for name in quoted.values())
        for node in ast.walk(tree):
            named = node.func if isinstance(node, ast.Call) else node
            if (
                not isinstance(node, _SAFE_SYNTAX)
                or (
                    isinstance(node, ast.Call | ast.Attribute)
                    and ast.unparse(named) not in _SAFE_TRANSFORMS
                )
                or (isinstance(tree, ast.Expression) and not plain)
            ):
                raise UnsafeFormula(
                    f"the formula {formula!r} uses {ast.unparse(named)!r}, which is not known to "
                    "be safe. If you trust the file, pass trust_formulas=True"
                )


class UnsafeFormula(ValueError):
    """A stored formula could run arbitrary code."""


@functools.cache
def _transforms() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, stateful_transform

    @stateful_transform
    def bs(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        # A grid nearly always reaches past the stations' range, where formulaic would refuse.
        kwargs.setdefault("extrapolation", "clip")
        return TRANSFORMS["bs"](x, *args, _state=_state, **kwargs)

    return {"bs": bs}


def build_design(formula: str, spec: Any, frame: pd.DataFrame, labels: Any) -> tuple[Array, Any]:
    """Return the design matrix and formulaic's spec, which is learnt here if it is None."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    options = {"context": _transforms(), "na_action": "ignore", "output": "numpy"}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            result = (spec or _parse(formula)).get_model_matrix(frame, **options)
    except (FormulaicError, DataMismatchWarning) as error:
        unseen = "categories outside" in str(error)
        cause = "a category that the training data lacks: " * unseen + str(error).splitlines()[0]
        raise ValueError(f"cannot evaluate the formula {formula!r}: {cause}") from None
    design = np.array(result, dtype=float, order="F")
    if not design.shape[1]:
        raise ValueError(f"the formula {formula!r} has no terms; use nsgp.Fixed for a known field")
    for name, column in zip(result.model_spec.column_names, design.T, strict=True):
        message = f"the term {name!r} is not finite (is its column constant, or out of its domain?)"
        require_rows(np.isfinite(column), message, labels)
    design.flags.writeable = False
    return design, result.model_spec


def check_rank(formula: str, design: Array, terms: list[str]) -> None:
    """Name the terms of any linear dependence. With too few rows, the priors must decide."""
    if len(design) < design.shape[1]:
        return
    centred = design - design.mean(axis=0) * ("Intercept" in terms)
    kept = [i for i, term in enumerate(terms) if term != "Intercept"]
    norms = np.linalg.norm(centred[:, kept], axis=0)
    involved = norms <= 1e-13 * np.linalg.norm(design[:, kept], axis=0)
    cause = "constant, and so collinear with the intercept"
    if kept and not involved.any():
        _, values, vectors = np.linalg.svd(np.linalg.qr(centred[:, kept] / norms, mode="r"))
        involved = (np.abs(vectors[values < 1e-7]) > 1e-3).any(axis=0)
        cause = "collinear"
    if involved.any():
        names = ", ".join(repr(terms[kept[i]]) for i in np.flatnonzero(involved))
        hint = " A cr() or cc() spline needs constraints='center'." * bool(
            re.search(r"\bc[crs]\(", names)
        )
        raise ValueError(f"in the formula {formula!r}, these terms are {cause}: {names}.{hint}")
