"""The sites that results are asked for, and the coordinates that they carry."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from nsgp.arguments import Array
from nsgp.data.new_sites import new_sites
from nsgp.data.sites import Sites
from nsgp.posterior.problem import Problem


def with_geometry(problem: Problem, coords: pd.DataFrame | None = None) -> pd.DataFrame:
    """`coords`, by default the training sites', with longitude, time and unit in `attrs`."""
    space = problem.space
    coords = problem.schema.located(problem.table) if coords is None else coords
    coords.attrs["longitude"] = str(space.columns[0]) if space.geometry == "sphere" else None
    if space.time is not None:
        coords.attrs["time"] = space.time
    if (reference := problem.schema.reference) is not None and reference.unit:
        coords.attrs["unit"] = reference.unit
    return coords


def length_unit(problem: Problem) -> str | None:
    """The unit of ranges and distances, such as "m", if it is known."""
    if problem.space.geometry == "sphere":
        return "km"
    return getattr(problem.schema.reference, "unit", None) or None


def sites_for(
    problem: Problem, table: Any, slots: Iterable[str]
) -> tuple[Sites, Array, pd.DataFrame]:
    """As `new_sites`, for the covariates of some fields. By default, the training sites."""
    table = problem.table if table is None else table
    sites, complete, coords = new_sites(table, problem.schema, problem.covariates_of(slots))
    return sites, complete, with_geometry(problem, coords)
