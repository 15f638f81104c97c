"""Looking the training table over: what new tables are compared with, and what seems amiss."""

from collections.abc import Collection, Mapping
from typing import Any

from nsgp.data.missing_codes import notice_codes, notice_date_codes
from nsgp.data.notices import notice_axes, notice_compact_dates, notice_seam
from nsgp.data.sites import Schema, Sites, frame_of, points_of
from nsgp.data.survey import Survey, crs_of


def record_survey(
    schema: Schema, sites: Sites, known: set[Any], memory: dict[str, Any], same_table: bool
) -> None:
    """Complete the schema, once the model has read every column that it needs.

    `known` are the columns that are fields as they stand. The CRS is kept in `memory`, since a
    saved table has none.
    """
    if crs := crs_of(frame_of(sites), points_of(sites)):
        memory["crs"] = crs
    schema.crs, schema.known = str(memory["crs"]) if "crs" in memory else None, known
    columns = {name: sites.column(name) for name, levels in schema.levels.items() if not levels}
    schema.survey = Survey(schema.space, sites.scaled, columns, schema.times, same_table)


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
            notice_compact_dates(name, column.to_numpy(), name == space.time)
        elif column.dtype.kind == "M":
            notice_date_codes(name, sites.column(name), column.index)
    if space.geometry == "sphere" and (first := space.columns[0]) in covariates:
        notice_seam(first, sites.column(first), "as a covariate")
    own_units = space.axis_scale is not None and not isotropic
    times = [name for name in space.columns if name in schema.times]
    notice_axes(space, points_of(sites), times, own_units, table.index)
