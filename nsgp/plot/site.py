"""Reading the one site that a plot is about."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, float_array
from nsgp.data.columns import align, read_numbers
from nsgp.plot.places import as_numbers, in_zone
from nsgp.posterior.training_data import TrainingData


def _items(site: Any) -> list[Any]:
    return list(site if isinstance(site, list | tuple | pd.Series) else np.ravel(site))


def read_site(site: Any, coords: pd.DataFrame, data: TrainingData) -> tuple[Array, Any]:
    """Its place, in the numbers of the spatial columns of `coords`, and its time or None."""
    names, name, time = pd.Index(data.space.columns), data.space.time, None
    if isinstance(site, pd.DataFrame) and len(site) == 1:
        site = site.astype(object).iloc[0]
    if isinstance(site, Mapping):
        site = pd.Series(site, dtype=object)
    if name is not None and isinstance(site, pd.Series):
        site, time = (site.drop(name), site[name]) if name in site.index else (site, None)
    elif name is not None and len(_items(site)) == len(names) + 1:
        *site, time = _items(site)
    items = _items(align(site, names, "site"))
    for i, column in enumerate(names if len(items) == len(names) else ()):
        zone = as_numbers(coords[column])[1]
        if zone and isinstance(items[i], str | datetime.date | np.datetime64):
            items[i] = read_numbers(in_zone(items[i], zone))[0]
    return float_array(np.ravel(items), "site", (len(names),)), time
