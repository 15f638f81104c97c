"""Training rows with some columns changed, stacked so that one evaluation serves them all."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.posterior.training_data import TrainingData

TAIL = 0.05  # of the sites or of a covariate, left out at each end
_CATEGORIES, _LEAST_ROWS = 12, 5  # the commonest are compared, but a rare one would hide the others
# A turn is looked for at quantiles, and at even steps too, as a long tail has few quantiles.
_QUANTILES, _EVEN_STEPS = 19, 9


class Levels(NamedTuple):
    """The values at which a covariate is tried. Each is known by a training row that has it.

    Attributes:
        rows: In the order of their numbers, or from the commonest category to the rarest.
        shares: How much of the training data each stands for.
        ordered: Whether they are numbers or times, and not categories.
    """

    rows: Array
    shares: Array
    ordered: bool

    @property
    def typical(self) -> int:
        """The row of the median, or of the commonest category."""
        return int(self.rows[np.searchsorted(self.shares.cumsum(), 0.5) if self.ordered else 0])


class Block(NamedTuple):
    """Training `rows`, in which each column of `sources` takes its values from other rows."""

    rows: Array
    sources: Mapping[Any, Any]


def levels_of(data: TrainingData, name: Any) -> Levels:
    column = data.table[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        _, rows, counts = np.unique(column.cat.codes, return_index=True, return_counts=True)
        enough = np.clip((counts >= _LEAST_ROWS).sum(), 2, _CATEGORIES)
        kept = np.argsort(-counts, kind="stable")[:enough]
        return Levels(rows[kept], counts[kept] / counts[kept].sum(), ordered=False)
    values = data.sites.column(name)
    distinct, rows = np.unique(values, return_index=True)
    quantiles = np.quantile(values, np.linspace(TAIL, 1 - TAIL, _QUANTILES), method="nearest")
    even = np.linspace(quantiles[0], quantiles[-1], _EVEN_STEPS)
    kept = np.unique(np.searchsorted(distinct, np.append(quantiles, even)))
    if len(kept) == 1:  # Nearly all rows have one value, so only the extremes can show an effect.
        kept = np.unique([0, *kept, len(distinct) - 1])
    nearest = np.searchsorted((distinct[kept][1:] + distinct[kept][:-1]) / 2, values)
    return Levels(rows[kept], np.bincount(nearest, minlength=len(kept)) / len(values), ordered=True)


def sweep(name: Any, levels: Array, rows: Array) -> Block:
    """All of `rows` with a covariate at the first of its `levels`, then at the next, and so on."""
    return Block(np.tile(rows, len(levels)), {name: np.repeat(levels, len(rows))})


def stacked(data: TrainingData, blocks: Sequence[Block]) -> Sites:
    columns = {}
    for name, column in data.table.items():
        rows = [np.broadcast_to(b.sources.get(name, b.rows), b.rows.shape) for b in blocks]
        columns[name] = column.array.take(np.concatenate(rows))
    index = data.table.index[np.concatenate([block.rows for block in blocks])]
    return Sites(pd.DataFrame(columns, index=index), data.schema)


def unstacked(draws: Array, blocks: Sequence[Block]) -> list[Array]:
    """Each block's part of an array, (draw, stacked row, ...)."""
    return np.split(draws, np.cumsum([len(block.rows) for block in blocks])[:-1], axis=1)
