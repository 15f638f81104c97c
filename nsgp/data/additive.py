"""Taking the smooths, group effects and offsets out of a formula. Nothing is evaluated."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from nsgp.data.syntax import QUOTED

_MOST_TERMS = 200  # beside the linear ones: far beyond a model's needs
_SPECIAL = re.compile(r"(?<![\w.])(s|offset)\s*\(|\(\s*1\s*\|")  # "s(", "offset(" or "(1 |"
_NUMBER = re.compile(r"[-+]?[0-9]*\.?[0-9]+(e[-+]?[0-9]+)?")


class Smoothed(NamedTuple):
    covariate: str
    options: dict[str, Any]


class Grouped(NamedTuple):
    columns: list[str]
    slope: str | None


def split_formula(formula: str) -> tuple[str | None, list[Smoothed | Grouped | str]]:
    """The linear part, or None if even its intercept is removed; and the other terms in order.

    An offset is given as its expression.
    """
    if not isinstance(formula, str):
        raise TypeError(f"a formula must be text, such as 'x + s(depth)', not {formula!r}")
    linear, special = "", list[Smoothed | Grouped | str]()
    try:
        for sign, text in _pieces(formula.strip().removeprefix("~"), r"[+-]"):
            if not (found := list(_special(text))):
                linear += f" {sign} {text}" if linear or sign == "-" else f" {text}"
            elif sign == "-":
                raise ValueError(f"{text!r} cannot be subtracted")
            special += found
            if len(special) > _MOST_TERMS:
                raise ValueError(f"it has more than {_MOST_TERMS} smooths, groups and offsets")
    except ValueError as error:
        raise ValueError(f"cannot read the formula {formula[:200]!r}: {error}") from None
    return None if linear.replace(" ", "") in ("0", "-1") else linear.strip() or "1", special


def _top_level(text: str) -> str:
    """The text at the same length, with all that is within quotes or brackets blanked out."""
    depth, shown = 0, []
    for character in QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text):
        depth -= character in ")]}"
        if depth < 0:
            break
        shown.append(" " if depth else character)
        depth += character in "([{"
    if depth:
        raise ValueError("its brackets do not match")
    return "".join(shown)


def _pieces(text: str, separator: str) -> Iterator[tuple[str, str]]:
    """The parts between separators that are outside all brackets, each with the one before it."""
    before, start = "", 0
    for match in re.finditer(separator, _top_level(text)):
        if part := text[start : match.start()].strip():
            yield before, part
        elif before or match[0] not in "+-":
            raise ValueError(f"something is missing before {match[0]!r}")
        before, start = match[0], match.end()
    if not text[start:].strip():
        raise ValueError("it is empty" if not before else f"something is missing after {before!r}")
    yield before, text[start:].strip()


def _parts(text: str, separator: str) -> list[str]:
    return [part for _, part in _pieces(text, separator)]


def _special(text: str) -> Iterator[Smoothed | Grouped | str]:
    """The terms that one piece of a sum stands for; none if it is linear."""
    shape, inside = "".join(_top_level(text).split()), text[text.find("(") + 1 : -1]
    if shape == "s()":
        yield _smooth(inside)
    elif shape == "offset()":
        yield inside.strip()
    elif shape == "()" and "|" in _top_level(inside):
        yield from _groups(inside)
    elif "~" in shape:
        raise ValueError("give only the right-hand side")
    elif "|" in shape:
        raise ValueError("a group's term needs brackets around it, as in (1 | g)")
    elif _SPECIAL.search(QUOTED.sub("_", text)):
        raise ValueError(
            f"in {text!r}, s(), offset() and (1 | g) must each be added as a term of its own, and "
            "cannot be part of a product or an expression"
        )


def _smooth(arguments: str) -> Smoothed:
    covariate, *settings = _parts(arguments, ",")
    options: dict[str, Any] = {}
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        if key not in ("k", "cyclic") or not _NUMBER.fullmatch(value):
            raise ValueError(
                f"s() takes one covariate, and then numbers for k= and cyclic=, not {setting!r}. "
                "A random effect is (1 | g), and a surface in space is nsgp.KnotGP"
            )
        options[key] = int(value) if value.isdigit() else float(value)
    return Smoothed(covariate, options)


def _groups(text: str) -> Iterator[Grouped]:
    (_, effects), *right = _pieces(text, r"\|\|?")
    if len(right) > 1:
        raise ValueError(f"({text}) has more than one bar")
    ((bar, grouping),), parts = right, _parts(effects, r"\+")
    slopes: list[str | None] = [part for part in parts if part not in ("0", "1")]
    if re.search(r"[-:*]", _top_level(effects)):
        raise ValueError(f"in ({text}), write arithmetic within I(), and 0 + for no intercept")
    if "1" in parts or (bar == "||" and "0" not in parts):
        slopes.insert(0, None)
    if not slopes:
        raise ValueError(f"({text}) has no effect in it")
    columns: list[str] = []
    for nested in _parts(grouping, "/"):
        columns = [*columns, *map(_column, _parts(nested, ":"))]
        yield from (Grouped(columns, slope) for slope in slopes)


def _column(text: str) -> str:
    """The name of a grouping column, which may be in backticks, in Q() or in C()."""
    if match := re.fullmatch(r"""`([^`]*)`|Q\(\s*(['"])(.*)\2\s*\)|C\((.*)\)""", text):
        return _column(match[4].strip()) if match[4] else match[1] or match[3] or ""
    if re.search(r"[()+*]", text):
        raise ValueError(f"groups are given by a column's name, not by {text!r}; add that column")
    return text
