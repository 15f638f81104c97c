"""From a posterior to approximate draws: what `Model.approximate` runs."""

from typing import Any

import numpy as np
from scipy import special

from nsgp.arguments import Array, seed_sequence
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.draws import ApproximatePosterior
from nsgp.laplace.search import find_mode
from nsgp.posterior.density import Posterior
from nsgp.posterior.mean import integrated_mean
from nsgp.posterior.problem import Problem, check_draws
from nsgp.threads import serial_blas


def approximate(
    problem: Problem, count: int, seed: Any, progress: bool
) -> tuple[Array, dict[str, Array]]:
    """Return whole vectors u, (1, count, size), and the `Fit.stats` that go with them."""
    check_draws(problem, count)
    posterior = Posterior(problem, integrated_mean(problem))
    rng = np.random.default_rng(seed_sequence(seed))
    laplace = find_mode(posterior, rng, progress)
    with serial_blas, np.errstate(all="ignore"):
        draws = ApproximatePosterior(laplace, rng)
        posterior.failures = 0
        u = draws(count, rng)
        return u[None], _stats(laplace, u, draws.divergence)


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
