"""Which fold each training row is in."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import Array, require_rows, whole_number
from nsgp.data.columns import align
from nsgp.posterior.problem import Problem
from nsgp.spatial.clusters import bisect


def _observed(problem: Problem, folds: pd.Series) -> pd.Series:
    """Leave out the labels of rows with no response, if the Series covers the whole table."""
    if len(folds) != len(problem.observed):
        return folds
    by_label = folds.index.isin(problem.table.index)
    return folds[by_label if by_label.sum() == len(problem.z) else problem.observed]


def fold_labels(problem: Problem, folds: Any, blocked: bool, rng: np.random.Generator) -> Array:
    n = len(problem.z)
    if np.ndim(folds) == 0:
        if (count := whole_number(folds, "folds", 2)) > n:
            raise ValueError(f"{count} folds need as many rows, but there are {n}")
        labels = rng.permutation(n) % count
        for label, rows in enumerate(bisect(problem.sites.scaled, count) if blocked else ()):
            labels[rows] = label
        return labels
    if blocked:
        raise ValueError("blocked=True makes its own folds; give their number, not labels")
    if isinstance(folds, pd.Series):
        folds = align(_observed(problem, folds), problem.table.index, "folds")
    labels = np.asarray(folds)
    if np.ma.is_masked(folds):
        labels = np.where(np.ma.getmaskarray(folds), None, labels)  # type: ignore[call-overload]
    if labels.shape == problem.observed.shape:
        labels = labels[problem.observed]
    if labels.shape != (n,):
        raise ValueError(f"folds must have a label for each of {n} rows, not shape {labels.shape}")
    require_rows(pd.notna(labels), "a fold label is missing", problem.table.index)
    if len(pd.unique(labels)) < 2:
        raise ValueError("folds must have at least two distinct labels")
    return labels
