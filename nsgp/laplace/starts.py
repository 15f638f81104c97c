"""The first mode: from the declared starting values, and from others near them."""

import math

import numpy as np
from scipy import special

from nsgp.common.arguments import Array
from nsgp.laplace.leaves import nudged
from nsgp.laplace.objective import Objective
from nsgp.laplace.quasi_newton import Ascent
from nsgp.posterior.density import Posterior
from nsgp.processes.constant import Constant, Fixed
from nsgp.processes.isotropic import Isotropic
from nsgp.processes.linear import Linear

# Beyond so many sites the other starts would take minutes, and are made only from a saddle.
_STARTS, _SINGLE_START_SITES = 4, 20_000
# Of the other starts about the first, in each parameter's scale; for weights, it is their prior's.
_SCATTER = 0.3
# A start is taken for a saddle where an effect or a move is this small, beside an ordinary one.
_VANISHING = 1e-6
_ATTEMPTS = 300  # at a start that can be factorised
_SAME_FIELDS = 0.3  # in logs: modes that are nearer than this everywhere count as one


def first_climbs(
    objective: Objective, rng: np.random.Generator, tolerance: float, start: Array | None = None
) -> list[Ascent]:
    """A few climbs, the best first, with the hyperparameters at their starting values.

    The first is from `start`, if one is known to be near the mode.
    """
    posterior, inner = objective.posterior, objective.hierarchy.inner
    x, scales = feasible_start(objective), posterior.scales[inner]
    upper = objective.preconditioner(x)
    first, given = (x, upper) if start is None else (start, None)
    climbs = [objective.climb(first, given, tolerance)]
    if len(posterior.problem.z) <= _SINGLE_START_SITES and _may_have_modes(objective):
        scatter = np.where(np.isin(inner, objective.hierarchy.latent), 1.0, _SCATTER) * scales
        for _ in range(_STARTS - 1):
            other = x.copy()
            other[inner] += scatter * rng.standard_normal(len(inner))
            climbs.append(objective.climb(other, upper, tolerance))
    elif len(stuck := inner[np.abs(climbs[0].point - x)[inner] < _VANISHING * scales]):
        other = climbs[0].point.copy()
        other[stuck] = nudged(posterior.layout, other)[stuck]
        climbs.append(objective.climb(other, None, tolerance))
    return sorted(climbs, key=lambda climb: -climb.value)


def log_share(posterior: Posterior, climbs: list[Ascent]) -> float:
    """The first mode's log share of the probability, if those with other fields are as wide."""
    distinct: list[tuple[float, Array]] = []
    for climb in (climb for climb in climbs if climb.value > -math.inf):
        f = posterior.fields(posterior.layout.constrain(climb.point))
        ranges = np.sqrt(np.einsum("nii->in", f.anisotropy))
        tilt = f.anisotropy[:, 0, -1] / (ranges[0] * ranges[-1])
        here = np.vstack([np.log(ranges), tilt, np.log(f.sd), np.log(np.hypot(f.sd, f.nugget))])
        if all(np.abs(here - other).max() > _SAME_FIELDS for _, other in distinct):
            distinct.append((climb.value, here))
    return float(climbs[0].value - special.logsumexp([value for value, _ in distinct]))


def _may_have_modes(objective: Objective) -> bool:
    """All but regressions may, and latent weights in the mean, the SD or the nugget."""
    problem = objective.posterior.problem
    leaves = {leaf.node for leaf in objective.hierarchy.leaves}
    plain = leaves.difference(problem.roots["anisotropy"].walk())
    return not all(
        node in plain or type(node.process) in (Constant, Fixed, Isotropic, Linear)
        for node in problem.nodes()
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


def feasible_start(objective: Objective) -> Array:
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
