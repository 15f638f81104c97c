"""Choosing the entries of a block: by name, or by where their knots lie."""

import fnmatch
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import suggest
from nsgp.posterior.layout import Layout
from nsgp.spatial.clusters import bisect


def select(layout: Layout, block: Any) -> list[str]:
    """The entries in a block: a name, a prefix such as "sd", an entry, a pattern, or a list."""
    if not isinstance(block, str):
        if not isinstance(block, Sequence) or not block:
            raise TypeError(f"a block must be a parameter's name or a tuple of names: {block!r}")
        return list(dict.fromkeys(entry for part in block for entry in select(layout, part)))
    entries = layout.entry_names()
    found = [
        entry
        for name, where in layout.slices.items()
        for entry in entries[where]
        if block == entry or name.startswith(f"{block}.") or fnmatch.fnmatchcase(name, block)
    ]
    if not found and (own := [name for name in layout.structures if name.startswith(block)]):
        raise ValueError(
            f"{own[0]} has a sampler of its own, and cannot be in a block; leave it out of "
            "samplers="
        )
    if not found:
        raise ValueError(f"no parameter matches {block!r}. {suggest(block, layout.slices)}")
    return found


def spatial_blocks(
    layout: Layout, parameters: Any, size: int, joint: bool
) -> list[tuple[str, ...]]:
    entries, chosen = layout.entry_names(), set(select(layout, parameters))
    located = [
        (parameter.locations, entries[layout.slices[name]])
        for name, parameter in layout.parameters.items()
        if parameter.locations is not None and chosen & set(entries[layout.slices[name]])
    ]
    if not located:
        raise ValueError(
            f"{parameters!r} names no knot weights, so it has no spatial blocks. Name those of a "
            "KnotGP, such as 'sd.weights'"
        )
    if joint and any(not np.array_equal(places, located[0][0]) for places, _ in located):
        raise ValueError(
            f"joint blocks need the same knots for all of {parameters!r}; give them the same "
            "knots=, or pass joint=False"
        )
    blocks = [
        [tuple(names[i] for i in group) for group in bisect(places, -(-len(places) // size))]
        for places, names in located
    ]
    if joint:
        return [sum(parts, ()) for parts in zip(*blocks, strict=True)]
    return [block for parts in blocks for block in parts]
