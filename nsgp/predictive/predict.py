"""From posterior draws and a table to a `Prediction`."""

from typing import Any

import numpy as np

from nsgp.common.arguments import require_memory, seed_sequence
from nsgp.common.component import overrides
from nsgp.data.new_sites import new_sites
from nsgp.data.sites import take
from nsgp.likelihoods.base import Likelihood
from nsgp.observation.propagation import FOLLOWED_ROWS
from nsgp.posterior.draws import Draws, typical
from nsgp.predictive.coordinates import table_for
from nsgp.predictive.forecaster import Forecaster
from nsgp.predictive.mixture import Mixture
from nsgp.predictive.new_columns import columns_for
from nsgp.predictive.prediction import Prediction
from nsgp.predictive.proportion import notice_absurd
from nsgp.predictors.adaptive import AdaptiveKriging, BlendedKriging
from nsgp.predictors.base import Predictor
from nsgp.predictors.exact import ExactKriging, TolerantKriging
from nsgp.processes.base import Values
from nsgp.registry import resolve

_DEFAULT_DRAWS = 500  # each costs a kriging, and more would hardly move the summaries
# Antithetic draws cancel most of each other's error, so few pairs will do: the fewer, the more rows
# pin the fields down. Choosing the observations would then be most of the work, so it is looser.
_PAIRS_BY_ROWS, _PAIRS, _QUICK_TOLERANCE = 24_000, (8, 32), 0.25
# Weak rows each remove little variance, but together matter to a score. So many more are kriged
# from, and to make up for it fewer draws are used where they all share their pseudo-data.
_WEAK_TOLERANCE, _SHARING_DRAWS = 0.01, 64
# A dense joint draw is cubic in the new sites, and is the slower beyond about this many.
_DENSE_SITES = 500
# Kriging from all rows takes draws x sites x rows^2 steps, and this many take about a second. From
# fewer rows than these, choosing among them would save nothing.
_DENSE_WORK, _DENSE_ROWS = 3e10, 256
# A sum is kriged from several times as many rows, so it has fewer draws: the fewer, the more rows.
_SUM_DRAWS_BY_ROWS, _SUM_DRAWS = 100_000, (32, 250)


def _tolerance(draws: Draws, default: float) -> float:
    observation = draws.problem.observation
    if observation.is_approximated(draws.values):
        return _WEAK_TOLERANCE if observation.weak else default
    return _QUICK_TOLERANCE if draws.antithetic else default


def _is_heavy(count: int, sites: int, rows: int) -> bool:
    """Whether kriging from all rows, for so many draws and new sites, is worth avoiding."""
    return rows > _DENSE_ROWS and count * sites * rows**2 > _DENSE_WORK


def _marginal_draws(draws: Draws, sites: int) -> int:
    rows = len(draws.problem.y)
    if draws.antithetic:
        return 2 * int(np.clip(_PAIRS_BY_ROWS // rows, *_PAIRS))
    if draws.problem.covariance.is_sum:
        return int(np.clip(_SUM_DRAWS_BY_ROWS // rows, *_SUM_DRAWS))
    propagated = draws.problem.observation.is_approximated(draws.values)
    large = rows > FOLLOWED_ROWS or _is_heavy(_DEFAULT_DRAWS, sites, rows)
    return _SHARING_DRAWS if propagated and large else _DEFAULT_DRAWS


def _default_predictor(draws: Draws, joint: bool, count: int, sites: int) -> Predictor:
    """The likelihood's own, unless the whole job is too large for it."""
    likelihood, rows = draws.problem.likelihood, len(draws.problem.z)
    own = likelihood.predictor(rows, joint)
    if draws.problem.covariance.is_sum:
        return AdaptiveKriging(tolerance=0) if type(own) is ExactKriging else own
    if type(own) is ExactKriging:
        if sites <= max(_DENSE_SITES, rows):
            return TolerantKriging()
        named = draws.problem.spec.likelihood is not None
        # A likelihood that was asked for, and that wants dense kriging, gets it at any cost.
        wanted = named and overrides(likelihood, Likelihood, "predictor")
        heavy = _is_heavy(count, sites, rows)
        own = AdaptiveKriging() if heavy and not wanted else AdaptiveKriging(tolerance=0)
    if type(own) is not AdaptiveKriging or not own.tolerance:
        return own
    # Each joint draw is a map of its own, so it cannot leave a part of the blend to the others.
    return BlendedKriging(_tolerance(draws, own.tolerance), own.neighbors, 1 if joint else count)


def kriging_for(
    draws: Draws, predictor: Any, joint: bool, asked: int | None, sites: int, rows: int
) -> tuple[Predictor, list[Values]]:
    """The predictor and the draws for so many `sites`, in a table of so many `rows`."""
    count = draws.count(asked, _DEFAULT_DRAWS if joint else _marginal_draws(draws, sites))
    if predictor is None:
        predictor = _default_predictor(draws, joint, count, sites)
    chosen = resolve(Predictor, predictor, "predictor")
    if joint and not overrides(chosen, Predictor, "sample"):
        raise ValueError(f"{chosen!r} makes no joint draws; use nsgp.AdaptiveKriging()")
    if joint:
        count = asked or count
        require_memory(
            count * (3.0 * rows + 100),
            f"Keeping {count:,} joint draws at {rows:,} sites",
            "Ask for fewer draws or sites, or for joint=False, which needs bounded memory.",
        )
    values = draws.choose(count)
    if draws.problem.covariance.is_sum:  # the first draw chooses the neighbours for all
        first = typical(values)
        values.sort(key=lambda draw: draw is not first)
    return chosen, values


def predict(
    draws: Draws,
    table: Any,
    target: str = "response",
    joint: bool = False,
    asked: int | None = None,
    predictor: Predictor | str | None = None,
    seed: Any = None,
    progress: bool = False,
    executor: Any = None,
) -> Prediction:
    """See `Fit.predict`, where `asked` is `draws`."""
    if target not in ("response", "mean", "process"):
        raise ValueError(f"target must be 'response', 'mean' or 'process', not {target!r}")
    problem, with_nugget = draws.problem, draws.problem.observation.needs_nugget(target)
    slots = tuple(slot for slot in problem.covariates if with_nugget or slot != "nugget")
    table = table_for(problem.data, table)
    sites, complete, coords = new_sites(table, problem.data.schema, problem.covariates_of(slots))
    new = columns_for(problem, table, target, complete)
    if not np.all(usable := new.usable):
        sites, complete = take(sites, np.flatnonzero(usable[complete])), complete & usable
    chosen, values = kriging_for(draws, predictor, joint, asked, len(sites), len(complete))
    state = seed_sequence(seed).generate_state(4).tolist()
    at_sites = {key: column[complete] for key, column in new.columns.items()}
    forecaster = Forecaster(problem, values, target, joint, state, at_sites, predictor=chosen)
    mixture = Mixture(forecaster, sites, progress, executor)
    notice_absurd(mixture, coords.index[complete])
    return Prediction(mixture, table, coords, complete, new)
