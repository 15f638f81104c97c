"""Reading a table's columns as numbers or as categories, without guessing."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from nsgp.checks import Array, list_rows, suggest
from nsgp.errors import DataWarning, warn

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
_EXPONENT = r"(?:e[+-]?\d+)?"
_POINT = re.compile(
    rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{3}})+)(?:\.\d*)?|\.\d+|inf(?:inity)?){_EXPONENT}"
)
_COMMA = re.compile(
    rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+|inf(?:inity)?){_EXPONENT}"
)
_GROUP_SPACE = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")


def as_frame(table: Any) -> pd.DataFrame:
    """View a DataFrame, a mapping of columns, a record array or an Arrow table as a DataFrame."""
    if isinstance(table, pd.DataFrame):
        return table
    if hasattr(table, "to_pandas"):
        return as_frame(table.to_pandas())
    if getattr(getattr(table, "dtype", None), "names", None):
        table = {name: table[name] for name in table.dtype.names}
    if not isinstance(table, Mapping):
        raise TypeError(
            f"the table must be a DataFrame or a mapping of columns, not {type(table).__name__}"
        )
    columns = {name: values for name, values in table.items() if np.ndim(values) > 0}
    shapes = {name: np.shape(values) for name, values in columns.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"the columns must be vectors of one length, but have shapes {shapes}")
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError("the columns are Series with different indexes; join them in a DataFrame")
    return pd.DataFrame(dict(table) if columns else {name: [x] for name, x in table.items()})


def get_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    if name not in frame.columns:
        raise ValueError(f"the table has no column {name!r}. {suggest(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"the table has {column.shape[1]} columns named {name!r}")
    return column


def align(values: Any, index: pd.Index, name: str) -> Any:
    """Return a Series in the order of `index`, matched by label. Anything else is left as it is.

    If the labels cannot be matched, rows are paired by position, with a notice.
    """
    if not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    # The labels 0, 1, ... of a renumbered table do not point into a longer Series.
    renumbered = len(values) != len(index) and index.equals(pd.RangeIndex(len(index)))
    if values.index.is_unique and values.index.nlevels == index.nlevels and not renumbered:
        rows = values.index.get_indexer(index)
        if (rows >= 0).all() and (index.is_unique or len(values) != len(index)):
            return values.iloc[rows]
    if len(values) != len(index):
        raise ValueError(
            f"{name} has {len(values):,} rows rather than {len(index):,}, and its index does not "
            "say which belongs to each row of the table"
        )
    warn(
        f"The index of {name} does not match the table's label for label, so rows are paired by "
        f"position. If that is right, pass {name}.to_numpy(); if not, give both one unique index.",
        DataWarning,
    )
    return values.set_axis(index)


def _distinct_text(column: pd.Series) -> tuple[Array, list[str]]:
    """Codes into the distinct values as tidy text; -1 and "" stand for missing."""
    codes, values = pd.factorize(column.astype(object))
    text = [str(value).strip().lower().replace("\u2212", "-") for value in values]
    return codes, ["" if item in _MISSING else _GROUP_SPACE.sub("", item) for item in text] + [""]


def _is_number(text: str) -> bool:
    return bool(_POINT.fullmatch(text) or _COMMA.fullmatch(text))


def _parse(column: pd.Series) -> Array:
    codes, text = _distinct_text(column)
    bad = np.array([bool(item) and not _is_number(item) for item in text])[codes]
    if bad.any():
        raise ValueError(
            f"column {column.name!r} should hold numbers, but has {column.iloc[bad.argmax()]!r} "
            f"({list_rows(bad, column.index)}). Correct those values; in a formula, "
            "C(...) makes a column categorical"
        )
    given = [item for item in text if item]
    point = all(map(_POINT.fullmatch, given))
    comma = any("," in item for item in given) and all(map(_COMMA.fullmatch, given))
    if point == comma:
        example = next(item for item in given if not _POINT.fullmatch(item) or "," in item)
        raise ValueError(
            f"column {column.name!r} is ambiguous: in {example!r} the separator may mark decimals "
            "or thousands. Convert it first, as with pandas.read_csv(decimal=..., thousands=...)"
        )
    plain = str.maketrans({",": None} if point else {".": None, ",": "."})
    return np.array([float(item.translate(plain) or "nan") for item in text])[codes]


def holds_dates(column: pd.Series) -> bool:
    kind = column.dtype.kind
    return kind == "M" or (kind == "O" and types.infer_dtype(column) in ("date", "datetime"))


def read_numbers(column: pd.Series) -> Array:
    """Return a fresh array of doubles, NaN where missing. Dates and durations become days."""
    kind = column.dtype.kind
    if kind == "c":
        raise ValueError(f"column {column.name!r} holds complex numbers")
    if holds_dates(column):
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    if column.dtype.kind == "m":
        column = column.dt.total_seconds() / 86400
    if column.dtype.kind in "biuf" or types.infer_dtype(column) == "boolean":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return _parse(column)


def as_label(value: Any) -> str | None:
    """Return a category as trimmed text. Whole numbers read alike in every dtype."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value)).strip() or None


def read_labels(column: pd.Series) -> Array:
    """Return each row's category, None where missing."""
    codes, values = pd.factorize(column.astype(object))
    return np.array([*map(as_label, values), None], dtype=object)[codes]


def levels_of(column: pd.Series, declared: bool) -> list[str] | None:
    """The levels of a categorical column, or None for a numeric one.

    Text is categorical if `declared` so, or if most of its distinct values are not numbers.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories().cat.categories
        return [label for label in dict.fromkeys(read_labels(used.to_series())) if label]
    if column.dtype.kind in "biufcMm" or types.infer_dtype(column) in ("boolean", "date"):
        return None
    given = [item for item in _distinct_text(column)[1] if item]
    if not declared and 2 * sum(map(_is_number, given)) >= len(given):
        return None
    levels = sorted(set(read_labels(column)) - {None})
    _notice_lookalikes(column.name, levels)
    return levels


def _notice_lookalikes(name: Any, levels: list[str]) -> None:
    seen: dict[str, str] = {}
    for level in levels:
        plain = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", level)))
        if (first := seen.setdefault(plain.casefold().rstrip(" .,;"), level)) != level:
            warn(
                f"column {name!r} has the categories {first!r} and {level!r}, which are kept "
                "apart. Correct the spelling if they are one, or make the column a Categorical",
                DataWarning,
            )
