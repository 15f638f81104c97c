"""Holding predictions against the training response, so that an absurd one is never silent."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nsgp.common.arguments import list_rows
from nsgp.common.component import overrides
from nsgp.data.sites import take
from nsgp.errors import ConvergenceWarning, warn
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.posterior.draws import Draws
from nsgp.predictive import runaway
from nsgp.predictive.conditionals import ask, conditionals
from nsgp.predictive.mixture import Mixture

# Expected values are too high if their total is so many times the observed one, and above it by so
# many of its standard errors.
_TOO_HIGH, _STANDARD_ERRORS = 1.3, 2.0
_DRAWS_BY_ROWS, _DRAWS = 20_000, (2, 16)  # each costs about a gradient


def notice_absurd(mixture: Mixture, labels: pd.Index) -> None:
    """Warn if a mean or an SD is absurd. The `labels` are those of the mixture's sites."""
    forecaster, mean, sd = mixture.forecaster, mixture.moments[0], np.sqrt(mixture.moments[1])
    problem, target = forecaster.problem, forecaster.target
    if len(problem.y) < runaway.LEAST_ROWS:
        return
    with np.errstate(all="ignore"):
        low, high = problem.observation.limits(target, forecaster.values[0], forecaster.columns)
        excess = np.maximum(np.maximum(low - mean, mean - high), sd) / (high - low)
    if not (absurd := ~(excess <= runaway.ABSURD) & (high > low)).any():
        return
    worst = int(np.where(absurd, excess, 0).argmax())
    low, high = (np.broadcast_to(x, mean.shape)[worst] for x in (low, high))
    noisy = problem.observation.needs_nugget(target)
    warn(
        f"The prediction is out of proportion to the training data in {list_rows(absurd, labels)}. "
        f"At the worst, its mean is {mean[worst]:.3g} and its SD {sd[worst]:.3g}, where the data "
        f"run from {low:.3g} to {high:.3g}. "
        + runaway.explanation(problem, forecaster.values, take(mixture.sites, [worst]), noisy),
        ConvergenceWarning,
    )


def of_total(draws: Draws) -> Iterator[str]:
    """A message if a link or a transform inflates the amounts that the model expects.

    Each row's expected value is given all the other rows, so their total should match the data's.
    """
    problem, y, observation = draws.problem, draws.problem.y, draws.problem.observation
    if (
        len(y) < runaway.LEAST_ROWS
        or y.min() < 0
        or observation.is_normal("mean")
        or observation.side.any()  # limits have no total
        or not overrides(problem.bound, BoundLikelihood, "precision")
    ):
        return
    pairs = int(np.clip(_DRAWS_BY_ROWS // len(y), *_DRAWS)) // 2
    values = draws.choose(draws.count(None, 2 * pairs))
    components = np.array(list(conditionals(problem, values, held_out=False)))
    expected = ask(problem, values, components, lambda law: law.moments())[0]
    expected, y = observation.without_outliers(expected), observation.without_outliers(y)
    least = max(_TOO_HIGH * y.mean(), y.mean() + _STANDARD_ERRORS * y.std() / np.sqrt(len(y)))
    if expected.mean() > least:
        highest = take(problem.data.sites, [np.argmax(expected)])
        yield (
            f"The model expects too much: at the training sites its means average "
            f"{expected.mean():.3g}, and the data {y.mean():.3g}. Totals and averages will be too "
            "high, and more draws or sample() will not mend that. "
            + runaway.explanation(problem, values, highest, nugget=True)
        )
