"""Reading the table of a prediction, and holding it against the training data."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import Array, list_rows
from nsgp.data import dates
from nsgp.data.columns import as_frame, get_column, read_labels, read_numbers, read_times
from nsgp.data.sites import Schema, Sites
from nsgp.data.survey import Span, crs_of
from nsgp.errors import DataWarning, warn


def new_sites(
    table: Any, schema: Schema, covariates: set[Any]
) -> tuple[Sites, Array, pd.DataFrame]:
    """Return the sites with all their covariates, which rows those are, and all coordinates."""
    frame, names, survey = as_frame(table), schema.space.columns, schema.survey
    assert survey is not None
    places = Sites(frame, schema)
    clean = pd.DataFrame({name: places.column(name) for name in names}, index=frame.index)
    crs = crs_of(frame, clean.to_numpy()) if schema.crs else None
    if schema.space.geometry == "sphere":
        clean[names[0]] = survey.wrap(places.column(names[0]))
    for name in (name for name in schema.levels if name in covariates and name not in clean):
        read = read_numbers if schema.levels[name] is None else read_labels
        clean[name] = read(get_column(frame, name))
    gaps = clean.isna()
    complete = ~gaps.any(axis=1).to_numpy()
    if not complete.all():
        columns = ", ".join(repr(name) for name in clean.columns[gaps.any().to_numpy()])
        warn(
            f"{(~complete).sum():,} of {len(frame):,} rows get NaN, because values are missing in "
            f"{columns} ({list_rows(~complete, frame.index)})",
            DataWarning,
        )
    # Format 1 did not record zones, nor which covariates were times.
    for name in () if schema.format1 else (name for name in clean if name in survey.spans):
        _notice_times(get_column(frame, name), schema.times.get(name))
    sites = Sites(clean := clean[complete], schema)
    if crs is not None and crs != schema.crs:
        warn(
            f"The CRS of {list(names)} is {crs[:80]} here, but was {str(schema.crs)[:80]} in the "
            "training data. Reproject with to_crs, and compute those columns again",
            DataWarning,
        )
    else:
        survey.check(clean, sites.scaled, functools.partial(_carried, schema))
    return sites, complete, schema.located(frame)


def _carried(schema: Schema, name: Any, rows: pd.DataFrame) -> Array:
    """Whether a term follows a column far out. A logarithm, a sine or a spline may not."""
    designs = {
        text: design for text, design in schema.designs.items() if name in design.formula.columns
    }
    far = np.full(len(rows), not designs and name not in schema.known | {*schema.space.columns})
    for text, design in designs.items():
        if design.formula.columns.keys() <= set(rows):
            for new, old in zip(Sites(rows, schema).design(text).T, design.training.T, strict=True):
                far |= Span.of(old).is_far(new)
    return far


def _notice_times(column: pd.Series, trained: Any) -> None:
    times = read_times(column)
    dtypes = getattr(times, "dtype", None), trained
    kinds = ["numbers" if x is None else "dates" if x.kind == "M" else "durations" for x in dtypes]
    # Numbers for dates are days since 1970, or else so far off as to be noticed.
    if kinds[0] != kinds[1] and kinds != ["numbers", "dates"]:
        warn(
            f"Column {column.name!r} holds {kinds[0]} here, but held {kinds[1]} in the training "
            "data. Times count as days, which may be another unit: give both in the same way",
            DataWarning,
        )
    if times is None or kinds != ["dates", "dates"] or times.isna().all():
        return
    here, there = dates.zone_of(times.dtype), dates.zone_of(trained)
    if (here is None) != (there is None) and str(here or there) not in ("UTC", "tzutc()"):
        warn(
            f"Column {column.name!r} has {f'the time zone {here}' if here else 'no time zone'} "
            f"here, but had {there or 'none'} in the training data. Dates without one are taken "
            "as UTC. Give both their zone, with .dt.tz_localize",
            DataWarning,
        )
