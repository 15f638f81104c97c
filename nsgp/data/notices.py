"""Notices for a training table that can be read, but probably does not say what was meant."""

import re
from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import Array, list_rows
from nsgp.data.space import Space, names_latitude, names_longitude
from nsgp.errors import DataWarning, warn

_LEAST_DISTINCT = 5  # values, to judge a column by
_TIME = re.compile(r"(date|time|year|month|week|day|doy|hour)s?", re.IGNORECASE)


def notice_seam(name: Any, longitudes: Array, where: str, remedy: str = "") -> None:
    ordered = np.sort(longitudes)
    if 300 < np.ptp(ordered) <= 360 and np.diff(ordered).max() > 180:
        warn(
            f"The longitudes in {name!r} wrap round, which {where} cuts the region in two. "
            f"Add 360 to the lower ones{remedy}",
            DataWarning,
        )


def notice_compact_dates(name: Any, values: Array) -> None:
    if values.min() > 1800_00_00 and values.max() < 2200_00_00 and not (values % 1).any():
        days = pd.to_datetime(
            np.unique(values).astype(int).astype(str), format="%Y%m%d", errors="coerce"
        )
        if not days.hasnans and len(days) >= _LEAST_DISTINCT:
            warn(
                f"Column {name!r} looks like dates ({values[0]:.0f}), but is read as numbers, "
                "which jump at a month's end. Convert it with pandas.to_datetime(column, "
                "format='%Y%m%d')",
                DataWarning,
            )


def notice_axes(
    space: Space, points: Array, times: list[Any], own_units: bool, labels: Any
) -> None:
    """Check the training coordinates, (n, columns). `times` names those that are dates."""
    names = list(space.columns)
    longitudes, latitudes = [*filter(names_longitude, names)], [*filter(names_latitude, names)]
    if space.geometry == "sphere" and latitudes == names[:1] and longitudes == names[1:]:
        warn(
            f"coords={names} look swapped: on the sphere they are [longitude, latitude]",
            DataWarning,
        )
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
        notice_seam(name, points[:, names.index(name)], "on the plane", ", or use the sphere")
    zero = np.count_nonzero(points[:, :2], axis=1) == 0
    if len(names) > 1 and zero.any() and (~zero).sum() >= _LEAST_DISTINCT:
        rest = points[~zero, :2]
        if np.linalg.norm(rest, axis=1).min() > 5 * np.linalg.norm(np.ptp(rest, axis=0)) > 0:
            warn(
                f"{names[0]!r} and {names[1]!r} are both 0 in {list_rows(zero, labels)}, far from "
                "all other sites. If that is a missing-value code, leave those rows out",
                DataWarning,
            )
