"""Which fold each training row is in."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, require_rows, suggest, whole_number
from nsgp.data.clock import in_days
from nsgp.data.columns import align
from nsgp.posterior.training_data import TrainingData
from nsgp.spatial.clusters import bisect
from nsgp.spatial.stations import stations_of

_KINDS = ("rows", "stations", "last")
_LAST_SHARE = 0.2  # of the distinct times, unless a horizon is given
_ROUNDING = 1e-9  # of the span of time: one so near a window's start is on it


class Split(NamedTuple):
    """A fold's label, and masks of the rows that it is fitted to and scored on."""

    label: Any
    known: Array
    hidden: Array


@dataclass(eq=False)
class Folding:
    """The arguments of `nsgp.cross_validate` that make the folds."""

    folds: Any
    blocked: bool
    hold_out: str
    horizon: Any

    def __post_init__(self) -> None:
        if self.hold_out not in _KINDS:
            advice = suggest(self.hold_out, _KINDS)
            raise ValueError(f"hold_out cannot be {self.hold_out!r}. {advice}")
        if self.horizon is not None and self.hold_out != "last":
            raise ValueError(
                "horizon is the length of each fold with hold_out='last'; pass that too, or "
                "leave out horizon"
            )
        if self.blocked and self.hold_out == "last":
            raise ValueError(
                "hold_out='last' holds out all places, so it cannot be blocked; leave out "
                "blocked=True"
            )
        if np.ndim(self.folds) and (self.blocked or self.hold_out != "rows"):
            option = "blocked=True" if self.blocked else f"hold_out={self.hold_out!r}"
            raise ValueError(f"{option} makes its own folds; give their number, not labels")

    def splits(self, data: TrainingData, rng: np.random.Generator) -> tuple[Array, list[Split]]:
        """Each row's label, and the folds. A row that none scores has the label -1."""
        if self.hold_out == "last":
            labels = _windows(data, whole_number(self.folds, "folds"), self.horizon)
            folds = np.unique(labels[labels >= 0])
            return labels, [Split(k, labels < k, labels == k) for k in folds]
        if np.ndim(self.folds):
            labels = _given(data, self.folds)
        else:
            whole = self.hold_out == "stations" or (self.blocked and data.space.time is not None)
            labels = _made(data, whole_number(self.folds, "folds", 2), self.blocked, whole, rng)
        return labels, [Split(k, labels != k, labels == k) for k in pd.unique(labels)]


def _made(
    data: TrainingData, count: int, blocked: bool, stations: bool, rng: np.random.Generator
) -> Array:
    points = data.sites.scaled
    points, unit = stations_of(points) if stations else (points, np.arange(len(points)))
    if count > (n := len(points)):
        what = "stations" if stations else "rows"
        raise ValueError(
            f"{count} folds need as many {what}, but there are {n}; ask for fewer folds"
        )
    labels = rng.permutation(n) % count
    for label, rows in enumerate(bisect(points, count) if blocked else ()):
        labels[rows] = label
    return labels[unit]


def _windows(data: TrainingData, count: int, horizon: Any) -> Array:
    """The last `count` stretches of time, in order."""
    if (times := data.sites.time) is None:
        raise ValueError(
            "hold_out='last' needs a model with time=, as in nsgp.Model(..., time='date')"
        )
    distinct, place = np.unique(times, return_inverse=True)
    if horizon is None:
        held = max(count, int(_LAST_SHARE * len(distinct)))
        labels = (np.arange(len(distinct)) - (len(distinct) - held)) * count // held
    else:
        back = distinct[-1] - distinct + _ROUNDING * np.ptp(distinct)
        labels = count - 1 - np.minimum(back // _length(data, horizon), count).astype(int)
    if (left := np.count_nonzero(labels < 0)) < 2:
        raise ValueError(
            f"these folds leave {left} of the {len(distinct):,} times to fit the first to, and "
            "it needs two or more. Ask for fewer folds, or a shorter horizon"
        )
    return np.maximum(labels, -1)[place]


def _length(data: TrainingData, horizon: Any) -> float:
    """In the model's unit of time."""
    length = in_days(horizon, "horizon", data.space.time in data.schema.times)
    if not isinstance(length, numbers.Real) or not 0 < float(length) < math.inf:
        raise ValueError(
            f"horizon must be a positive number, or a duration such as '7D', not {horizon!r}"
        )
    return float(length)


def _observed(data: TrainingData, folds: pd.Series) -> pd.Series:
    """Leave out the labels of rows with no response, if the Series covers the whole table."""
    if len(folds) != len(data.observed):
        return folds
    by_label = folds.index.isin(data.table.index)
    return folds[by_label if by_label.sum() == len(data.table) else data.observed]


def _given(data: TrainingData, folds: Any) -> Array:
    n = len(data.table)
    if isinstance(folds, pd.Series):
        folds = align(_observed(data, folds), data.table.index, "folds")
    labels = np.asarray(folds)
    if np.ma.is_masked(folds):
        labels = np.where(np.ma.getmaskarray(folds), None, labels)  # type: ignore[call-overload]
    if labels.shape == data.observed.shape:
        labels = labels[data.observed]
    if labels.shape != (n,):
        raise ValueError(f"folds must have a label for each of {n} rows, not shape {labels.shape}")
    require_rows(
        pd.notna(labels), "a fold label is missing", data.table.index, "Give every row one"
    )
    if len(pd.unique(labels)) < 2:
        raise ValueError("folds must have at least two distinct labels")
    return labels
