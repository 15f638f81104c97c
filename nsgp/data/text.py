"""Text in a column: as numbers or dates where it has one reading, and otherwise a warning."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows
from nsgp.errors import DataWarning, warn

_MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"}
_EXPONENT = r"(?:e[+-]?\d+)?"
_POINT = re.compile(
    rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{3}})+)(?:\.\d*)?|\.\d+|inf(?:inity)?){_EXPONENT}"
)
_COMMA = re.compile(
    rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+|inf(?:inity)?){_EXPONENT}"
)
_GROUP_SPACE = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[t ]\d\d:\d\d[\d:.]* ?(?:z|[+-]\d\d(?::?\d\d)?)?)?")
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DATE_FORMS = (
    r"\d{4}([-/._ ])\d\d?\1\d\d?",
    r"\d{4}\u5e74",
    r"\d\d?([-/. ])\d\d?\2\d\d(?:\d\d)?",
    r"(?:1[6-9]|2\d)\d\d(?:[-/](?:0?[1-9]|1[0-2])|-?[qw]\d\d?)$",
    r"(?:0?[1-9]|1[0-2])[-/](?:1[6-9]|2\d)\d\d$",
    rf"\d+(?:st|nd|rd|th)?[-/. ]*{_MONTH}(?:[-/, ]*\d+|$)",
    rf"{_MONTH}(?:[-/ ]+\d\d?(?:st|nd|rd|th)?[-/, ]+\d+|[-/, ]+\d\d(?:\d\d)?$)",
    r"\d\d?:\d\d(?::[\d.]+)? ?(?:[ap]m)?$",
    r"\d{8}[t ]\d",
    r"-?\d+ days?,? \+?\d\d?:",
)
_DATE = re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:{'|'.join(_DATE_FORMS)})")
# A number with a currency or a limit's sign before it, or a unit after it.
_QUANTITY = re.compile(
    r"[<>=~(\u2264\u2265$\u20ac\u00a3 ]*[+-]?[\d.,]*\d(?:e[+-]?\d+)?\)? ?((?:[^\d\s.,-].{0,9})?)"
)
_LIMIT = re.compile(r"[<>\u2264\u2265]|(?:n\.?d\.?|bdl|b?lo[dq])$")
_FEW_CATEGORIES = 10
_ANGLE = re.compile(r"[+-]?[\d.,]+ ?[\u00b0\u00ba]")


def factorize(column: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's code, or -1 where it is missing, and the distinct values with bytes decoded."""
    codes, values = pd.factorize(column.astype(object))
    return codes, [x.decode(errors="replace") if isinstance(x, bytes) else x for x in values]


def _distinct(column: pd.Series) -> tuple[Array, list[str]]:
    """Codes into the distinct values as tidy text; -1 and "" stand for missing."""
    codes, values = factorize(column)
    text = [str(value).strip().lower().replace("\u2212", "-") for value in values]
    return codes, ["" if item in _MISSING else _GROUP_SPACE.sub("", item) for item in text] + [""]


def is_missing(column: pd.Series) -> Array:
    """A mask of the rows that are empty, or say so with a word such as "NA"."""
    codes, text = _distinct(column)
    return np.array([not item for item in text])[codes]


def _is_number(text: str) -> bool:
    return bool(_POINT.fullmatch(text) or _COMMA.fullmatch(text))


def mostly_numbers(column: pd.Series) -> bool:
    given = [item for item in _distinct(column)[1] if item]
    return 2 * sum(map(_is_number, given)) >= len(given)


def parse_dates(column: pd.Series) -> pd.Series | None:
    """Timestamps, if all of the text is dates in ISO 8601, which alone have one reading."""
    if _is_number(_distinct(column.iloc[:1])[1][0]):  # spares a pass over a column of numbers
        return None
    codes, text = _distinct(column)
    if not any(text) or not all(_ISO_DATE.fullmatch(item) for item in text if item):
        return None
    try:
        stamps = np.array([pd.Timestamp(item.upper()) if item else None for item in text], object)
    except ValueError as error:
        raise ValueError(
            f"column {column.name!r} has an impossible date: {error}. Correct it, or leave out "
            "its row"
        ) from None
    return pd.Series(stamps[codes], column.index, dtype=object, name=column.name)


def resembles_dates(column: pd.Series) -> Array:
    """A mask of the rows that look like a date or a time of day, in any form."""
    codes, text = _distinct(column)
    return np.array([bool(_DATE.match(item)) for item in text])[codes]


def marks_limits(column: pd.Series) -> Array:
    """A mask of the rows that are written as a limit, such as "<0.5" or "ND"."""
    codes, text = _distinct(column)
    return np.array([bool(_LIMIT.match(item)) for item in text])[codes]


def parse_numbers(column: pd.Series) -> Array:
    codes, text = _distinct(column)
    bad = np.array([bool(item) and not _is_number(item) for item in text])[codes]
    if bad.any():
        advice = "Correct those values; in a formula, C(...) makes a column categorical"
        if _DATE.match(text[codes[bad.argmax()]]):
            advice = "Convert dates first, with pandas.to_datetime(column, format=...)"
        raise ValueError(
            f"column {column.name!r} should hold numbers, but has {column.iloc[bad.argmax()]!r} "
            f"({list_rows(bad, column.index)}). {advice}"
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


def _resemblance(column: pd.Series) -> tuple[str, str] | None:
    """What the text looks like, if not categories, and how to convert it."""
    codes, text = _distinct(column)
    given = [item for item in text if item]
    if 2 * sum(bool(_DATE.match(item)) for item in given) >= len(given):
        return "dates or times", "with pandas.to_datetime"
    units = [found[1] for found in map(_QUANTITY.fullmatch, given) if found]
    # Several endings, as in "1a" and "1b", or "1st" and "2nd", make labels rather than a unit.
    alike = max(map(units.count, set(units) - {""}), default=0) + units.count("")
    alike = max(alike, sum(bool(_ANGLE.match(item)) for item in given))
    plain = np.array([_is_number(item) for item in text])[codes].mean()
    if plain > 0.5 or (alike >= 3 and 3 * alike >= 2 * len(given)):
        return "numbers", "to plain numbers"
    if len(given) > max(_FEW_CATEGORIES, len(column) / 2):
        return "numbers, dates or identifiers, most of them unique", "to numbers or dates"
    return None


def notice_resemblance(column: pd.Series, levels: list[str]) -> None:
    if found := _resemblance(column):
        warn(
            f"column {column.name!r} looks like {found[0]} ({', '.join(map(repr, levels[:3]))}), "
            f"but is text, and is fitted as {len(levels):,} categories. Convert it {found[1]}, or "
            "write C(...) in the formula if categories are meant",
            DataWarning,
        )


def notice_lookalikes(name: Any, levels: list[str]) -> None:
    seen: dict[str, str] = {}
    for level in levels:
        plain = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", level)))
        if (first := seen.setdefault(plain.casefold().rstrip(" .,;"), level)) != level:
            warn(
                f"column {name!r} has the categories {first!r} and {level!r}, which are kept "
                "apart. Correct the spelling if they are one, or make the column a Categorical",
                DataWarning,
            )
