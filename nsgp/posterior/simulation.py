"""Drawing a response from a model."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import seed_sequence
from nsgp.families.base import sample
from nsgp.machine.threads import serial_blas
from nsgp.posterior.problem import Problem
from nsgp.posterior.structures import as_table
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values

_MOST_TRIES = 20_000  # draws from the prior; bounds that reject so many leave it next to no mass


def simulate(problem: Problem, parameters: Values, seed: Any) -> pd.DataFrame:
    """The training table with a new response. Parameters not given are drawn from the prior."""
    rng = np.random.default_rng(seed_sequence(seed))
    layout, evaluator = problem.layout, Evaluator(problem.roots, problem.sites, 1)
    given = layout.check_values(parameters)
    with serial_blas, np.errstate(all="ignore"):
        for _ in range(_MOST_TRIES):
            values = layout.constrain(rng.standard_normal(layout.size)) | given
            for name, structure in layout.structures.items():
                if name not in given:
                    values[name] = as_table(structure, structure.draw(rng), f"a draw of {name}")
            fields = evaluator.fields(values)
            spatial = evaluator.field(problem.roots["anisotropy"], values)
            if not problem.bounds or problem.bounds.excess(spatial) < 0:
                break
        else:
            raise ValueError(
                f"no draw of the anisotropy has its {problem.bounds}; loosen the bounds, or give "
                "parameters= that lie within them"
            )
        if problem.space.clock and (stretch := problem.stretch_at(values)) is not None:
            problem = problem.in_metric(stretch)
        rows, nugget = problem.observations, fields.nugget
        bound, scaled = problem.bound_at(values), problem.metric.fields(fields)
        if rows is not None and rows.heavy_tailed:
            df = rows.freedom(values)
            scaled.nugget = nugget * np.sqrt(df / rng.chisquare(df, len(nugget)))
        z = bound.simulate(scaled, rng)
        if rows is not None and not rows.heavy_tailed:
            z = sample(rows.family, z, rows.values(values), rng)
    table, warp = problem.table.copy(), problem.response.warp
    table[problem.spec.response] = z if warp is None else warp.curve(values).inverse(z)
    if rows is not None and rows.side is not None:
        # Only a row that was censored is known to have a limit.
        beyond = rows.side * (z - rows.y) > 0
        table[problem.spec.response] = np.where(beyond, problem.y, table[problem.spec.response])
        for key, name in rows.family.columns().items():
            table[name] = beyond & (rows.columns[key] > 0)
    # Plain lists, because pandas compares attrs with == when it joins tables.
    table.attrs["parameters"] = {name: np.asarray(x).tolist() for name, x in values.items()}
    return table
