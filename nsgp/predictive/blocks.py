"""Holding every draw's components, for the summaries that need a site's all at once.

A summary reads arrays (site, draw), one for each part of the components: the means, the variances
and any third, or the joint draws. It then reads any arrays (site,), and returns (..., site).
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.machine.progress import progress_bar
from nsgp.predictive.mixture import Components

Summary = Callable[..., Array]
_PIECE = 32_768  # draws x sites, so that a summary's arrays stay in the cache


def fill(components: Components, out: Array, rows: Any) -> Array:
    """Write to `out[..., rows]`: (draw, part, site), with as many of the parts as it holds."""
    if np.size(rows) == out.shape[-1]:
        rows = slice(None)  # a tile's rows are sorted, and a slice is written three times as fast
    for draw, component in zip(out, components, strict=True):
        for row, values in zip(draw, component, strict=False):
            row[rows] = values
    return out


def collect(components: Components, shape: tuple[int, ...]) -> Array:
    return fill(components, np.empty(shape), slice(None))


def summarize(
    summary: Summary, blocks: Iterable[Array], sites: int, *arrays: Array, progress: bool = False
) -> Array:
    """Apply `summary` to consecutive blocks (draw, part, site), which hold `sites` in all."""
    found, start = [], 0
    with progress_bar("Summarizing", progress, sites, unit="sites", delay=2, leave=False) as bar:
        for block in blocks:
            width = max(1, _PIECE // len(block))
            for first in range(0, max(block.shape[2], 1), width):
                piece = np.ascontiguousarray(block[..., first : first + width].transpose(1, 2, 0))
                size = piece.shape[1]
                found.append(summary(*piece, *(a[start : start + size] for a in arrays)))
                start += size
                bar.update(size)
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
