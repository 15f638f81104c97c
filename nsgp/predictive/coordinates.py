"""The table and the sites that results are asked for, and their unit of length."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.datasets import notice_valid_ranges
from nsgp.data.dimensions import for_prediction
from nsgp.data.new_sites import in_model_terms, new_sites
from nsgp.data.sites import Sites
from nsgp.posterior.problem import Problem
from nsgp.posterior.training_data import TrainingData


def length_unit(data: TrainingData) -> str | None:
    """The unit of ranges and distances, such as "m", if it is known."""
    if data.space.geometry == "sphere":
        return "km"
    return getattr(data.schema.reference, "unit", None) or None


def table_for(data: TrainingData, table: Any) -> Any:
    """The table that results are given for: by default the training one."""
    if table is None:
        return data.table
    response, schema = data.response, data.schema
    read = set(data.table) - {response}
    notice_valid_ranges(table, read)
    return for_prediction(table, schema.space, schema.by_geometry, read, response)


def rows_for(data: TrainingData, table: Any) -> pd.DataFrame:
    """A caller's table as plain rows in the model's own columns, without a grid's masked cells."""
    frame, wanted = in_model_terms(table_for(data, table), data.schema)
    return frame if wanted.all() else frame[wanted]


def sites_for(
    problem: Problem, table: Any, slots: Iterable[str]
) -> tuple[Sites, Array, pd.DataFrame]:
    """As `new_sites`, for a caller's table and the covariates of some fields."""
    data = problem.data
    return new_sites(table_for(data, table), data.schema, problem.covariates_of(slots))
