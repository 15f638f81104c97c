"""Reading the values that a user gives for each row of a predicted table."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, float_array
from nsgp.data.columns import align, read_numbers
from nsgp.data.flags import read_binary
from nsgp.observation.base import ObservationModel
from nsgp.observation.columns import as_counts


class SiteValues(NamedTuple):
    """`index` is the table's, and is `labelled` if a Series must be matched to it."""

    index: pd.Index
    labelled: bool

    def numbers(self, values: Any, name: str, masked: float = np.nan) -> Array:
        """One number, or one for each row, as an array of shape (site,)."""
        values = align(values, self.index, name, self.labelled)
        if isinstance(values, pd.Series):
            values = read_numbers(values)
        elif np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), masked)
        given = np.full(len(self.index), values) if np.ndim(values) == 0 else values
        return float_array(given, name, self.index.shape)

    def responses(self, values: Any, name: str, model: ObservationModel, target: str) -> Array:
        """Likewise, but a binary response may be in its own labels, and a count is made whole."""
        if not model.binary or target == "process":
            numbers = self.numbers(values, name)
            return as_counts(numbers) if model.discrete and target == "response" else numbers
        values = align(values, self.index, name, self.labelled)
        if np.ndim(values) == 0:
            values = np.full(len(self.index), values)
        if np.shape(values) == self.index.shape:
            column = pd.Series(values, name=name).set_axis(self.index).infer_objects()
            # A probability of 1 is not the category "1".
            shares = target == "mean" and column.dtype.kind == "f"
            values = read_numbers(column) if shares else read_binary(column, model.categories)
        return self.numbers(values, name)
