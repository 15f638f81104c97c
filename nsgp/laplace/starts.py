"""The first mode: from the declared starting values, and from others near them."""

import math

import numpy as np

from nsgp.arguments import Array
from nsgp.laplace.leaves import nudged
from nsgp.laplace.objective import Objective
from nsgp.processes.constant import Constant, Fixed
from nsgp.processes.isotropic import Isotropic
from nsgp.processes.linear import Linear

_STARTS = 4
_SINGLE_START_SITES = 20_000
_SCATTER = 0.3  # of the other starts about the first, in each parameter's scale
# A start is taken for a saddle where an effect or a move is this small, beside an ordinary one.
_VANISHING = 1e-6
_ATTEMPTS = 300


def first_mode(objective: Objective, rng: np.random.Generator, tolerance: float) -> Array:
    """The best of a few climbs, with the hyperparameters at their starting values."""
    posterior, inner = objective.posterior, objective.hierarchy.inner
    x, scales = _feasible_start(objective), posterior.scales[inner]
    upper = objective.preconditioner(x)
    climbs = [objective.climb(x, upper, tolerance)]
    if len(posterior.problem.z) <= _SINGLE_START_SITES and _may_have_modes(objective):
        for _ in range(_STARTS - 1):
            other = x.copy()
            other[inner] += _SCATTER * scales * rng.standard_normal(len(inner))
            climbs.append(objective.climb(other, upper, tolerance))
    elif len(stuck := inner[np.abs(climbs[0].point - x)[inner] < _VANISHING * scales]):
        other = climbs[0].point.copy()
        other[stuck] = nudged(posterior.layout, other)[stuck]
        climbs.append(objective.climb(other, None, tolerance))
    return max(climbs, key=lambda climb: climb.value).point


def _may_have_modes(objective: Objective) -> bool:
    """Whether there is a direction of dependence, or a field that is not plainly a regression."""
    leaves = [leaf.node for leaf in objective.hierarchy.leaves]
    return not all(
        node in leaves or type(node.process) in (Constant, Fixed, Isotropic, Linear)
        for node in objective.posterior.problem.nodes()
    )


def _declared_start(objective: Objective) -> Array:
    """The initial values, unless they give weights no effect, as an amplitude of zero does."""
    h, layout = objective.hierarchy, objective.posterior.layout
    x = layout.initial()
    near = nudged(layout, x)
    for leaf in h.leaves:
        hyper = np.intersect1d(layout.indices(leaf.names), h.hyper)
        for name in leaf.latent:
            with np.errstate(all="ignore"):
                here, there = (leaf.basis(layout.constrain(y), name) for y in (x, near))
            sizes = np.abs(there).max(axis=0)
            acting = sizes > _VANISHING * sizes.max(initial=0)
            if np.any(acting & (np.abs(here).max(axis=0) < _VANISHING * sizes)):
                x[hyper] = near[hyper]
    return x


def _feasible_start(objective: Objective) -> Array:
    """The declared start; failing that, ever further points until a factorisation succeeds."""
    start, rng = _declared_start(objective), np.random.default_rng(0)
    for spread in np.linspace(0, 10, _ATTEMPTS, endpoint=False):
        x = start + spread * objective.posterior.scales * rng.standard_normal(len(start))
        if objective(x)[0] > -math.inf:
            return x
    raise ValueError(
        "the covariance could not be factorised at any starting value. Very smooth kernels "
        "need a nugget; check also that the priors suit the data's units"
    )
