"""Drawing a response from a model."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import seed_sequence
from nsgp.machine.threads import serial_blas
from nsgp.posterior.identify import relabelled
from nsgp.posterior.problem import Problem
from nsgp.posterior.structures import as_table
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values

_MOST_TRIES = 20_000  # draws from the prior; bounds that reject so many leave it next to no mass


def simulate(problem: Problem, parameters: Values, seed: Any) -> pd.DataFrame:
    """The training table with a new response. Parameters not given are drawn from the prior."""
    rng = np.random.default_rng(seed_sequence(seed))
    layout, evaluator = problem.layout, Evaluator(problem.roots, problem.data.sites, 1)
    given = layout.check_values(parameters)
    with serial_blas, np.errstate(all="ignore"):
        for _ in range(_MOST_TRIES):
            values = layout.constrain(rng.standard_normal(layout.size)) | given
            for name, structure in layout.structures.items():
                if name not in given:
                    values[name] = as_table(structure, structure.draw(rng), f"a draw of {name}")
            if problem.bounds.excess(evaluator.real(values)) < 0:
                break
        else:
            raise ValueError(
                f"no draw of the anisotropy has its {problem.bounds}; loosen the bounds, or give "
                "parameters= that lie within them"
            )
        fields = evaluator.fields(values := relabelled(problem, values, given.keys()))
        if problem.chooses_graph:
            problem = problem.with_graph_for(fields)
        elif problem.data.space.clock and (stretch := problem.stretch_at(values)) is not None:
            problem = problem.in_metric(stretch)
        bound, scaled = problem.bound_at(values), problem.metric.fields(fields)
        columns = problem.observation.simulate(bound, values, scaled, rng)
    table = problem.data.table.copy()
    for name, column in columns.items():
        table[name] = column
    # Plain lists, because pandas compares attrs with == when it joins tables.
    table.attrs["parameters"] = {name: np.asarray(x).tolist() for name, x in values.items()}
    return table
