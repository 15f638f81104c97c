"""Refusing a fixed nugget of zero where the model cannot have one."""

from collections.abc import Callable

import numpy as np

from nsgp.common.arguments import Array, require_rows
from nsgp.observation.base import ObservationModel
from nsgp.posterior.training_data import TrainingData
from nsgp.posterior.tree import Evaluator, Node
from nsgp.spatial.neighbors import sort_sites


def check_nugget(
    roots: dict[str, Node],
    data: TrainingData,
    observation: ObservationModel,
    identities: Callable[[], Array],
) -> None:
    """`identities()` are equal at rows that are one site to every process."""
    if (root := roots["nugget"]).depends or root.reads or not observation.measured:
        return
    log_nugget = Evaluator(roots, data.sites).field(root, {})
    if observation.nugget_role is not None:
        message = f"the nugget is {observation.nugget_role}, and cannot be zero"
        require_rows(log_nugget > -np.inf, message, data.table.index)
    exact = np.flatnonzero(observation.without_outliers(log_nugget) == -np.inf)
    if len(exact) > 1:
        order, repeat = sort_sites(identities()[exact])
        repeated = np.isin(np.arange(len(log_nugget)), exact[order[repeat > 0]])
        message = (
            "with a nugget of zero, repeated sites would need equal responses and would make "
            "the covariance singular. Average the repeats, or allow a nugget"
        )
        require_rows(~repeated, message, data.table.index)
