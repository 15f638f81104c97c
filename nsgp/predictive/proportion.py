"""Holding predictions against the training response, so that an absurd one is never silent."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows
from nsgp.common.component import overrides
from nsgp.data.sites import Sites, take
from nsgp.errors import ConvergenceWarning, warn
from nsgp.families.base import offers
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.posterior.draws import Draws
from nsgp.predictive import runaway
from nsgp.predictive.conditionals import conditionals
from nsgp.predictive.forecaster import Forecaster, needs_nugget
from nsgp.predictive.outcomes import Outcomes, through_family
from nsgp.predictive.warped import Warped

# Expected values are too high if their total is so many times the observed one, and above it by so
# many of its standard errors.
_TOO_HIGH, _STANDARD_ERRORS = 1.3, 2.0
_DRAWS_BY_ROWS, _DRAWS = 20_000, (2, 16)  # each costs about a gradient


def _limits(forecaster: Forecaster, columns: Mapping[str, Array]) -> tuple[Array, Array]:
    """The least and the greatest training value, as they would be at each new site."""
    problem, rows = forecaster.problem, forecaster.problem.observations
    y, outliers = problem.y, problem.response.outliers
    if forecaster.target == "process":
        low, high = np.array(runaway.latent_limits(problem))
        return low, high
    if rows is None or not rows.columns or not offers(rows.family, "mean"):
        kept = y if outliers is None else y[~outliers]
        return kept.min(), kept.max()
    # An exposure, say, scales the response as it does the expected value at a typical z.
    old, new = (
        rows.family.mean(np.array(rows.centre), rows.values(forecaster.values[0], given))
        for given in (rows.columns, columns)
    )
    if rows.side is not None or not np.all(old > 0):
        return y.min(), y.max()
    # No expected count is too small to allow one event.
    return (y / old).min() * new, np.maximum((y / old).max() * new, rows.family.discrete)


def notice_absurd(
    forecaster: Forecaster,
    sites: Sites,
    columns: Mapping[str, Array],
    moments: tuple[Array, Array],
    labels: pd.Index,
) -> None:
    """Warn if a mean or an SD is absurd. The family's `columns` and `labels` are at the `sites`."""
    problem, (mean, sd) = forecaster.problem, moments
    if len(problem.y) < runaway.LEAST_ROWS:
        return
    with np.errstate(all="ignore"):
        low, high = _limits(forecaster, columns)
        excess = np.maximum(np.maximum(low - mean, mean - high), sd) / (high - low)
    if not (absurd := ~(excess <= runaway.ABSURD) & (high > low)).any():
        return
    worst = int(np.where(absurd, excess, 0).argmax())
    low, high = (np.broadcast_to(x, mean.shape)[worst] for x in (low, high))
    slots = ["mean", "sd", *["nugget"] * needs_nugget(problem, forecaster.target)]
    warn(
        f"The prediction is out of proportion to the training data in {list_rows(absurd, labels)}. "
        f"At the worst, its mean is {mean[worst]:.3g} and its SD {sd[worst]:.3g}, where the data "
        f"run from {low:.3g} to {high:.3g}. "
        + runaway.explanation(problem, forecaster.values, take(sites, [worst]), slots),
        ConvergenceWarning,
    )


def of_total(draws: Draws) -> Iterator[str]:
    """A message if a link or a transform inflates the amounts that the model expects.

    Each row's expected value is given all the other rows, so their total should match the data's.
    """
    problem, y = draws.problem, draws.problem.y
    rows, warp = problem.observations, problem.response.warp
    if (
        len(y) < runaway.LEAST_ROWS
        or y.min() < 0
        or not overrides(problem.bound, BoundLikelihood, "precision")
    ):
        return
    values = draws.choose(
        draws.count(None, 2 * int(np.clip(_DRAWS_BY_ROWS // len(y), *_DRAWS) // 2))
    )
    components = map(list, conditionals(problem, values))
    if rows is not None and through_family(problem, "mean"):
        law = Outcomes(rows, "response", values, list(rows.columns))
        expected = law.moments(components, *rows.columns.values())[0]
    elif rows is None and warp is not None:
        expected = Warped(warp, values).moments(components)[0]
    else:
        return
    if (outliers := problem.response.outliers) is not None:
        expected = np.where(outliers, 0, expected)
        y = np.where(outliers, 0, y)
    least = max(_TOO_HIGH * y.mean(), y.mean() + _STANDARD_ERRORS * y.std() / np.sqrt(len(y)))
    if expected.mean() > least:
        yield (
            f"The model expects too much: at the training sites its means average "
            f"{expected.mean():.3g}, and the data {y.mean():.3g}. Totals and averages will be too "
            "high, and more draws or sample() will not mend that. "
            + runaway.explanation(
                problem,
                values,
                take(problem.sites, [np.argmax(expected)]),
                ["mean", "sd", "nugget"],
            )
        )
