"""The likelihood of a model that was given none."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.likelihoods.base import Likelihood, SumContext
from nsgp.likelihoods.exact import Exact
from nsgp.likelihoods.network import network_of
from nsgp.likelihoods.nngp import NNGP
from nsgp.likelihoods.pooled import repeats_crowd_neighbors
from nsgp.likelihoods.sgv import SGV
from nsgp.observation.base import ObservationModel
from nsgp.posterior.covariance import Covariance
from nsgp.priors import Prior
from nsgp.spatial.stations import places

EXACT_UP_TO = 400
_NEIGHBORS_OF_WEAK_ROWS = 31  # with 15, binary data give too short a range; the core works in fours
_NEIGHBORS_OF_SUMS = 31  # each process needs its share; 15 lose four times the log likelihood
# Processes that cross, as one over place does one over covariates, get inducing values. Each costs
# time and memory at every row, so with many rows there are fewer.
_INDUCING_BY_ROWS, _INDUCING = 3_200_000, (32, 128)


def default_likelihood(
    observation: ObservationModel, smoothness: Any, **options: Any
) -> Likelihood:
    """The `options` are for a default that is `SGV` or `NNGP`."""
    if len(observation.y) <= EXACT_UP_TO:
        return Exact()
    # SGV conditions on noise-free values, which smooth kernels make nearly singular.
    rough = not isinstance(smoothness, Prior) and smoothness <= 1.5
    return SGV(**options) if rough else nngp_for(observation, **options)


def default_for_sum(observation: ObservationModel, covariance: Covariance) -> Likelihood:
    """Replicates of one process need no more neighbours than that process alone."""
    if len(observation.y) <= EXACT_UP_TO:
        return Exact()
    first, *others = covariance.processes
    axes = [set(gp.axes.names) for gp in covariance.processes]
    if not all(a <= b or b <= a for a, b in itertools.combinations(axes, 2)):
        count = np.clip(_INDUCING_BY_ROWS // len(observation.y) // 8 * 8, *_INDUCING)
        return NNGP(_NEIGHBORS_OF_SUMS, inducing=int(count))
    return NNGP(_NEIGHBORS_OF_SUMS) if others or first.axes.covariates else nngp_for(observation)


def is_small_network(context: SumContext) -> bool:
    """Whether `Exact` serves all the replicates with one small factor."""
    return (network := network_of(context)) is not None and len(network) <= EXACT_UP_TO


def nngp_for(observation: ObservationModel, **options: Any) -> NNGP:
    """With neighbours enough for this kind of response."""
    return NNGP(_NEIGHBORS_OF_WEAK_ROWS, **options) if observation.weak else NNGP(**options)


def should_pool(points: Array, table: pd.DataFrame, read: set[Any]) -> bool:
    """Whether sites are crowded with rows that agree in the columns that the ranges `read`."""
    if not repeats_crowd_neighbors(points):
        return False
    site = places(points)[1]
    return all(table[name].groupby(site).nunique().max() == 1 for name in read)
