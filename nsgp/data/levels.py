"""The levels of a grouping, which new sites may add to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.errors import DataWarning, warn


def keys_of(sites: Sites, columns: Sequence[Any]) -> pd.Index:
    """Each site's level, (n,): its label, or its combination of labels."""
    labels = [sites.labels(name) for name in columns]
    return pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else pd.Index(labels[0])


class Levels:
    """Those that some `columns` have at the training `sites`. Warnings name the `owner`."""

    def __init__(self, sites: Sites, columns: Sequence[Any], owner: str) -> None:
        self.columns, self.owner = columns, owner
        self.known = keys_of(sites, columns).unique().sort_values()

    def codes(self, sites: Sites) -> Array:
        """Each site's place among the `known` levels, (n,). New levels are numbered after them."""
        codes = self.known.get_indexer(keys := keys_of(sites, self.columns))
        if (new := codes < 0).any():
            later, levels = keys[new].factorize()
            warn_of_misspelling(self.owner, self.known, levels)
            codes[new] = len(self.known) + later
        return np.asarray(codes)


def warn_of_misspelling(owner: str, levels: pd.Index, new: pd.Index) -> None:
    known = {_plain(level): level for level in levels}
    if alike := [level for level in new if _plain(level) in known]:
        warn(
            f"In {owner}, {alike[0]!r} is predicted as a new level, though the training "
            f"data have {known[_plain(alike[0])]!r}. If they are the same, spell them alike.",
            DataWarning,
        )


def _plain(level: Any) -> str:
    """A level, without what most often differs between two tables."""
    parts = level if isinstance(level, tuple) else [level]
    return ":".join(_as_number(str(part).casefold()) for part in parts)


def _as_number(label: str) -> str:
    """One spelling of any number: without leading zeros, and a fraction in single precision."""
    try:
        number = float({"false": "0", "true": "1"}.get(label, label))
    except ValueError:
        return label
    if label.isdigit():  # a long one has more digits than a float holds
        return label.lstrip("0") or "0"
    return str(int(number)) if number.is_integer() else f"{number:.6g}"
