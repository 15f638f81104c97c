"""Numbers, estimates and names as the text about a model or a fit gives them."""

import html
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array


def number(value: Any, figures: int = 3) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.round("s").tz_localize(None)).removesuffix(" 00:00:00")
    if not isinstance(value, float | np.floating):
        return repr(value) if isinstance(value, str) else str(value)
    rounded = float(f"{value:.{figures}g}") or 0.0  # A zero has no sign.
    return f"{rounded:.0f}" if 10**figures <= abs(rounded) < 1e9 else f"{rounded:.{figures}g}"


def entry(column: pd.Series, row: int) -> str:
    """With figures enough to place it within the column's range, whatever its origin."""
    value = column.iloc[row]
    if column.dtype.kind != "f" or not (span := np.ptp(column.to_numpy())):
        return number(value)
    return number(value, 3 + math.ceil(math.log10(max(abs(value) / span, 1))))


def estimate(draws: Array) -> str:
    """The median, and the 95% interval unless its ends read the same."""
    low, middle, high = map(number, np.quantile(draws, [0.025, 0.5, 0.975]))
    return middle if low == high else f"{middle} [{low}, {high}]"


def listed(items: Iterable[Any]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def text_html(text: str) -> str:
    """The first line in bold, and the others as they are laid out."""
    heading, _, rest = html.escape(text).partition("\n")
    return f'<p><b>{heading}</b></p><pre style="white-space: pre-wrap">{rest}</pre>'
