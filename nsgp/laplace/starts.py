"""The first mode, at the hyperparameters' starting values: from one start, or from several."""

import math

import numpy as np
from scipy import special

from nsgp.common.arguments import Array
from nsgp.fields import processes_of
from nsgp.laplace.objective import Objective
from nsgp.laplace.quasi_newton import Optimum
from nsgp.posterior.density import Posterior
from nsgp.posterior.identify import relabelled
from nsgp.posterior.linearity import generic_point
from nsgp.processes.base import claims

# Beyond so many sites the other starts would take minutes, and are made only from a saddle.
_STARTS, _SINGLE_START_SITES = 4, 20_000
# Of the other starts about the first, in each parameter's scale; for weights, it is their prior's.
_SCATTER = 0.3
# A start is taken for a saddle where an effect or a move is this small, beside an ordinary one.
_VANISHING = 1e-6
_ATTEMPTS = 300  # at a start that can be factorised
_SAME_FIELDS = 0.3  # in logs: modes that are nearer than this everywhere count as one


def feasible_start(objective: Objective, ratios: Array) -> Array:
    """The declared start; failing that, ever further points until a factorisation succeeds."""
    h, start, rng = objective.hierarchy, _declared_start(objective), np.random.default_rng(0)
    for spread in np.linspace(0, 10, _ATTEMPTS, endpoint=False):
        y = start + spread * objective.posterior.scales * rng.standard_normal(len(start))
        y[h.scales.entries] = ratios
        if objective(y := h.with_inner(y, y[h.inner]))[0] > -math.inf:
            return y
    raise ValueError(
        "the covariance could not be factorised at any starting value. Very smooth kernels "
        "need a nugget, as do processes that leave some rows no variance of their own, through "
        "by= or axes=. Check also that the priors suit the data's units"
    )


def _declared_start(objective: Objective) -> Array:
    """The initial values, unless they give weights no effect, as an amplitude of zero does."""
    h, layout = objective.hierarchy, objective.posterior.layout
    x = layout.initial()
    near = generic_point(layout, x)
    for latent in h.fields:
        here, there = (np.abs(h.design(latent, layout.constrain(y))).max(0) for y in (x, near))
        acting = there > _VANISHING * there.max(initial=0)
        if np.any(acting & (here < _VANISHING * there)):
            x[latent.hyper] = near[latent.hyper]
    return x


def local_optima(
    objective: Objective, start: Array, rng: np.random.Generator, tolerance: float
) -> list[Optimum]:
    """The best first: from `start` and, if the model may have several modes, from others."""
    h, posterior = objective.hierarchy, objective.posterior
    optima, scales = [objective.maximize(start, tolerance)], posterior.scales[h.inner]
    if not _may_have_modes(objective):
        return optima
    origin = h.inner_of(feasible_start(objective, start[h.scales.entries]))
    if len(posterior.problem.z) <= _SINGLE_START_SITES:
        scatter = np.where(np.isin(h.inner, h.latent), 1.0, _SCATTER) * scales
        others = [origin + scatter * rng.standard_normal(len(origin)) for _ in range(_STARTS - 1)]
    else:
        found = h.inner_of(best := optima[0].point)
        stuck = (np.abs(found - origin) < _VANISHING * scales) & (h.spreads(start) > 0)
        nudged = generic_point(posterior.layout, best)[h.inner]
        others = [np.where(stuck, nudged, found)] * bool(stuck.any())
    optima += [objective.maximize(h.with_inner(start, inner), tolerance) for inner in others]
    optima.sort(key=lambda optimum: -optimum.value)
    if others and posterior.settle(h.at_reference(optima[0].point)):  # it was left at the last
        optima[0] = objective.maximize(optima[0].point, tolerance)
    return optima


def _may_have_modes(objective: Objective) -> bool:
    """Any process may that does not deny it, but for latent fields outside the anisotropy."""
    problem = objective.posterior.problem
    plain = {latent.node for latent in objective.hierarchy.fields}
    for slot in (gp.spatial for gp in problem.covariance.processes if gp.axes.coordinates):
        plain -= set(problem.roots[slot].walk())
    return not all(node in plain or claims(node.process, "unimodal") for node in problem.nodes())


def log_share(posterior: Posterior, optima: list[Optimum]) -> float:
    """The first mode's log share of the probability, if those with other fields are as wide."""
    distinct: list[tuple[float, Array]] = []
    for optimum in (each for each in optima if each.value > -math.inf):
        here = _appearance(posterior, optimum.point)
        if all(np.abs(here - other).max() > _SAME_FIELDS for _, other in distinct):
            distinct.append((optimum.value, here))
    return float(optima[0].value - special.logsumexp([value for value, _ in distinct]))


def _appearance(posterior: Posterior, x: Array) -> Array:
    """The logs of the fields that tell modes apart, whichever way twin processes are labelled."""
    values = relabelled(posterior.problem, posterior.layout.constrain(x))
    rows = [np.log(np.hypot((fields := posterior.fields(values)).sd, fields.nugget))]
    for process in processes_of(fields):
        ranges = np.sqrt(np.einsum("nii->in", process.anisotropy))
        tilt = process.anisotropy[:, 0, -1] / (ranges[0] * ranges[-1])
        rows += [*np.log(ranges), tilt, np.log(process.sd)]
    return np.array(rows)
