"""Notices for a training table that can be read, but probably does not say what was meant."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, list_rows
from nsgp.data.missing_codes import notice_codes, notice_date_codes
from nsgp.data.sites import Schema, Sites, frame_of, points_of
from nsgp.data.space import names_latitude, names_longitude
from nsgp.errors import DataWarning, warn
from nsgp.spatial.coordinates import box_diagonal

_LEAST_DISTINCT = 5  # values, to judge a column by
_TIME = re.compile(r"(date|time|year|month|week|day|doy|hour)s?", re.IGNORECASE)
_YEARS = 1800, 2200
_MONTH, _DAY, _HOUR = "(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])", r"([01]\d|2[0-4])"
# What follows the year, and the format that reads the whole.
_COMPACT_DATES = (
    ("[1-4]", None),  # quarters
    (_MONTH, "%Y%m"),
    (r"([0-4]\d|5[0-3])", None),  # weeks
    (r"([0-2]\d\d|3[0-6]\d)", "%Y%j"),
    (_MONTH + _DAY, "%Y%m%d"),
    (_MONTH + _DAY + _HOUR, "%Y%m%d%H"),
    (_MONTH + _DAY + _HOUR + r"[0-5]\d", "%Y%m%d%H%M"),
    (_MONTH + _DAY + _HOUR + r"([0-5]\d){2}", "%Y%m%d%H%M%S"),
)


def notice_oddities(
    schema: Schema,
    sites: Sites,
    response: Any,
    covariates: Collection[Any],
    isotropic: bool,
    outliers: Any = None,
    allowances: Mapping[Any, Mapping[str, Any]] | None = None,
) -> None:
    """Warn of what looks wrong in the training sites' tidy table, but for `outliers`' responses.

    `allowances` holds options of `notice_codes`, for the columns that a family describes.
    """
    table, space = frame_of(sites), schema.space
    for name, column in table.items():
        if column.dtype.kind == "f":
            what = "The response" if name == response else "Column"
            used = column[~outliers] if name == response and outliers is not None else column
            options = (allowances or {}).get(name, {})
            notice_codes(f"{what} {name!r}", used.to_numpy(), used.index, **options)
            _notice_compact_dates(name, column.to_numpy(), name == space.time)
        elif column.dtype.kind == "M":
            notice_date_codes(name, sites.column(name), column.index)
    if space.geometry == "sphere" and (first := space.columns[0]) in covariates:
        _notice_seam(first, sites.column(first), "as a covariate")
    _notice_axes(schema, sites, isotropic)


def _notice_seam(name: Any, longitudes: Array, where: str, remedy: str = "") -> None:
    ordered = np.sort(longitudes)
    if 300 < np.ptp(ordered) <= 360 and np.diff(ordered).max() > 180:
        warn(
            f"The longitudes in {name!r} wrap round, which {where} cuts the region in two. "
            f"Add 360 to the lower ones{remedy}",
            DataWarning,
        )


def _notice_compact_dates(name: Any, values: Array, is_time: bool) -> None:
    """Warn of numbers whose digits spell a date, such as 20231231, 202312 or 2023.12."""
    timed = is_time or bool(_TIME.fullmatch(str(name)))
    readings: list[tuple[Array, Any]] = [(values, _COMPACT_DATES)]
    if timed and values.max() < _YEARS[1]:
        readings.append(((100 * values).round(6), ((_MONTH, None),)))
    elif timed and 10_00_00 < values.min() <= values.max() < 100_00_00 and np.ptp(values // 100):
        readings.append((values + 2000_00_00, ((_MONTH + _DAY, "%y%m%d"),)))
    for numbers, forms in readings:
        ends = _after_the_year(numbers, timed)
        for pattern, form in forms if len(ends) >= _LEAST_DISTINCT else ():
            if all(re.fullmatch(pattern, end) for end in ends):
                advice = f"with pandas.to_datetime(column, format={form!r})" if form else "to dates"
                unit = "year" if len(ends[0]) < 4 else "month"
                warn(
                    f"Column {name!r} looks like dates ({values[0]:.15g}), but is read as numbers, "
                    f"which jump at a {unit}'s end. Convert it {advice}",
                    DataWarning,
                )
                return


def _after_the_year(numbers: Array, timed: bool) -> list[str]:
    """The other digits of each distinct number, if all are whole and could begin with a year."""
    digits = len(f"{numbers.max():.0f}")
    years = numbers // 10.0 ** (digits - 4)
    if years.min() < _YEARS[0] or years.max() >= _YEARS[1] or (numbers % 1).any():
        return []
    ends = [f"{number:.0f}"[4:] for number in np.unique(numbers)]
    # A short form is told from other numbers by its role, and by a jump that it does make.
    return ends if digits >= 8 or (timed and np.ptp(years) and len({*ends}) > 1) else []


def _notice_axes(schema: Schema, sites: Sites, isotropic: bool) -> None:
    """Warn of coordinates that look swapped, in unlike units, cut in two or coded as (0, 0)."""
    space, points, labels = schema.space, points_of(sites), frame_of(sites).index
    names = list(space.columns)
    longitudes, latitudes = [*filter(names_longitude, names)], [*filter(names_latitude, names)]
    if space.geometry == "sphere" and latitudes == names[:1] and longitudes == names[1:]:
        warn(
            f"coords={names} look swapped: on the sphere they are [longitude, latitude]",
            DataWarning,
        )
    times = [name for name in names if name in schema.times]
    own_units = space.axis_scale is not None and not isotropic
    odd = times or [name for name in names if _TIME.fullmatch(str(name))]
    timed = bool(odd) and space.time is None
    if not odd and longitudes and latitudes:
        odd = [name for name in names if name not in longitudes + latitudes]
    if 0 < len(odd) < len(names) and not own_units:
        warn(
            f"One {'day' if times else 'unit'} of {odd[0]!r} counts as one unit of "
            f"{next(name for name in names if name not in odd)!r}, so the fit depends on their "
            "units. anisotropy=nsgp.Axiswise() gives each coordinate a range of its own"
            + f", and so does time={odd[0]!r} in place of that coordinate"
            * timed,
            DataWarning,
        )
    for name in longitudes if space.geometry == "euclidean" else ():
        _notice_seam(name, points[:, names.index(name)], "on the plane", ", or use the sphere")
    zero = np.count_nonzero(points[:, :2], axis=1) == 0
    if len(names) > 1 and zero.any() and (~zero).sum() >= _LEAST_DISTINCT:
        rest = points[~zero, :2]
        if np.linalg.norm(rest, axis=1).min() > 5 * box_diagonal(rest) > 0:
            warn(
                f"{names[0]!r} and {names[1]!r} are both 0 in {list_rows(zero, labels)}, far from "
                "all other sites. If that is a missing-value code, leave those rows out",
                DataWarning,
            )
