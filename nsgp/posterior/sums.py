"""Binding a likelihood to a sum of processes, and keeping the neighbours that it chooses."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array
from nsgp.fields import Fields, SumFields
from nsgp.likelihoods.base import BoundLikelihood, Likelihood, SumContext, bind_sum
from nsgp.likelihoods.parametric import ParametricLikelihood
from nsgp.likelihoods.response import BoundOnGraph
from nsgp.observation.base import ObservationModel
from nsgp.posterior.training_data import TrainingData
from nsgp.spatial.greedy import choose_graph
from nsgp.spatial.neighborhoods import Neighborhoods

# Keys in a model's memory: of what the likelihood remembers, and a mark that a fit chose it.
PREFIX, FITTED = "likelihood.graph.", "likelihood.fitted"


def forgotten(memory: Mapping[str, Any]) -> dict[str, Any]:
    return {key: x for key, x in memory.items() if not key.startswith(PREFIX)}


def for_fit(memory: Mapping[str, Any]) -> dict[str, Any]:
    return forgotten(memory) | {FITTED: np.ones(1)}


def alike_rows(data: TrainingData, observation: ObservationModel, read: set[Any]) -> Array:
    """`SumContext.alike`, if the covariance's fields `read` these columns beside place and time."""
    if observation.has_latent:  # each row has pseudo-data of its own
        return np.arange(len(data.table))
    names = [name for name in data.table if name in read or name in data.space.names]
    codes = data.table.reset_index(drop=True).groupby(names, observed=True).ngroup().to_numpy()
    return codes if observation.outliers is None else 2 * codes + observation.outliers


def context_of(fields: Fields, alike: Array, memory: dict[str, Any]) -> SumContext:
    def remember(key: str, compute: Callable[[], ArrayLike]) -> Array:
        if PREFIX + key not in memory:
            memory[PREFIX + key] = np.array(compute(), dtype=float)
        return memory[PREFIX + key]

    assert isinstance(fields, SumFields)
    return SumContext(fields, alike, remember)


def bind(likelihood: Likelihood, context: SumContext) -> BoundLikelihood:
    if isinstance(likelihood, ParametricLikelihood):  # its own unknowns would never reach it
        return Likelihood.bind_sum(likelihood, context)
    return bind_sum(likelihood, context)


def neighborhoods(bound: BoundLikelihood, fields: Fields, k: int) -> Neighborhoods:
    """The best k of the likelihood's own neighbours if it has any, or else those for `fields`."""
    assert isinstance(fields, SumFields)
    graph = bound.graph if isinstance(bound, BoundOnGraph) else choose_graph(fields, k)
    return graph._replace(neighbors=np.ascontiguousarray(graph.neighbors[:, :k])).plan()
