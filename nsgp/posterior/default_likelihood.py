"""The likelihood of a model that was given none."""

from typing import Any

import pandas as pd

from nsgp.common.arguments import Array
from nsgp.likelihoods.base import Likelihood
from nsgp.likelihoods.exact import Exact
from nsgp.likelihoods.nngp import NNGP
from nsgp.likelihoods.pooled import repeats_crowd_neighbors
from nsgp.likelihoods.sgv import SGV
from nsgp.observation.base import ObservationModel
from nsgp.priors import Prior
from nsgp.spatial.stations import places

EXACT_UP_TO = 400
_NEIGHBORS_OF_WEAK_ROWS = 31  # with 15, binary data give too short a range; the core works in fours


def default_likelihood(
    observation: ObservationModel, smoothness: Any, **options: Any
) -> Likelihood:
    """The `options` are for a default that is `SGV` or `NNGP`."""
    if len(observation.y) <= EXACT_UP_TO:
        return Exact()
    # SGV conditions on noise-free values, which smooth kernels make nearly singular.
    rough = not isinstance(smoothness, Prior) and smoothness <= 1.5
    return SGV(**options) if rough else nngp_for(observation, **options)


def nngp_for(observation: ObservationModel, **options: Any) -> NNGP:
    """With neighbours enough for this kind of response."""
    return NNGP(_NEIGHBORS_OF_WEAK_ROWS, **options) if observation.weak else NNGP(**options)


def should_pool(points: Array, table: pd.DataFrame, read: set[Any]) -> bool:
    """Whether sites are crowded with rows that agree in the columns that the ranges `read`."""
    if not repeats_crowd_neighbors(points):
        return False
    site = places(points)[1]
    return all(table[name].groupby(site).nunique().max() == 1 for name in read)
