"""Reading the table of a prediction, and comparing it with the training data."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows
from nsgp.data import datasets, dates, vectors
from nsgp.data.calendars import Calendar
from nsgp.data.clock import with_dates
from nsgp.data.columns import (
    as_frame,
    column_names,
    get_column,
    read_labels,
    read_numbers,
    read_times,
    with_column,
)
from nsgp.data.dimensions import time_in
from nsgp.data.located import in_model_crs
from nsgp.data.sites import Schema, Sites, design_matrix, points_of
from nsgp.data.survey import Span, crs_of
from nsgp.errors import DataWarning, warn


def new_sites(
    table: Any, schema: Schema, covariates: set[Any], anywhere: pd.DataFrame | None = None
) -> tuple[Sites, Array, pd.DataFrame]:
    """Return the sites that have every covariate, a mask of them, and all rows' coordinates.

    `anywhere` is one row of the coordinates or the time that do not matter. Those that the table
    lacks are taken from it, and are NaN in the result.
    """
    names, survey, grid = schema.space.names, schema.survey, datasets.is_grid(table)
    assert survey is not None
    frame, wanted = in_model_terms(table, schema)
    lacking = [] if anywhere is None else [x for x in anywhere if x not in column_names(frame)]
    if anywhere is not None:
        frame = with_first_row(frame, anywhere[lacking])
    if schema.space.time is not None:
        frame = _with_time(frame, schema, datasets.is_raster(table))
    _require_coordinates(table, frame, schema)
    for name in (name for name in schema.times if name in names or name in covariates):
        if (times := read_times(get_column(frame, name))) is not None:
            frame = with_column(frame, name, times.array)  # so text is parsed once
    coords, frame = schema.located(frame), frame if wanted.all() else frame[wanted]
    places = Sites(frame, schema)
    clean = pd.DataFrame({name: places.column(name) for name in names}, index=frame.index)
    crs = crs_of(frame, points_of(places)) if schema.crs else None
    if schema.space.geometry == "sphere":
        clean[names[0]] = survey.wrap(places.column(names[0]))
    for name in (name for name in schema.levels if name in covariates and name not in clean):
        read = read_numbers if schema.levels[name] is None else read_labels
        clean[name] = read(get_column(frame, name))
    complete = complete_rows(clean.isna(), grid)
    # Format 1 did not record zones, nor which covariates were times.
    for name in () if schema.format1 else (name for name in clean if name in survey.spans):
        _notice_times(get_column(frame, name), schema.times.get(name))
    for name in (name for name in clean if name in schema.groupings | schema.known):
        _notice_levels(get_column(frame, name), name in schema.times)
    sites = Sites(clean := clean[complete], schema)
    if crs is not None and crs != schema.crs:
        warn(
            f"The CRS of {list(schema.space.columns)} is {crs[:80]} here, but was "
            f"{str(schema.crs)[:80]} in the training data. Reproject with to_crs, and compute "
            "those columns again",
            DataWarning,
        )
    else:
        survey.check(clean, sites.scaled, functools.partial(_extrapolated, schema))
    wanted[wanted] = complete
    for name in lacking:
        coords[name] = np.nan
    return sites, wanted, coords


def with_first_row(frame: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
    """The table, with any columns of `source` that it lacks as in the first row of that."""
    for name in set(source.columns) - column_names(frame):
        frame = with_column(frame, name, source[name].array.take(np.zeros(len(frame), int)))
    return frame


def complete_rows(gaps: pd.DataFrame, grid: bool) -> Array:
    """A mask of the rows with no missing value, and a warning for the rest. `gaps` marks those."""
    complete = ~gaps.any(axis=1).to_numpy()
    # On a grid, cells without data are the usual way to mask it.
    if not complete.all() and not (grid and complete.any()):
        columns = ", ".join(repr(name) for name in gaps.columns[gaps.any().to_numpy()])
        warn(
            f"{(~complete).sum():,} of {len(gaps):,} rows get NaN, because values are missing in "
            f"{columns} ({list_rows(~complete, gaps.index)})",
            DataWarning,
        )
    return complete


def in_model_terms(table: Any, schema: Schema) -> tuple[pd.DataFrame, Array]:
    """The rows, with any geometry and time axis as the model's columns, and which are unmasked."""
    frame, time = as_frame(table), schema.space.time
    if datasets.is_grid(table):
        wanted = datasets.wanted_cells(frame.drop(columns=list(schema.levels), errors="ignore"))
    else:
        wanted = np.ones(len(frame), bool)
    if datasets.is_raster(table) and (axis := time_in(datasets.as_dataset(table), time)) != time:
        frame[time] = get_column(frame, axis).array
    for name in schema.times.keys() & column_names(frame):
        frame = _in_model_calendar(frame, name, schema.times[name])
    return in_model_crs(table, frame, schema, wanted)


def _in_model_calendar(frame: pd.DataFrame, name: Any, trained: Any) -> pd.DataFrame:
    column = get_column(frame, name)
    if not (isinstance(trained, Calendar) or Calendar.of(column)):
        return frame
    if (times := read_times(column)) is None:
        return frame
    own = dates.dtype_of(times)
    if own.kind == trained.kind == "M" and dates.kind_of(own) != dates.kind_of(trained):
        return with_column(frame, name, dates.in_calendar_of(times, trained))
    return frame


def _require_coordinates(table: Any, frame: pd.DataFrame, schema: Schema) -> None:
    """A table with geometry may lack the columns only if the model knows what they were."""
    columns = list(schema.space.columns)
    placed = datasets.is_raster(table) or vectors.geometry_of(table) is not None
    if placed and not set(columns) <= column_names(frame):
        raise ValueError(
            f"the table lacks the model's coordinates {columns}, and its geometry cannot be "
            "matched to them. Add those columns, or make a grid with nsgp.grid(..., coords=). A "
            "model that is fitted to a GeoDataFrame without coords= reads any geometry"
        )


def _with_time(frame: pd.DataFrame, schema: Schema, raster: bool) -> pd.DataFrame:
    name = schema.space.time
    if name not in column_names(frame):
        how = f"table[{name!r}] = ..., or table.merge(times, how='cross') for several"
        raise ValueError(
            f"the table has no column {name!r}, the model's time. Give every row one, as with "
            + (f"nsgp.grid(..., time=times) or grid.expand_dims({name}=times)" if raster else how)
        )
    frame = with_dates(frame, name)
    here, there = _kinds(read_times(get_column(frame, name)), schema.times.get(name))
    if here != there and len(frame):
        raise ValueError(
            f"the time, column {name!r}, holds {here} here, but held {there} in the training "
            "data, so they have no unit or origin in common. Give both in the same way"
        )
    return frame


def _kinds(times: pd.Series | None, trained: Any) -> list[str]:
    return [dates.kind_of(None if times is None else dates.dtype_of(times)), dates.kind_of(trained)]


def _extrapolated(schema: Schema, name: Any, rows: pd.DataFrame) -> Array:
    """Which of these rows, far out in a column, are far out in a term too. A sine never is."""
    designs = {key: x for key, x in schema.designs.items() if name in x.formula.columns}
    far = np.full(len(rows), not designs and name not in schema.known | {*schema.space.names})
    for key, design in designs.items():
        if not key.anywhere and design.formula.columns.keys() <= set(rows):
            matrix = design_matrix(Sites(rows, schema), key)
            for new, old in zip(matrix.T, design.training.T, strict=True):
                far |= Span.of(old).is_far(new)
    return far


def _notice_levels(column: pd.Series, dated: bool) -> None:
    """A date is never the same level as a number, such as its year."""
    if column.dtype.kind in ("iuf" if dated else "M"):
        here, there = ("numbers", "dates") if dated else ("dates", "other labels")
        warn(
            f"Column {column.name!r} holds {here} here, but held {there} in the training data, so "
            "its levels may be predicted as new ones. Give both in the same way",
            DataWarning,
        )


def _notice_times(column: pd.Series, trained: Any) -> None:
    kinds = _kinds(times := read_times(column), trained)
    # Numbers for dates are days since 1970, or else so far off as to be noticed.
    if kinds[0] != kinds[1] and not (kinds[0] == "numbers" and kinds[1].startswith("dates")):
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
