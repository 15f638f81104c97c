"""Reading a column of true and false, or of two categories, as 1 and 0."""

import numpy as np
import pandas as pd

from nsgp.arguments import Array, list_rows
from nsgp.data import text
from nsgp.data.columns import levels_of, read_labels, read_numbers

_WORDS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0", "1,0"], 1.0)
_WORDS |= dict.fromkeys(["false", "f", "no", "n", "0", "0.0", "0,0"], 0.0)


def _labels(column: pd.Series) -> Array:
    labels = read_labels(column)
    return np.where(text.is_missing(column), None, labels)  # type: ignore[call-overload]


def _refuse(column: pd.Series, bad: Array, expected: str) -> None:
    if bad.any():
        raise ValueError(
            f"column {column.name!r} should hold {expected}, but has "
            f"{column.iloc[[bad.argmax()]].tolist()[0]!r} ({list_rows(bad, column.index)})"
        )


def _decode(labels: Array, meanings: dict[str, float]) -> Array:
    """NaN where a label is missing, and -1 where it has no meaning."""
    codes, distinct = pd.factorize(labels)
    known = [meanings.get(label, meanings.get(label.lower(), -1.0)) for label in distinct]
    return np.array([*known, np.nan])[codes]


def read_flags(column: pd.Series) -> Array:
    """Return 1 for true, 0 for false and NaN where missing."""
    flags = _decode(_labels(column), _WORDS)
    _refuse(column, flags < 0, "true or false (or yes or no, or 1 or 0)")
    return flags


def two_categories(column: pd.Series) -> list[str] | None:
    """A binary response's failure and success; None if it is numbers, or true and false."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not categorical and (column.dtype.kind != "O" or text.mostly_numbers(column)):
        return None
    counts = pd.Series(labels := _labels(column)).value_counts()
    if any(label.lower() in _WORDS for label in counts.index):
        # Categories such as 1 and 2 are an exception: only one of them could be a truth value.
        if not (categorical and len(counts) == 2 and text.mostly_numbers(column)):
            return None
        if all(label in _WORDS for label in counts.index):
            return None
    pair = counts.index[:2]
    _refuse(column, pd.notna(labels) & ~np.isin(labels, pair), f"two categories, {list(pair)}")
    ordered = levels_of(column, True) if categorical else sorted(pair, key=str.casefold)
    return [label for label in ordered or () if label in pair]


def read_binary(column: pd.Series, categories: list[str] | None) -> Array:
    """Return a binary response as numbers. Those that it has already are left to be checked."""
    plain = not isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.kind != "O"
    if categories is None or (plain and not set(_labels(column)) <= {*categories, None}):
        return read_numbers(column) if plain else read_flags(column)
    found = _decode(_labels(column), dict(zip(categories, (0.0, 1.0), strict=False)))
    _refuse(column, found < 0, " or ".join(map(repr, categories)))
    return found
