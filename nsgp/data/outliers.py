"""Reading which rows are marked as outliers."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, require_rows
from nsgp.data.columns import align, get_column, is_labelled


def read_outliers(given: Any, table: Any, frame: pd.DataFrame, observed: Array) -> Array | None:
    """A mask over the `observed` rows of the table's `frame`, or None if none of them is marked."""
    if given is None:
        return None
    if isinstance(given, str):
        given = get_column(frame, given)
    values = align(given, frame.index, "outliers", is_labelled(table))
    if np.shape(values) != observed.shape:
        raise ValueError(
            f"outliers must name a column, or have True or False for each of the table's "
            f"{len(frame):,} rows, but it has shape {np.shape(values)}"
        )
    missing = np.asarray(pd.isna(np.asarray(values)))
    if np.ma.isMaskedArray(values):
        missing |= np.ma.getmaskarray(values)
    advice = "Give True or False in each row, as with .fillna(False)"
    require_rows(~(missing & observed), "outliers has missing values", frame.index, advice)
    marks = np.asarray(values)[observed]
    if (kind := pd.api.types.infer_dtype(marks)) != "boolean":
        raise ValueError(
            f"outliers must be boolean, True for each row to discount, but it holds {kind} values"
        )
    return marks.astype(bool) if marks.any() else None


def check_outliers(mask: Array, y: Array, whole: bool) -> None:
    """Refuse a mask that leaves nothing to fit, or a `whole` table's that looks inverted."""
    if mask.all() or (whole and 2 * mask.sum() > len(mask)):
        raise ValueError(
            f"outliers marks {mask.sum():,} of {len(mask):,} rows, but at most half can be "
            "outliers. True marks a row to discount, not one to keep"
        )
    if not np.ptp(y[~mask]):
        raise ValueError(
            "the response is constant, apart from its outliers, so there is nothing to fit. Mark "
            "fewer rows, or pass outliers=None"
        )
