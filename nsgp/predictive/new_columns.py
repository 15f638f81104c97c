"""The columns that a family reads in a table to predict."""

import difflib
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array, list_rows, require_rows
from nsgp.data.columns import as_frame, column_names
from nsgp.data.datasets import is_grid
from nsgp.errors import DataWarning, warn
from nsgp.families.binomial import Binomial
from nsgp.families.counts import NegativeBinomial, Poisson
from nsgp.posterior.problem import Problem
from nsgp.predictive.outcomes import through_family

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


def _notice_misspelt(exposure: Any, columns: Any, problem: Problem) -> None:
    others = {str(name).casefold(): name for name in columns if name not in problem.table}
    if close := difflib.get_close_matches(str(exposure).casefold(), others, 1, _ALIKE):
        warn(
            f"The table has no column {exposure!r}, so the prediction is a rate for each unit of "
            f"it. If {others[close[0]]!r} is the exposure, rename it",
            DataWarning,
        )


def notice_unflagged_limits(problem: Problem, columns: Any, y: Array, labels: Any) -> None:
    """Warn of observed values that look like limits, where the predicted table had no flags."""
    rows = problem.observations
    assert rows is not None
    for key, name in rows.family.columns().items():
        if key not in columns and (ties := np.isin(y, problem.y[rows.columns[key] > 0])).any():
            warn(
                f"The observed value in {list_rows(ties, labels)} equals a limit of the training "
                f"rows, but is taken as exact, since the predicted table has no column {name!r}",
                DataWarning,
            )


def columns_for(problem: Problem, table: Any, target: str, complete: Array) -> NewColumns:
    """Those that the target needs, checked.

    A censored response needs none, but any flags are kept for its scores. A missing one is false.
    A grid's cells are read only where they are `complete`, and a gap in them is a mask.
    """
    rows = problem.observations
    if rows is None or not (names := dict(rows.family.columns())):
        return NewColumns({})
    family, censored = rows.family, rows.side is not None and target == "response"
    if not (censored or through_family(problem, target)):
        return NewColumns({})
    optional = censored
    if target == "mean" and isinstance(family, Binomial):
        names.pop("trials", None)
    elif target == "mean" and isinstance(family, Poisson | NegativeBinomial):
        optional = set(names) == {"exposure"}
    frame = as_frame(table)
    unwanted = [name for key, name in family.columns().items() if key not in names]
    columns = rows.new_columns(frame.drop(columns=unwanted, errors="ignore"))
    if (absent := [key for key in names if key not in columns]) and not optional:
        instead = "'mean'" if absent[0] in ("trials", "exposure") else "'process'"
        raise ValueError(
            f"predicting the {target} under {family!r} needs the column {names[absent[0]]!r}, "
            f"which the table lacks. Add it, or pass target={instead}"
        )
    if absent and not censored:
        _notice_misspelt(names[absent[0]], column_names(frame), problem)
    unknown = np.full(len(frame), np.nan)
    if grid := is_grid(table):
        columns = {key: np.where(complete, column, np.nan) for key, column in columns.items()}
    for key, column in columns.items():
        message = f"column {names[key]!r} has infinite values"
        require_rows(~np.isinf(column), message, frame.index, "Replace them with NaN")
    empty = np.zeros(len(frame), bool)
    if isinstance(family, Binomial | Poisson | NegativeBinomial):
        for key in columns.keys() & {"trials", "exposure"}:
            empty = columns[key] == 0
            columns[key] = np.where(empty, np.nan, columns[key])
    rows.check(unknown, dict.fromkeys(family.columns(), unknown) | columns, frame.index)
    if censored:
        return NewColumns({key: np.nan_to_num(column) for key, column in columns.items()})
    gaps = {key: np.isnan(column) & ~empty for key, column in columns.items()}
    missing = np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0)
    if missing.any() and not (grid and not missing.all()):
        lacking = ", ".join(repr(names[key]) for key, rows in gaps.items() if rows.any())
        warn(
            f"{missing.sum():,} of {len(frame):,} rows get NaN, because values are missing in "
            f"{lacking} ({list_rows(missing, frame.index)})",
            DataWarning,
        )
    return NewColumns(columns, ~missing & ~empty, empty & complete)
