"""The search for the posterior's mode, with latent weights integrated out."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.curvature import positive_root
from nsgp.laplace.graph import follow, is_provisional, rough_climb
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.objective import Objective
from nsgp.laplace.starts import feasible_start, first_climbs, log_share
from nsgp.laplace.surrogate import Conditional, Surrogate
from nsgp.machine.progress import progress_bar
from nsgp.machine.threads import serial_blas
from nsgp.posterior.density import Posterior

_ROUNDS = 15  # about five are usual
_TOLERANCE = 0.05  # in the hyperparameters' log marginal density
# The log density that a climb may leave to gain: to the mode, and where a surrogate will go on.
_PRECISE, _ROUGH = 1e-5, 0.5
# A round that loses so much of the marginal is undone. One that gains less than so much for each
# hyperparameter is the last, since the next would gain a small part of that.
_SETBACK, _SETTLED = 10.0, 0.07
_STEPS_A_ROUND = 12  # on one surrogate, which is too rough to repay more
_DIFFERENCE = 0.03  # in a hyperparameter's scale


@contextlib.contextmanager
def searching(progress: bool) -> Iterator[Callable[[], object]]:
    """A context for a search, which calls the function that it is given for each gradient."""
    bar = progress_bar("Finding the mode", progress, unit="gradients", delay=1, leave=False)
    with bar, serial_blas, np.errstate(all="ignore"):
        yield bar.update


def find_mode(posterior: Posterior, rng: np.random.Generator, progress: bool) -> Laplace:
    with searching(progress) as tick:
        return find_laplace(posterior, rng, tick)


def find_laplace(
    posterior: Posterior, rng: np.random.Generator, tick: Callable[[], object] = lambda: None
) -> Laplace:
    """Find the hyperparameters' marginal mode, and the inner parameters' mode given those.

    The result's posterior has its neighbours in the fitted metric, so it may be a new one.
    """
    h = Hierarchy(posterior)
    if not posterior.size:  # only structures are unknown
        empty = dict.fromkeys(["mode", "origin", "slope"], np.empty(0))
        empty |= dict.fromkeys(["precision", "hyper_root", "root"], np.empty((0, 0)))
        return Laplace(posterior, empty | h.arrays)
    objective, tolerance = Objective(posterior, h, tick), _ROUGH if len(h.hyper) else _PRECISE
    climb = functools.partial(rough_climb, tick=tick)
    climbs = [] if is_provisional(posterior.problem) else first_climbs(objective, rng, tolerance)
    x = climbs[0].point if climbs else climb(posterior, feasible_start(objective))
    posterior, x = follow(posterior, x, climb)
    if not climbs or posterior is not objective.posterior:
        objective = Objective(posterior, h := Hierarchy(posterior), tick)
        climbs = first_climbs(objective, rng, tolerance, x)
    x = climbs[0].point
    if len(h.hyper):
        x, upper = _learn_hyperparameters(objective, x)
        x = objective.climb(x, upper, _TOLERANCE / 10, renew=False).point
    elif len(climbs) > 1 and posterior.propagation is not None:  # it was left at another start
        x = objective.climb(x, None, _PRECISE).point
    if not posterior.excess(x) < 0:
        raise ValueError(
            f"no parameters were found with the anisotropy's {posterior.problem.bounds}; "
            "loosen the bounds, or check their units"
        )
    curvature = objective.curvature(x)
    surrogate = Surrogate.fit(h, x, objective(x)[1] + x, curvature)
    if surrogate.conditional(x) is None:
        raise ValueError(
            "the posterior's curvature at its mode could not be computed, as when a field "
            "overflows. Give the fields that vary tighter priors or fewer terms, or use "
            "nsgp.BoundedMultiscale for them"
        )
    root = positive_root(curvature)
    arrays = {"mode": x, "precision": root.T @ root + np.eye(len(x))}
    arrays["hyper_root"] = _hyper_root(surrogate, x, posterior.scales[h.hyper])
    # Rough climbs, at hyperparameters that are soon left, say little of the other modes.
    share = log_share(posterior, climbs) if len(climbs) > 1 and not len(h.hyper) else 0.0
    return Laplace(posterior, arrays | surrogate.arrays | h.arrays, surrogate, share)


def _learn_hyperparameters(objective: Objective, x: Array) -> tuple[Array, Array | None]:
    """Alternate between the surrogate's marginal mode and a climb. Also give a preconditioner."""
    h = objective.hierarchy
    scales, radius, previous = objective.posterior.scales[h.hyper], 1.0, np.zeros(len(h.hyper))
    upper = None
    for _ in range(_ROUNDS):
        value, gradient = objective(x)
        surrogate = Surrogate.fit(h, x, gradient + x, objective.curvature(x, sampled=True))
        if (here := surrogate.conditional(x)) is None:
            break
        upper = here.upper
        y = _marginal_mode(surrogate, x, here.marginal, radius * scales)
        if y is None or (there := surrogate.conditional(y)) is None:
            break
        step = (y - x)[h.hyper] / scales
        # Turning back means that the surrogate was trusted too far; going on, not far enough.
        limited = np.abs(step).max() > 0.99 * radius
        if step @ previous < 0:
            radius = min(radius, np.abs(step).max()) / 2
        elif limited:
            radius = min(1.0, 2 * radius)
        previous = step
        y, reached, _ = objective.climb(
            _carried(objective, x, y, here, there), there.upper, _ROUGH, renew=False
        )
        gain = reached + there.log_volume() - value - here.log_volume()
        if gain < -_SETBACK:
            radius /= 3
            continue
        settled = max(abs(gain), there.marginal - here.marginal) < _SETTLED * len(h.hyper)
        x, upper = y, there.upper
        if settled and not limited:
            break
    return x, upper


def _carried(
    objective: Objective, x: Array, y: Array, here: Conditional, there: Conditional
) -> Array:
    """y with inner parameters to climb from: as the surrogate expects, unless that fails."""
    inner, options = objective.hierarchy.inner, [y.copy(), y.copy(), y]
    options[0][inner], options[1][inner] = there.mean, there.color(here.whiten(x[inner]))
    expected = objective(x)[0] + here.log_volume() - there.log_volume()
    if objective(options[0])[0] > expected - _ROUGH:
        return options[0]
    return max(options, key=objective.value)


def _marginal_mode(surrogate: Surrogate, x: Array, here: float, widths: Array) -> Array | None:
    """x with better hyperparameters, no further off than `widths`; None if there is no gain."""
    from scipy import optimize

    hyper = surrogate.hierarchy.hyper

    def moved(step: Array) -> Array:
        y = x.copy()
        y[hyper] += widths * step
        return y

    def loss(step: Array) -> tuple[float, Array]:
        value, gradient = surrogate.marginal(moved(step))
        # A finite loss makes the line search step back; infinity would end it.
        return (here - value, -widths * gradient) if value > -math.inf else (1e10, 0 * step)

    result = optimize.minimize(
        loss,
        np.zeros(len(hyper)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1, 1)] * len(hyper),
        options={"maxiter": _STEPS_A_ROUND, "ftol": _TOLERANCE / 10},
    )
    return moved(result.x) if -result.fun > _TOLERANCE else None


def _hyper_root(surrogate: Surrogate, x: Array, scales: Array) -> Array:
    """A square root of the hyperparameters' marginal covariance."""
    hyper, steps = surrogate.hierarchy.hyper, _DIFFERENCE * scales
    if not len(hyper):
        return np.empty((0, 0))
    curvature, here = np.zeros((len(hyper), len(hyper))), surrogate.marginal(x)[1]
    for i, step in enumerate(steps):
        y = x.copy()
        y[hyper[i]] += step
        value, there = surrogate.marginal(y)
        curvature[i] = (here - there) / step if value > -math.inf else 0
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    # No direction is taken to be wider than the prior.
    return vectors / np.sqrt(np.maximum(values, 1))
