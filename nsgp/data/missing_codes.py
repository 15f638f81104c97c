"""Numbers such as -9999 that stand for a missing value."""

from typing import Any

import numpy as np

from nsgp.common.arguments import Array, list_rows
from nsgp.errors import DataWarning, warn

_NINES = [round(10**digits - last, 3) for digits in range(3, 11) for last in (1, 0.1, 0.01, 0.001)]
_SIGNED = [*_NINES, 7777, 8888, 9998, 77777, 88888, 99998, 32767, 2**31 - 1]
_LONG = [*_SIGNED, *(-code for code in _SIGNED), -32768, 65535, -(2**31), 2**32 - 1]
_SHORT = [-9, -9.9, -9.99, -88, -99, -99.9, -99.99, 99, 99.9, 99.99, 255]
_FILL = 1e15  # netCDF's and GIS rasters' fill values lie beyond this
_LEAST_ROWS = 5
# The gap to the other values, over their range, beyond which a value is a code: if it comes once,
# and if it repeats. The likelier it is to be a true reading, the wider the gap must be.
_GAPS = {
    "negative": (0.1, 0.1),
    "long": (1.0, 0.1),
    "short": (5.0, 1.0),
    # These are not in the lists, but are the least or the greatest value.
    "sole negative": (3.0, 1.0),
    "zero": (20.0, 10.0),
    "other": (1000.0, 3.0),
}
_LEAST_DISTINCT = 15  # fewer values may be a design's levels, such as doses
_LARGEST_SHARE = 1 / 3  # of the rows, for a value that is not in the lists
# What spreadsheets and databases write for no date, as days since 1970.
_DATES = np.array(["1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "9999-12-31"], "M8[D]")


def _apart(kind: str, rows: Array, gap: float, width: float) -> bool:
    return gap > _GAPS[kind][int(rows.sum() > 1)] * width


def find_codes(values: Array, known: tuple[float, ...] = (), listed: Array | bool = False) -> Array:
    """A mask of the values that look like codes and lie apart from the rest, and from `known`.

    `known` is the training range, for new rows. Where `listed` is true, only the usual codes are
    looked for, since counts, efforts and limits often repeat a value far from the others.
    """
    # Many files hold their codes in single precision.
    short, long = (np.isin(values, np.append(x, np.array(x, "f4"))) for x in (_SHORT, _LONG))
    finite, found = np.isfinite(values), np.zeros(len(values), bool)
    fill = finite & (np.abs(values) >= _FILL)
    rest = np.append(values[finite & ~(short | long | fill)], known)
    if len(rest) < _LEAST_ROWS and not known:
        return found
    low, high = rest.min(), rest.max()
    # True readings may run on into the range of fill values.
    found |= fill & (max(-low, high) < _FILL / 1000)
    for code in np.unique(values[short | long]):
        rows = values == code
        kind = "short" if short[rows.argmax()] else "negative" if code < 0 else "long"
        apart = _apart(kind, rows, max(low - code, code - high), high - low)
        # In single precision 99999.999 is 100000, which is also a common population or effort.
        rows &= ~np.logical_and(listed, code > 0 and code % 10 == 0)
        # Two values are an indicator, such as a mask of 0 and 255.
        found |= rows & (code <= -88 < 0 <= low or (apart and (high > low or kind != "short")))
    if not known and len(distinct := np.unique(rest)) > _LEAST_DISTINCT:
        for end, near, far in (distinct[[0, 1, -1]], distinct[[-1, -2, 0]]):
            rows = values == end
            kind = "sole negative" if end < 0 <= near else "other" if end else "zero"
            if rows.mean() < _LARGEST_SHARE:
                apart = _apart(kind, rows, abs(end - near), abs(far - near))
                found |= rows & apart & np.logical_not(listed)
    return found


def notice_codes(
    what: str,
    values: Array,
    labels: Any,
    known: tuple[float, ...] = (),
    *,
    listed: Array | bool = False,
    genuine: Array | bool = False,
) -> Array:
    """Warn of any codes outside the `genuine` rows, and return their mask."""
    if (found := find_codes(values, known, listed) & np.logical_not(genuine)).any():
        codes = " and ".join(f"{code:.10g}" for code in np.unique(values[found])[:3])
        rest = np.append(values[np.isfinite(values) & ~found], known)
        warn(
            f"{what} has {codes} in {list_rows(found, labels)}, but otherwise runs from "
            f"{rest.min():.6g} to {rest.max():.6g}. That looks like a missing-value code, and is "
            "being used as a number. If it is one, replace it with NaN",
            DataWarning,
        )
    return found


def notice_date_codes(name: Any, days: Array, labels: Any) -> None:
    found = np.isin(np.rint(days), _DATES.astype(float))
    if found.any() and (rest := days[~found]).size >= _LEAST_ROWS:
        found &= np.maximum(rest.min() - days, days - rest.max()) > max(np.ptp(rest), 365)
        if found.any():
            warn(
                f"Column {name!r} has {np.rint(days[found][0]).astype('M8[D]')} in "
                f"{list_rows(found, labels)}, far from its other dates. If that is a missing-value "
                "code, leave those rows out",
                DataWarning,
            )
