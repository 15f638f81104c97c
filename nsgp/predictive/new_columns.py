"""The columns that a family reads in a table to predict."""

import difflib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, require_rows
from nsgp.data.columns import as_frame, column_names
from nsgp.data.datasets import is_grid
from nsgp.data.new_sites import complete_rows
from nsgp.errors import DataWarning, warn
from nsgp.observation.columns import read_column
from nsgp.posterior.problem import Problem
from nsgp.posterior.training_data import TrainingData

_ALIKE = 0.8  # of two names' letters


class NewColumns(NamedTuple):
    """What a family reads in a table to predict. The masks are (row,), or one value for all.

    Attributes:
        columns: By the family's keys.
        usable: The rows that have them all.
        empty: The rows with no exposure or no trials, whose count is zero for certain.
    """

    columns: dict[str, Array]
    usable: Any = True
    empty: Any = False


def _notice_misspelt(exposure: Any, columns: Any, data: TrainingData) -> None:
    others = {str(name).casefold(): name for name in columns if name not in data.table}
    if close := difflib.get_close_matches(str(exposure).casefold(), others, 1, _ALIKE):
        warn(
            f"The table has no column {exposure!r}, so the prediction is a rate for each unit of "
            f"it. If {others[close[0]]!r} is the exposure, rename it",
            DataWarning,
        )


def columns_for(problem: Problem, table: Any, target: str, complete: Array) -> NewColumns:
    """Read and check the family's columns that the target needs.

    Flags that are not needed are kept for the scores, and a missing one is false. A grid's cells
    are read only where they are `complete`, and a gap in them is a mask.
    """
    observation = problem.observation
    if not (wanted := observation.wanted_columns(target)) or observation.family is None:
        return NewColumns({})
    frame, names, size = as_frame(table), observation.column_names, observation.size_key
    known = column_names(frame)
    given = (key for key in wanted if names[key] in known)
    columns = {key: read_column(observation.family, key, frame) for key in given}
    for key in (key for key in wanted if wanted[key] and key not in columns):
        instead = "'process'" if observation.wanted_columns("mean").get(key) else "'mean'"
        raise ValueError(
            f"predicting the {target} under {observation.family!r} needs the column "
            f"{names[key]!r}, which the table lacks. Add it, or pass target={instead}"
        )
    if size in wanted and size not in columns:
        _notice_misspelt(names[size], known, problem.data)
    if grid := is_grid(table):
        columns = {key: np.where(complete, column, np.nan) for key, column in columns.items()}
    for key, column in columns.items():
        message = f"column {names[key]!r} has infinite values"
        require_rows(~np.isinf(column), message, frame.index, "Replace them with NaN")
    empty = np.zeros(len(frame), bool)
    if size in columns:
        empty = columns[size] == 0
        columns[size] = np.where(empty, np.nan, columns[size])
    observation.check(np.full(len(frame), np.nan), columns, frame.index)
    for key in columns.keys() & observation.family.flags:
        columns[key] = columns[key] if wanted[key] else np.nan_to_num(columns[key])
    gaps = {names[key]: np.isnan(column) & ~empty for key, column in columns.items()}
    present = complete_rows(pd.DataFrame(gaps, frame.index, dtype=bool), grid)
    return NewColumns(columns, present & ~empty, empty & complete)
