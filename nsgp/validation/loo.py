"""Leave-one-out predictions from the precision matrix (Buerkner, Gabry and Vehtari 2021)."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from nsgp.common.arguments import Array, probability, require_memory, require_rows
from nsgp.laws.base import Law
from nsgp.machine.threads import serial_blas
from nsgp.posterior.draws import Draws
from nsgp.predictive import pit, scoring
from nsgp.predictive.conditionals import ask, conditionals, log_density
from nsgp.validation import importance
from nsgp.validation.scores import Validation, validation_of

# Draws x sites of pointwise densities that are kept unasked: 160 MB.
MOST_DENSITIES = 20_000_000
_DEFAULT_DRAWS = (100, 1000)  # as many as those densities allow, within these limits
_LEAST_DRAWS = 30


def leave_one_out(draws: Draws, asked: int | None, level: float, approximate: bool) -> Validation:
    problem, level = draws.problem, probability(level, "level")
    default = int(np.clip(MOST_DENSITIES // len(problem.z), *_DEFAULT_DRAWS))
    values = draws.choose(draws.count(asked, default))
    y, count, index = problem.y, len(values), problem.data.table.index
    if count < _LEAST_DRAWS:
        raise ValueError(
            f"leave-one-out needs at least {_LEAST_DRAWS} draws, not {count}. Fit with more, as "
            "with model.approximate(200) or fit.extend(200), and pass no smaller draws= here"
        )
    what = f"Leave-one-out with {count:,} draws at {len(y):,} sites"
    observation, parts = problem.observation, problem.observation.parts("response")
    require_memory((10.0 + parts) * count * len(y), what, "Pass a smaller draws=.")
    components = np.empty((count, parts, len(y)))
    densities, terms = np.empty((count, len(y))), np.empty((count, len(y)))
    with serial_blas:
        for i, component in enumerate(conditionals(problem, values)):
            components[i], densities[i] = component, log_density(problem, values[i], component)
            terms[i] = observation.likelihood_terms(values[i], component, densities[i])
    ratios = np.negative(terms, terms).T
    message = "the likelihood's precision gives no finite leave-one-out density"
    require_rows(np.isfinite(ratios).all(axis=1), message, index, "Use nsgp.cross_validate")
    weights, measures = importance.weigh(ratios, values, draws.antithetic)
    pooled = logsumexp(densities.T, b=weights, axis=1)
    del ratios, terms, densities
    levels, side = scoring.central(level), observation.side

    def summaries(law: Law, y: Array, side: Array, uniform: Array) -> list[Array]:
        transformed = pit.randomized(law.cdf, y, observation.just_below(y), side, uniform)
        return [law.moments(), transformed, scoring.crps(law, y, side), law.quantile(levels)]

    found = ask(
        problem, values, components, summaries, y, side, pit.uniforms(len(y)), weights=weights
    )
    (mean, variance, transformed, crps), interval = found[:4], found[4:]
    columns = {"observed": y, "mean": mean, "sd": np.sqrt(variance), "pit": transformed}
    columns |= scoring.score_columns(y, mean, crps, pooled, interval, level, side)
    pointwise = pd.DataFrame(columns | measures, index=index)
    importance.warn_of_unreliable(weights, values, pointwise)
    method = "Leave-one-out" + " (Laplace approximation)" * approximate
    return validation_of(problem, pointwise, method)
