"""From a posterior to approximate draws: what `Model.approximate` runs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array, seed_sequence
from nsgp.laplace.draws import ApproximatePosterior
from nsgp.laplace.search import approximations, searching
from nsgp.posterior.density import Posterior
from nsgp.posterior.mean import integrated_mean
from nsgp.posterior.problem import Problem, check_draws, refuse_structures


class Approximation(NamedTuple):
    """Whole vectors u, (1, count, size), their `Fit.stats`, and the problem in its new metric."""

    problem: Problem
    u: Array
    stats: dict[str, Array]


def approximate(problem: Problem, count: int, seed: Any, progress: bool) -> Approximation:
    advice = "Use model.sample(), or method='mcmc' in cross_validate"
    refuse_structures(problem, "a Laplace approximation", advice)
    check_draws(problem, count)
    posterior = Posterior(problem, integrated_mean(problem))
    rng = np.random.default_rng(seed_sequence(seed))
    with searching(progress) as tick:
        for laplace in approximations(posterior, rng, tick):
            draws = ApproximatePosterior(laplace, rng)
            # If hardly any draw has a density, as when a field overflows, a simpler model may do.
            if math.isfinite(draws.divergence) or not len(laplace.hierarchy.scales):
                break
        posterior = laplace.posterior
        posterior.failures = 0
        u, depths = draws(count, rng)
        stats = laplace.stats | {
            "shortfall": laplace.shortfall(),
            "divergence": draws.divergence - laplace.log_share,
            "failures": posterior.failures / count,
            "depth": depths,
        }
        if problem.bounds:
            x = u[:, problem.layout.indices(posterior.layout.slices)]
            stats["bound_excess"] = np.array([posterior.excess(row) for row in x])
    arrays = {name: np.full((1, count), value, float) for name, value in stats.items()}
    return Approximation(posterior.problem, u[None], arrays)


def is_antithetic(stats: Mapping[str, Array]) -> bool:
    """Whether an approximate fit with these statistics has few trials, followed in pairs."""
    return "evidence_gain" in stats
