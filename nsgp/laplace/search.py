"""The search for the posterior's mode, with latent weights integrated out."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize
from tqdm.auto import tqdm

from nsgp.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.leaves import nudged
from nsgp.laplace.surrogate import Hierarchy, Surrogate, positive_root
from nsgp.posterior.density import Posterior
from nsgp.samplers.base import Relaxed
from nsgp.threads import serial_blas

# In the search, a penalty stands in for hard bounds. It starts this far inside them, in logs.
_MARGIN, _SOFTNESS = 0.15, 0.05
_STARTS = 4
_SINGLE_START_SITES = 20_000
# With more sites than that, a poor start's gradient is so steep that one step can land on a far
# ridge. Each climb then moves no parameter by more than this many of its scales.
_TRUST_RADIUS = 2.0
# A start is taken for a saddle where an effect or a move is this small, beside an ordinary one.
_VANISHING = 1e-6
_ROUNDS = 15
_TOLERANCE = 0.05  # in log density


class _Search:
    def __init__(self, posterior: Posterior, tick: Callable[[], object]) -> None:
        self.posterior, self.tick = posterior, tick
        self.hierarchy = Hierarchy(posterior)
        self.wanted = frozenset(posterior.layout.slices)
        self.large = len(posterior.problem.z) > _SINGLE_START_SITES

    def relaxed(self, x: Array, at: Array | None = None) -> Relaxed:
        self.tick()
        return self.posterior.relaxed(x, self.wanted, _MARGIN, at)

    def objective(self, x: Array) -> tuple[float, Array]:
        value, gradient, violation, normal = self.relaxed(x)
        if normal is None:
            return value, gradient
        pull = violation / _SOFTNESS**2
        return value - 0.5 * pull * violation, gradient - pull * normal

    def information(self, x: Array) -> Array:
        """The likelihood's curvature, with the hierarchical processes linearised at x."""
        here, rows = self.relaxed(x), np.zeros((len(x), len(x)))
        pull = here.violation / _SOFTNESS**2

        def force(result: Relaxed, y: Array) -> Array:
            return result.gradient + y - (0 if result.normal is None else pull * result.normal)

        for i, size in enumerate(1e-4 * self.posterior.scales):
            for step in (size, -size):
                y = x.copy()
                y[i] += step
                at = y.copy()
                at[self.hierarchy.own] = x[self.hierarchy.own]
                if (there := self.relaxed(y, at)).value > -math.inf:
                    rows[i] = (force(here, x) - force(there, y)) / step
                    break
        if here.normal is not None:
            # Pressed against a wall, the posterior falls off exponentially at the rate `pull`.
            rows += min(pull, 1 / _SOFTNESS) ** 2 * np.outer(here.normal, here.normal)
        return (rows + rows.T) / 2

    def climb(self, x: Array, upper: Array, iterations: int) -> tuple[Array, float]:
        """Maximise over the inner parameters, preconditioned by the precision U'U."""
        inner, first = self.hierarchy.inner, self.objective(x)[0]
        best = (x, first)

        def loss(white: Array) -> tuple[float, Array]:
            nonlocal best
            y = x.copy()
            y[inner] += linalg.solve_triangular(upper, white, check_finite=False)
            far = self.large and np.any(np.abs(y - x) > _TRUST_RADIUS * self.posterior.scales)
            value, gradient = (-math.inf, y) if far else self.objective(y)
            if value > best[1]:
                best = (y, value)
            if not value > first - 1e6:
                # A finite bowl makes the line search step back; infinity would end it.
                return 1 + white @ white, 2 * white
            return first - value, -linalg.solve_triangular(upper, gradient[inner], trans="T")

        options = {"maxfun": iterations, "maxcor": 30, "gtol": 0.02, "ftol": 1e-10}
        if first > -math.inf:
            optimize.minimize(
                loss, np.zeros(len(inner)), jac=True, method="L-BFGS-B", options=options
            )
        return best

    def declared_start(self) -> Array:
        """The initial values, unless they give weights no effect, as an amplitude of zero does."""
        h, layout = self.hierarchy, self.posterior.layout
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

    def feasible_start(self) -> Array:
        """The declared start; failing that, other points until a factorisation succeeds."""
        start, rng = self.declared_start(), np.random.default_rng(0)
        for attempt in range(300):
            x = start + attempt / 30 * self.posterior.scales * rng.standard_normal(len(start))
            if self.objective(x)[0] > -math.inf:
                return x
        raise ValueError(
            "the covariance could not be factorised at any starting value. Very smooth kernels "
            "need a nugget; check also that the priors suit the data's units"
        )

    def best_start(self, rng: np.random.Generator) -> Array:
        x, inner, scales = self.feasible_start(), self.hierarchy.inner, self.posterior.scales
        curvature = positive_root(self.information(x)[np.ix_(inner, inner)])
        upper = linalg.cholesky(curvature.T @ curvature + np.diag(scales[inner] ** -2.0))
        if self.large:
            y, reached = self.climb(x, upper, 60)
            stuck = inner[np.abs(y - x)[inner] < _VANISHING * scales[inner]]
            if len(stuck):
                other = y.copy()
                other[stuck] = nudged(self.posterior.layout, y)[stuck]
                other, value = self.climb(other, upper, 60)
                return other if value > reached else y
            return y
        results = []
        for attempt in range(_STARTS):
            y = x.copy()
            y[inner] += 0.3 * bool(attempt) * scales[inner] * rng.standard_normal(len(inner))
            results.append(self.climb(y, upper, 300))
        return max(results, key=lambda result: result[1])[0]

    def move_hyperparameters(self, x: Array, surrogate: Surrogate, reach: float) -> Array | None:
        """Step towards the surrogate's marginal mode, or return None if x is already there."""
        h, here = self.hierarchy, surrogate.marginal(x, x[self.hierarchy.hyper])
        widths = reach * self.posterior.scales[h.hyper]
        result = optimize.minimize(
            lambda t: min(here - surrogate.marginal(x, x[h.hyper] + widths * t), 1e10),
            np.zeros(len(h.hyper)),
            method="L-BFGS-B",
            bounds=[(-1, 1)] * len(h.hyper),
            options={"maxiter": 12, "eps": 1e-4, "ftol": 1e-4},
        )
        if not -result.fun > _TOLERANCE:
            return None
        y = x.copy()
        y[h.hyper] += widths * result.x
        return y

    def hyper_root(self, x: Array, surrogate: Surrogate) -> Array:
        hyper = x[self.hierarchy.hyper]
        steps = np.diag(0.03 * self.posterior.scales[self.hierarchy.hyper])
        curvature = np.zeros_like(steps)
        for i, j in zip(*np.tril_indices(len(hyper)), strict=True):
            corners = [
                a * b * surrogate.marginal(x, hyper + a * steps[i] + b * steps[j])
                for a in (1, -1)
                for b in (1, -1)
            ]
            curvature[i, j] = curvature[j, i] = -sum(corners) / (4 * steps[i, i] * steps[j, j])
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
        # No direction is taken to be wider than the prior.
        return vectors / np.sqrt(np.maximum(values, 1))


def find_laplace(
    posterior: Posterior, rng: np.random.Generator, tick: Callable[[], object] = lambda: None
) -> Laplace:
    """Alternate between the inner parameters' mode and the hyperparameters' marginal one."""
    search = _Search(posterior, tick)
    h, x = search.hierarchy, search.best_start(rng)
    reach, previous = 1.0, np.zeros(len(h.hyper))
    for rounds_left in range(_ROUNDS, -1, -1):
        value, gradient = search.objective(x)
        information = search.information(x)
        surrogate = Surrogate.fit(h, x, gradient + x, information)
        here = surrogate.conditional(x)
        assert here is not None
        if not rounds_left:
            break
        y = search.move_hyperparameters(x, surrogate, reach) if len(h.hyper) else None
        there = None if y is None else surrogate.conditional(y)
        if y is None or there is None:
            y, reached = search.climb(x, here.upper, 100)
            if reached < value + _TOLERANCE:
                break
        else:
            step = (y - x)[h.hyper] / posterior.scales[h.hyper]
            # Turning back means that the surrogate was trusted too far.
            reach = min(reach, np.abs(step).max()) / 2 if step @ previous < 0 else reach
            previous, options = step, [y.copy(), y.copy(), y]
            options[0][h.inner] = there.mean
            options[1][h.inner] = there.color(here.whiten(x[h.inner]))
            y = max(options, key=lambda option: search.objective(option)[0])
            y, reached = search.climb(y, there.upper, 100)
            if reached + there.log_volume() < value + here.log_volume() - 10:
                y, reach = x, reach / 3
        x = y

    if not posterior.log_density(x) > -math.inf:
        raise ValueError(
            f"no parameters were found with the anisotropy's {posterior.problem.bounds}; "
            "loosen the bounds, or check their units"
        )
    root = positive_root(information)
    arrays = {"mode": x, "precision": root.T @ root + np.eye(len(x))}
    arrays["hyper_root"] = search.hyper_root(x, surrogate)
    return Laplace(posterior, arrays | surrogate.arrays | h.arrays)


def find_mode(posterior: Posterior, rng: np.random.Generator, progress: bool) -> Laplace:
    bar = tqdm(
        desc="Finding the mode", unit=" gradients", disable=not progress, leave=False, delay=1
    )
    with bar, serial_blas:
        return find_laplace(posterior, rng, bar.update)
