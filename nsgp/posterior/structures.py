"""Values of structures: checked one at a time, and padded with rows of NaN to stand together."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, float_array
from nsgp.processes.structure import Structure


def unpadded(value: Array) -> Array:
    """A read-only view, since caches and chains share it."""
    table = value[: len(value) - np.count_nonzero(np.isnan(value[:, 0]))]
    table.flags.writeable = False
    return table


def as_table(structure: Structure, value: Any, what: str) -> Array:
    """A copy of what a structure's own method returned."""
    table, width = float_array(value, what).copy(), len(structure.columns)
    if table.shape == (0,):
        table = table.reshape(0, width)
    if table.shape[1:] != (width,):
        raise ValueError(
            f"{what} must have a row of {list(structure.columns)} for each item, and so the shape "
            f"(rows, {width}), not {table.shape}"
        )
    if not np.isfinite(table).all():
        raise ValueError(f"{what} must be finite")
    return table


def checked_table(structure: Structure, value: Any, what: str) -> Array:
    """A value from a user or a file, which may be padded."""
    table = float_array(value, what)
    if table.ndim == 2 and table.size:
        table = table[: len(table) - np.isnan(table).all(axis=1).sum()]
    table = as_table(structure, table, what)
    try:
        structure.check(unpadded(table))
    except ValueError as error:
        raise ValueError(f"{what} is impossible: {error}") from error
    return table


def first_value(structure: Structure, name: str) -> Array:
    columns = getattr(structure, "columns", ())
    if isinstance(columns, str) or not len(columns):
        raise TypeError(f"{structure!r} must list the names of its columns, as in columns = ['x']")
    return checked_table(structure, structure.initial(), f"the initial value of {name}")


def aligned(arrays: Sequence[Array]) -> list[Array]:
    """Arrays (..., row, column), each with as many rows as the longest value among them has."""
    used = (np.any(~np.isnan(x[..., 0]), axis=tuple(range(x.ndim - 2))).sum() for x in arrays)
    rows, out = max(used), []
    for array in arrays:
        out.append(np.full((*array.shape[:-2], rows, array.shape[-1]), np.nan))
        out[-1][..., : array.shape[-2], :] = array[..., :rows, :]
    return out


def summaries(structure: Structure, draws: Array, keys: Sequence[str]) -> Array:
    """Shape (chain, draw, key)."""
    out = np.empty((*draws.shape[:2], len(keys)))
    for place in np.ndindex(draws.shape[:2]):
        found = structure.summary(unpadded(draws[place]))
        out[place] = [found[key] for key in keys]
    return out
