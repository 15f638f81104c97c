"""A formula's design matrix, at the training rows and then at any others."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows, require_memory, require_rows
from nsgp.data import standardize
from nsgp.data.expressions import Columns, NotClosed, is_categorical
from nsgp.data.formulas import Formula, UnsafeFormula
from nsgp.errors import DataWarning, warn

# A file may ask for this many columns, or one a row. Counted before encoding, they seem more.
_MOST_COLUMNS, _OVERCOUNT = 1000, 7
# Dropping the redundant columns of k crossed categories takes some 4^k steps; these take seconds.
_MOST_STEPS = 80_000
_COPIES = 4.0  # of a design, at least, are held at once while it is encoded and checked for rank


class Design:
    """What a formula learnt from the training rows. If `ranked`, collinear terms are an error.

    Attributes:
        terms: The name of each column of the matrix.
        training: The matrix at the training rows, (n, p).
        intercept: A mask of the intercept's column.
    """

    def __init__(
        self,
        formula: Formula,
        columns: Columns,
        coords: Array,
        labels: pd.Index,
        ranked: bool = True,
    ) -> None:
        self.formula, self._spec = formula, formula.terms
        values = self._training_values(columns, len(labels))
        self.training, self._spec = self._encode(values, labels)
        self._check_size(self.training.shape[1], len(labels), 1)
        self.terms = [formula.restore(name) for name in self._spec.column_names]
        self.intercept = np.array([name == "Intercept" for name in self._spec.column_names])
        self._groups = self._find_groups(values, columns)
        if ranked:
            standardize.check_rank(
                formula.text, self.training, self.terms, self.intercept, self._groups
            )
        self._dependent = [each.label for each in formula.factors.values() if each.row_dependent]
        if self._dependent:
            self._rows = _identities(columns, coords, labels)
            warn(f"{self._dependence()}. This model cannot predict at new sites.", DataWarning)

    def matrix(self, columns: Columns, coords: Array, labels: pd.Index) -> Array:
        """The design at any rows. A row's values do not depend on the other rows."""
        if self._dependent:
            return self._look_up(_identities(columns, coords, labels))
        if not len(labels):
            return self.training[:0]
        return self._encode(dict(self._evaluate(columns, len(labels))), labels)[0]

    @functools.cached_property
    def parts(self) -> dict[str, tuple[list[int], frozenset[Any]]]:
        """For each term of the formula, by name: its columns, and the table's that it reads."""
        found = {}
        for term, columns in self._spec.term_indices.items():
            factors = self.formula.factors_of(term).values()
            name = self.formula.restore(str(term)) if factors else "Intercept"
            found[name] = list(columns), frozenset(x for each in factors for x in each.columns)
        return {name: part for name, part in found.items() if part[0]}

    @functools.cached_property
    def standardizer(self) -> Array:
        """A, (p, p), for which `matrix @ A` is centred and scaled, for default priors."""
        if self.formula.format1:
            return standardize.column_by_column(self.training, self.intercept)
        return standardize.hierarchically(self.training, self.intercept, self._groups)

    @functools.cached_property
    def level(self) -> Array:
        """The coefficients, (p,), that come nearest to a field of 1 everywhere."""
        if self.formula.format1 and not self.intercept.any():
            return np.linalg.lstsq(self.training, np.ones(len(self.training)))[0]
        return standardize.level(self.training, self.intercept)

    def _evaluate(self, columns: Columns, rows: int) -> Iterator[tuple[str, Any]]:
        for key, expression in self.formula.factors.items():
            try:
                with np.errstate(all="ignore"):
                    value = expression.evaluate({n: columns[n] for n in expression.columns})
                _width(value, rows)
            except NotClosed as error:
                raise UnsafeFormula.of(self.formula.text, error) from None
            except Warning:
                raise
            except Exception as error:
                raise self._failure(f"in {expression.label!r}, {error}") from error
            yield key, value

    def _failure(self, cause: str) -> ValueError:
        cause = self.formula.restore(cause.partition("\n")[0])
        return ValueError(f"cannot evaluate the formula {self.formula.text!r}: {cause}")

    def _training_values(self, columns: Columns, rows: int) -> dict[str, Any]:
        """The factors' values. A design that would be too large is refused before it is made."""
        values, widths = {}, {}
        for key, value in self._evaluate(columns, rows):
            values[key], widths[key] = value, _width(value)
            self._check_size(sum(widths.values()), rows, _OVERCOUNT)
        terms = [self.formula.factors_of(term) for term in self.formula.terms]
        width = sum(math.prod(widths[key] for key in keys) for keys in terms)
        self._check_size(width, rows, _OVERCOUNT)
        crossed = (sum(_holds_categories(values[key]) for key in keys) for keys in terms)
        if not self.formula.trusted and sum(4**count for count in crossed) > _MOST_STEPS:
            raise UnsafeFormula.of(self.formula.text, "so many crossed categories")
        return values

    def _check_size(self, width: int, rows: int, slack: int) -> None:
        if not self.formula.trusted and width > slack * max(_MOST_COLUMNS, rows):
            raise UnsafeFormula.of(self.formula.text, f"about {width:,} columns")
        what = f"The formula {self.formula.text!r}, with about {width:,} columns,"
        advice = "Use fewer categories or interactions, or nsgp.Groups for many."
        require_memory(_COPIES * width * rows, what, advice)

    def _encode(self, values: dict[str, Any], labels: pd.Index) -> tuple[Array, Any]:
        rows = pd.DataFrame(index=pd.RangeIndex(len(labels)))
        options = {"context": values, "na_action": "ignore", "output": "numpy"}
        try:
            with np.errstate(all="ignore"):
                result = self._spec.get_model_matrix(rows, **options)
                if np.iscomplexobj(result):
                    raise ValueError("it is complex; use its real part, or its absolute value")
                matrix = np.array(result, dtype=float, order="F")
        except Exception as error:
            raise self._failure(str(error)) from error
        if not matrix.shape[1]:
            raise ValueError(
                f"the formula {self.formula.text!r} has no terms; use nsgp.Fixed for a known field"
            )
        for name, column in zip(result.model_spec.column_names, matrix.T, strict=True):
            message = (
                f"the term {self.formula.restore(name)!r} is not finite (is its column constant, "
                "or out of its domain?)"
            )
            require_rows(np.isfinite(column), message, labels, "Change it, or leave out those rows")
        matrix.flags.writeable = False
        return matrix, result.model_spec

    def _find_groups(self, values: dict[str, Any], columns: Columns) -> list[standardize.Group]:
        coded = {name for name, x in columns.items() if is_categorical(x) or _two_valued(x)}
        variables, discrete = {}, {}
        for key, expression in self.formula.factors.items():
            own = expression.columns.keys() <= coded
            discrete[key] = own or _holds_categories(values[key]) or _two_valued(values[key])
            # An indicator such as I(x > 0) is a variable in its own right.
            variables[key] = {(key,)} if discrete[key] and not own else set(expression.columns)
        groups: dict[frozenset[Any], standardize.Group] = {}
        for term, indices in self._spec.term_indices.items():
            keys = self.formula.factors_of(term)
            names = frozenset().union(*(variables[key] for key in keys))
            group = standardize.Group(names, all(discrete[key] for key in keys), [])
            groups.setdefault(names, group).columns.extend(indices)
        return [group for group in groups.values() if group.columns]

    def _dependence(self) -> str:
        return (
            f"In the formula {self.formula.text!r}, the value of {self._dependent[0]!r} at one row "
            "depends on the other rows. Make it a column of the table instead"
        )

    def _look_up(self, rows: pd.DataFrame) -> Array:
        """The design of a formula whose rows depend on each other. Only training rows have one."""
        if rows.equals(self._rows):
            return self.training
        found = np.full(len(rows), -1)
        for index in (False, True):  # a row's label settles which of two equal ones it is
            known, wanted = (pd.util.hash_pandas_object(x, index) for x in (self._rows, rows))
            pairs = pd.DataFrame(self.training).assign(key=known.to_numpy()).drop_duplicates()
            keys = pairs["key"].drop_duplicates(keep=False)
            matched = np.append(keys.index, -1)[pd.Index(keys).get_indexer(wanted)]
            found = np.where(found < 0, matched, found)
        if (found < 0).any():
            raise ValueError(
                f"{self._dependence()}: it has no value for {list_rows(found < 0, rows.index)}"
            )
        matrix = self.training[found]
        matrix.flags.writeable = False
        return matrix


def _identities(columns: Columns, coords: Array, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(coords).join(pd.DataFrame(columns)).set_axis(labels)


def _holds_categories(value: Any) -> bool:
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    text = isinstance(value, pd.Series | pd.Categorical) and value.dtype.kind == "O"
    return text or getattr(kind, "value", None) == "categorical"


def _two_valued(value: Any) -> bool:
    if isinstance(value, dict) or np.ndim(value) != 1:
        return False
    array = np.asarray(value)
    others = array[array != array[0]]
    return bool((others == others[:1]).all())


def _width(value: Any, rows: int | None = None) -> int:
    """How many columns a factor may yield. With `rows`, check that each has that length."""
    if isinstance(value, dict):
        return sum(_width(part, rows) for part in value.values())
    shape = np.shape(value)
    if rows is not None and (shape[:1] != (rows,) or len(shape) > 2):
        raise ValueError(f"the result has shape {shape}, and not a value for each of {rows} rows")
    if rows is None and _holds_categories(value):
        return max(2, len(pd.unique(np.asarray(value))))
    return math.prod(shape[1:])
