"""From a posterior to approximate draws: what `Model.approximate` runs."""

from typing import Any

import numpy as np

from nsgp.arguments import Array, seed_sequence
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.search import find_mode
from nsgp.posterior.density import Posterior, integrable_mean
from nsgp.posterior.problem import Problem, check_draws
from nsgp.threads import serial_blas


def approximate(
    problem: Problem, count: int, seed: Any, progress: bool
) -> tuple[Array, dict[str, Array]]:
    """Return whole vectors u, (1, count, size), and the `Fit.stats` that go with them."""
    check_draws(problem, count)
    alone = len(problem.layout.slices) == 1
    posterior = Posterior(problem, None if alone else integrable_mean(problem))
    rng = np.random.default_rng(seed_sequence(seed))
    laplace = find_mode(posterior, rng, progress)
    with serial_blas:
        posterior.failures = 0
        u = laplace.draws(count, rng)
        return u[None], _stats(laplace, u)


def _stats(laplace: Laplace, u: Array) -> dict[str, Array]:
    """The `Fit.stats`, (1, draw), of the vectors u that were just drawn from `laplace`."""
    from scipy import special

    posterior, count = laplace.posterior, len(u)
    x = u[:, posterior.problem.layout.indices(posterior.layout.slices)]
    squares = ((x - laplace.mode) @ laplace.precision * (x - laplace.mode)).sum(axis=1)
    stats = {
        "shortfall": np.full(count, laplace.shortfall()),
        "failures": np.full(count, posterior.failures / count),
        "depth": special.chdtr(posterior.size, squares),
    }
    if posterior.problem.bounds:
        stats["bound_excess"] = np.array([posterior.excess(row) for row in x])
    return {name: values[None] for name, values in stats.items()}
