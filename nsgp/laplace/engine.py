"""From a posterior to approximate draws: what `Model.approximate` runs."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from nsgp.common.arguments import Array, seed_sequence
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.draws import ApproximatePosterior
from nsgp.laplace.modes import Modes, find_modes
from nsgp.laplace.search import find_mode, searching
from nsgp.laplace.shrinkage import Groups
from nsgp.laplace.shrinkage_draws import ShrinkageDraws
from nsgp.machine.threads import serial_blas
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
    if (found := _with_shrinkage(posterior, count, rng, progress)) is not None:
        return found
    laplace = find_mode(posterior, rng, progress)
    with serial_blas, np.errstate(all="ignore"):
        draws = ApproximatePosterior(laplace, rng)
        laplace.posterior.failures = 0
        u = draws(count, rng)
        stats = _stats(laplace, u, draws.divergence)
        return Approximation(laplace.posterior.problem, u[None], stats)


def _with_shrinkage(
    posterior: Posterior, count: int, rng: np.random.Generator, progress: bool
) -> Approximation | None:
    """The faster way for weights that act through their scales; None if the model has none."""
    problem = posterior.problem
    with searching(progress) as tick:
        groups = Groups.find(problem, posterior.layout)
        if groups is None or problem.bounds or not problem.has_information:
            return None
        # If the model fails, only its mean may vary; and if that fails too, nothing may.
        models = groups, groups.only(problem.roots["mean"].depends), groups.only(())
        for fallback, allowed in enumerate(models):
            with contextlib.suppress(np.linalg.LinAlgError):
                if (modes := find_modes(posterior, allowed, tick)) is None:
                    return None
                if (found := _shrinkage_draws(modes, count, rng)) is not None:
                    if fallback:
                        found.stats["fallback"] = np.full((1, count), float(fallback))
                    return found
    return None


def _shrinkage_draws(modes: Modes, count: int, rng: np.random.Generator) -> Approximation | None:
    """None if most of them have no density, as when a field overflows."""
    posterior, draws = modes.search.posterior, ShrinkageDraws(modes.search, modes.best, rng)
    if not math.isfinite(divergence := draws.divergence(rng)):
        return None
    posterior.failures = 0
    if not np.isfinite(u := draws(count, rng)).all():
        return None
    stats = {
        "shortfall": modes.best.shortfall,
        "divergence": divergence,
        "failures": posterior.failures / count,
        "evidence_gain": modes.gain(),
    }
    arrays = {name: np.full((1, count), value) for name, value in stats.items()}
    return Approximation(posterior.problem, u[None], arrays)


def is_antithetic(stats: Mapping[str, Array]) -> bool:
    """Whether a fit with these statistics has its draws in opposite pairs."""
    return "evidence_gain" in stats


def _stats(laplace: Laplace, u: Array, divergence: float) -> dict[str, Array]:
    """The `Fit.stats`, (1, draw), of the vectors u that were just drawn from `laplace`."""
    posterior, count = laplace.posterior, len(u)
    x = u[:, posterior.problem.layout.indices(posterior.layout.slices)]
    squares = ((x - laplace.mode) @ laplace.precision * (x - laplace.mode)).sum(axis=1)
    stats = {
        "shortfall": np.full(count, laplace.shortfall()),
        "divergence": np.full(count, divergence - laplace.log_share),
        "failures": np.full(count, posterior.failures / count),
        "depth": special.chdtr(posterior.size, squares),
    }
    if posterior.problem.bounds:
        stats["bound_excess"] = np.array([posterior.excess(row) for row in x])
    return {name: values[None] for name, values in stats.items()}
