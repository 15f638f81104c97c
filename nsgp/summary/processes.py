"""The processes of a sum in plain words: their shares of the variance, and their covariates."""

from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import take
from nsgp.posterior.covariance import BoundGP
from nsgp.posterior.draws import Draws
from nsgp.posterior.tree import Evaluator, some_rows
from nsgp.spatial.matern import correlation
from nsgp.summary.wording import estimate, listed

_DRAWS, _ROWS = 400, 2000  # enough for two figures
_IDLE = 0.005  # of the variance of z: a covariate that makes less difference is not listed by range


def variances(draws: Draws) -> Array:
    """The mean variance over the training rows of each process, and then of the nugget.

    The shape is (draw, part).
    """
    problem, found = draws.problem, []
    sites = take(problem.data.sites, some_rows(problem.data.sites, _ROWS))
    evaluator = Evaluator(problem.roots, sites, 1)
    for field in map(evaluator.real, draws.choose(draws.count(None, _DRAWS))):
        sds = [*(gp.scale(field, sites) for gp in problem.covariance.processes)]
        found.append(np.mean(np.square([*sds, np.exp(field("nugget"))]), axis=1))
    return np.array(found)


def _percent(shares: Array) -> str:
    low, middle, high = np.quantile(100 * shares, [0.025, 0.5, 0.975])
    return f"{middle:.0f}% [{low:.0f}, {high:.0f}]"


def share_text(draws: Draws, parts: Array) -> str:
    """`parts` are the `variances`."""
    names = [*(gp.name for gp in draws.problem.covariance.processes), "the nugget"]
    shares = (parts / parts.sum(axis=1, keepdims=True)).T
    listing = "; ".join(f"{name} {_percent(x)}" for name, x in zip(names, shares, strict=True))
    return f"Shares of the variance about the mean: {listing}."


def heading(gp: BoundGP) -> str:
    axes, text = gp.axes, f"Process {gp.name!r}, over {listed(list(gp.axes.names))}"
    text += "" if axes.by is None else f", times {axes.by} (its SD is for one unit of that)"
    return text + (f", with a copy for each {copies(gp)}." if axes.within else ".")


def copies(gp: BoundGP) -> str:
    return "combination of " * (len(gp.axes.within) > 1) + listed(list(gp.axes.within))


def covariate_text(draws: Draws, gp: BoundGP, variance: float) -> Iterator[str]:
    """The covariates' ranges, shortest first. `variance` is that of the process."""
    if not (names := gp.axes.covariates):
        return
    ranges = draws.values[gp.ranges_name].reshape(-1, len(names))
    nu = np.median([gp.smoothness(draw) for draw in draws.choose(draws.count(None, _DRAWS))])
    active, idle, least = [], [], _IDLE * draws.problem.observation.spread**2
    for i in np.argsort(middle := np.median(ranges, axis=0)):
        # The semivariance at one standard unit, or between two categories.
        if variance * (1 - correlation(float(nu), 1 / middle[i])) > least:
            active.append(f"{names[i]} {estimate(ranges[:, i])}")
        else:
            idle.append(names[i])
    if active:
        yield f"Ranges of covariates (in their SDs, or between categories): {'; '.join(active)}."
    if idle:
        yield f"Little or no effect: {listed(idle)}."
