"""The posterior's mode, with latent weights integrated out, and a normal approximation there."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from nsgp.checks import Array
from nsgp.inference.emulator import emulate
from nsgp.inference.leaves import declared_leaves, nudged
from nsgp.inference.posterior import MeanGiven, Posterior
from nsgp.inference.surrogate import Hierarchy, Surrogate, positive_root
from nsgp.samplers.base import Relaxed

# In the search, a penalty stands in for hard bounds. It starts this far inside them, in logs.
_MARGIN, _SOFTNESS = 0.15, 0.05
_STARTS = 4
_SINGLE_START_SITES = 20_000
# With more sites than that, a poor start's gradient is so steep that one step can land on a far
# ridge. Each climb then moves no parameter by more than this many of its scales.
_TRUST_RADIUS = 2.0
# Up to this many sites a likelihood takes milliseconds, so an emulator has nothing to save.
_CHEAP_SITES = 5000
_TRIALS = 32  # draws at which an emulator must agree with the likelihood
# A start is taken for a saddle where an effect or a move is this small, beside an ordinary one.
_VANISHING = 1e-6
_ROUNDS = 15
_TOLERANCE = 0.05  # in log density


class Laplace:
    """The hyperparameters are normal about the mode, and the rest normal given them.

    Attributes:
        mode: The vector x.
        precision: The curvature there, with every parameter held to be unknown.
        hyper_root: A square root of the hyperparameters' marginal covariance.
    """

    def __init__(self, posterior: Posterior, arrays: dict[str, Array]) -> None:
        self.posterior, self.arrays = posterior, arrays
        self.mode, self.precision = arrays["mode"], arrays["precision"]
        self.hyper_root = arrays["hyper_root"]
        split = (
            arrays if "leaves" in arrays else declared_leaves(posterior.problem, posterior.layout)
        )
        self.hierarchy = Hierarchy(posterior, split)
        self.surrogate = Surrogate(
            self.hierarchy, arrays["origin"], arrays["slope"], arrays["root"]
        )

    def draw(self, rng: np.random.Generator, spread: float = 1.0, check: bool = False) -> Array:
        """Return a draw within the bounds; with `check`, one whose density is not absurdly low.

        After many refusals the spread shrinks, so this always ends.
        """
        h, posterior = self.hierarchy, self.posterior
        floor = posterior.log_density(self.mode) - 20 - 4 * posterior.size if check else -math.inf
        for attempt in range(400):
            width = spread * 0.9 ** max(0, attempt - (5 if check else 100))
            x = self.mode.copy()
            x[h.hyper] += width * self.hyper_root @ rng.standard_normal(len(h.hyper))
            conditional = self.surrogate.conditional(x)
            if conditional is None:
                continue
            x[h.inner] = conditional.color(width * rng.standard_normal(len(h.inner)))
            x = self.mode + min(1.0, 3 * width) * (x - self.mode)
            if posterior.excess(x) < 0 and (not check or posterior.log_density(x) > floor):
                return x
        return self.mode.copy()

    def shortfall(self) -> float:
        """The log density that one more Newton step would gain: near 0 if the mode was found."""
        conditional = self.surrogate.conditional(self.mode)
        assert conditional is not None
        return 0.5 * float((conditional.whiten(self.mode[self.hierarchy.inner]) ** 2).sum())

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Return whole vectors u, (count, size). A larger `count` only adds rows."""
        posterior, out = self.posterior, []
        emulator = self._emulator() if len(posterior.problem.z) > _CHEAP_SITES else None
        for _ in range(count):
            x = self.draw(rng)
            while not emulator and posterior.log_density(x) == -math.inf:
                x = (x + self.mode) / 2
            out.append(posterior.complete(x, rng, emulator(x) if emulator else None))
        return np.array(out)

    def _emulator(self) -> Callable[[Array], MeanGiven] | None:
        """The integrated mean's conditional as a cheap function of x, if there is a good one."""
        h, surrogate = self.hierarchy, self.surrogate

        def whiten(x: Array) -> Array:
            conditional = surrogate.conditional(x) or surrogate.conditional(self.mode)
            assert conditional is not None
            hyper = np.linalg.solve(self.hyper_root, (x - self.mode)[h.hyper])
            return np.concatenate([hyper, conditional.whiten(x[h.inner])])

        def exact(white: Array) -> MeanGiven | None:
            x, (hyper, inner) = self.mode.copy(), np.split(white, [len(h.hyper)])
            x[h.hyper] += self.hyper_root @ hyper
            if (conditional := surrogate.conditional(x)) is None:
                return None
            x[h.inner] = conditional.color(inner)
            return self.posterior.mean_given(x, bounded=False)

        rng = np.random.default_rng(0)
        trials = np.array([whiten(self.draw(rng)) for _ in range(_TRIALS)])
        rule = emulate(exact, trials)
        return None if rule is None else lambda x: rule(whiten(x))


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
