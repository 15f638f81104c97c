"""Drawing a response from a model."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import seed_sequence
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values
from nsgp.threads import serial_blas

_MOST_TRIES = 20_000  # draws from the prior; bounds that reject so many leave it next to no mass


def simulate(problem: Problem, parameters: Values, seed: Any) -> pd.DataFrame:
    """The training table with a new response. Parameters not given are drawn from the prior."""
    rng = np.random.default_rng(seed_sequence(seed))
    layout, evaluator = problem.layout, Evaluator(problem.roots, problem.sites, 1)
    given = layout.check_values(parameters)
    with serial_blas, np.errstate(all="ignore"):
        for _ in range(_MOST_TRIES):
            values = layout.constrain(rng.standard_normal(layout.size)) | given
            fields = evaluator.fields(values)
            if not problem.bounds or problem.bounds.excess(fields.anisotropy) < 0:
                break
        else:
            raise ValueError(f"no draw of the anisotropy has its {problem.bounds}")
        z = problem.bound_at(values).simulate(problem.space.scale_fields(fields), rng)
    table, warp = problem.table.copy(), problem.response.warp
    table[problem.spec.response] = z if warp is None else warp.curve(values).inverse(z)
    # Plain lists, because pandas compares attrs with == when it joins tables.
    table.attrs["parameters"] = {name: np.asarray(x).tolist() for name, x in values.items()}
    return table
