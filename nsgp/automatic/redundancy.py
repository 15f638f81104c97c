"""Covariates that repeat others, as a one-hot encoder or a small fold leaves them."""

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, require_memory
from nsgp.data.columns import levels_of, read_labels, read_numbers
from nsgp.machine import notices

# Both limits are ten times those at which a formula's terms are refused, so kept columns pass.
_CONSTANT = 1e-12  # a column's spread over its size
_EXPLAINED = 1e-6  # the share of a centred column's length that the others leave


def informative_columns(table: pd.DataFrame) -> list[str]:
    """The columns that are neither constant nor linear in the others, in the table's order.

    Of columns that depend on each other, those with more categories stay, and then the earlier.
    """
    with notices.recording():  # the model itself will repeat any warning
        values = {name: _read(column) for name, column in table.items()}
    widths = {name: width for name, x in values.items() if (width := _width(x))}
    # With fewer rows than terms, every column seems to be explained, and the priors must decide.
    if len(widths) < 2 or sum(widths.values()) >= len(table):
        return list(widths)
    what = f"A design of {sum(widths.values()):,} covariates and categories"
    require_memory(3.0 * len(table) * sum(widths.values()), what, "Drop any column of labels.")
    basis, kept = np.empty((len(table), 0)), set()
    for name in sorted(widths, key=lambda name: -widths[name]):
        left = _terms(values[name])
        for _ in range(2):  # a single pass would leave rounding errors along the basis
            left -= basis @ (basis.T @ left)
        directions, lengths, _ = np.linalg.svd(left, full_matrices=False)
        if (new := lengths > _EXPLAINED).any():
            basis = np.column_stack([basis, directions[:, new]])
            kept.add(name)
    return [name for name in widths if name in kept]


def _read(column: pd.Series) -> Array:
    """Doubles, or the whole numbers 0, 1, ... for categories."""
    if levels_of(column, declared=False) is None:
        return read_numbers(column)
    return pd.factorize(read_labels(column), use_na_sentinel=False)[0]


def _width(values: Array) -> int:
    """How many terms a column adds to an intercept."""
    if values.dtype.kind == "i":
        return int(values.max())
    return int(values.std() > _CONSTANT * np.abs(values).max())


def _terms(values: Array) -> Array:
    """A column's terms, (n, width), centred and of unit length."""
    terms = values[:, None]
    if values.dtype.kind == "i":
        terms = terms == np.arange(values.max())
    centred = terms - terms.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)
