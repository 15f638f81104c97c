"""Holding draws' components in blocks, (draw, part, site), and putting questions to their laws.

A component's parts are its mean, its variance and perhaps its nugget; or just a joint draw.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.machine.progress import progress_bar
from nsgp.observation.base import Columns, LawMaker

Components = Iterable[Sequence[Array]]
# Given a law and some arrays at its sites, it returns arrays (site,) or (row, site).
Question = Callable[..., Any]
_PIECE = 32_768  # draws x sites, so that a law's arrays stay in the cache
_FEW_DRAWS = 16  # fewer give no wider a piece, since a simulated law holds thousands for each site


def fill(components: Components, out: Array, rows: Any) -> Array:
    """Write to `out[..., rows]`: (draw, part, site), with as many of the parts as it holds."""
    for draw, component in zip(out, components, strict=True):
        for row, values in zip(draw, component, strict=False):
            row[rows] = values
    return out


def collect(components: Components, shape: tuple[int, ...]) -> Array:
    return fill(components, np.empty(shape), slice(None))


def answer(
    question: Question,
    law: LawMaker,
    blocks: Iterable[Array],
    sites: int,
    columns: Columns,
    *arrays: Array,
    weights: Array | None = None,
    progress: bool = False,
) -> Array:
    """Put the question to the laws of consecutive blocks, which hold `sites` in all.

    The family's `columns`, the question's `arrays` and the draws' `weights` have the sites on their
    first axis, and the result has them on its last.
    """
    found, start = [], 0
    with progress_bar("Summarizing", progress, sites, unit="sites", delay=2, leave=False) as bar:
        for block in blocks:
            width = max(1, _PIECE // max(len(block), _FEW_DRAWS))
            for first in range(0, block.shape[2], width):
                piece = np.ascontiguousarray(block[..., first : first + width].transpose(1, 2, 0))
                rows = slice(start, start := start + piece.shape[1])
                own = {key: x[rows] for key, x in columns.items()}
                here = law(list(piece), own, None if weights is None else weights[rows])
                found.append(np.vstack(question(here, *(a[rows] for a in arrays))))
                bar.update(piece.shape[1])
    return np.concatenate(found, axis=-1)


def gather(
    components: Components, draws: int, parts: int, sites: int, capacity: int
) -> Iterator[Array]:
    """Read `components` once, and yield blocks of sites of at most `capacity` draws x sites.

    More than one block pass through a temporary file, and each overwrites the one before.
    """
    width = max(1, capacity // draws)
    if sites <= width:
        yield collect(components, (draws, parts, sites))
        return
    with tempfile.TemporaryFile() as file:
        for component in components:
            try:
                file.write(np.array(component, dtype=float).data)
            except OSError as error:
                error.add_note(
                    f"Summarizing {draws:,} draws at {sites:,} sites needs a temporary file of "
                    f"{8e-9 * parts * draws * sites:,.1f} GB. Set TMPDIR, or predict with fewer "
                    "draws."
                )
                raise
        space = np.empty((parts * draws, width))
        for start in range(0, sites, width):
            block = space[:, : sites - start]
            for i, row in enumerate(block):
                file.seek(row.itemsize * (i * sites + start))
                file.readinto(row.data)
            yield block.reshape(draws, parts, -1)
