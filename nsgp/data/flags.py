"""Reading a column of true and false, or of two categories, as 1 and 0."""

import re

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows
from nsgp.data import text
from nsgp.data.columns import as_label, levels_of, read_numbers

_WORDS = dict.fromkeys(["true", "t", "yes", "y"], 1.0)
_WORDS |= dict.fromkeys(["false", "f", "no", "n"], 0.0)
_DIGIT = re.compile(r"([01])(?:\.0*|,00?)?")  # "1,000" is more likely a thousand
# Of two categories, these are the success or the failure whatever their order.
_SUCCESSES = {"present", "presence", "positive", "pos", "+", "success", "detected", "case", "ja"}
_FAILURES = {"absent", "absence", "negative", "neg", "-", "failure", "none", "control", "nd"}
# This comes first where only the alphabet would decide.
_UNAFFECTED = {"healthy", "susceptible", "normal", "empty", "vacant"}
_NEGATION = re.compile(r"(?:not?[ _-]|not|non[ _-]?|un)(.{3,})")
# "None" is left out, since that is how Python prints a missing value.
_NONE = ("none", "NONE")


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biufcMm"


def _written(column: pd.Series) -> Array:
    """Each row as trimmed text, or None."""
    codes, values = text.factorize(column)
    return np.array([*map(as_label, values), None], dtype=object)[codes]


def _labels(column: pd.Series, kept: list[str] | None = None) -> Array:
    """As `_written`, but words such as "NA" are None too, unless they are `kept`."""
    labels = _written(column)
    labels[text.is_missing(column) & ~pd.Series(labels).isin(kept or []).to_numpy()] = None
    return labels


def _refuse(column: pd.Series, bad: Array, expected: str) -> None:
    if bad.any():
        raise ValueError(
            f"column {column.name!r} should hold {expected}, but has "
            f"{column.iloc[[bad.argmax()]].tolist()[0]!r} ({list_rows(bad, column.index)})"
        )


def _truth(label: str) -> float:
    """1 or 0, and -1 for a label that is neither."""
    digit = _DIGIT.fullmatch(label)
    return float(digit[1]) if digit else _WORDS.get(label.casefold(), -1.0)


def _decode(labels: Array, categories: list[str] | None = None) -> Array:
    """Each label's place in `categories`, or else its truth. NaN if missing, -1 if unknown."""
    codes, distinct = pd.factorize(labels)
    if categories is None:
        return np.array([*map(_truth, distinct), np.nan])[codes]
    places = {label.casefold(): i for i, label in enumerate(categories)}
    places |= {label: i for i, label in enumerate(categories)}
    known = [places.get(label, places.get(label.casefold(), -1)) for label in distinct]
    return np.array([*known, np.nan])[codes]


def true_rows(column: pd.Series) -> Array:
    """A mask of the rows that say true, whatever the others hold."""
    return _decode(_labels(column)) > 0


def read_flags(column: pd.Series) -> Array:
    """Return 1 for true, 0 for false and NaN where missing."""
    flags = _decode(_labels(column))
    _refuse(column, flags < 0, "true or false (or yes or no, or 1 or 0)")
    return flags


def _leaning(label: str, pair: list[str]) -> int:
    """1 if a category's name says that it is the success, -1 if the failure, and otherwise 0."""
    name, negated = label.casefold(), _NEGATION.fullmatch(label.casefold())
    # The stem is enough, as in "nondetect" and "detected".
    if negated and any(other.casefold().startswith(negated[1]) for other in pair):
        return -1
    if name in _WORDS:
        return 1 if _WORDS[name] else -1
    return (name in _SUCCESSES) - (name in _FAILURES)


def two_categories(column: pd.Series) -> list[str] | None:
    """A binary response's failure and success; None if it is numbers, or true and false."""
    if _is_numeric(column):
        return None
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    given = list(pd.Series(_labels(column), dtype=object).value_counts().index)
    truths = [_truth(label) for label in given]
    if min(truths, default=0) >= 0 or {0, 1} <= {*truths}:
        return None
    if text.mostly_numbers(column) and not (categorical and len(given) == 2):
        return None
    spellings: dict[str, str] = {}
    for label in given:
        spellings.setdefault(label if categorical else label.casefold(), label)
    pair = list(spellings.values())[:2]
    if len(pair) == 1:  # "none" cannot then mean a gap, or there would be nothing to fit
        written = set(_written(column))
        pair += [label for label in _NONE if label in written][:1]
    _refuse(column, _decode(_labels(column), pair) < 0, f"two categories, such as {pair}")
    pair.sort(key=lambda label: (label.casefold() not in _UNAFFECTED, label.casefold()))
    if categorical and {*pair} <= {*(levels := levels_of(column, True) or [])}:
        pair.sort(key=levels.index)
    return sorted(pair, key=lambda label: _leaning(label, pair))


def read_binary(column: pd.Series, categories: list[str] | None) -> Array:
    """Return a binary response as numbers. The caller checks any that were numbers."""
    if categories is None:
        return read_numbers(column) if _is_numeric(column) else read_flags(column)
    found = _decode(labels := _labels(column, categories), categories)
    # Observed values may come as 0 and 1, although the training rows had names.
    if (found < 0).any() and (_is_numeric(column) or not (_decode(labels) < 0).any()):
        return read_binary(column, None)
    _refuse(column, found < 0, " or ".join(map(repr, categories)))
    return found
