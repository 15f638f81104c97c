"""The posterior's mode, with latent weights integrated out, and a normal approximation there."""

import math
from collections.abc import Callable

import numpy as np

from nsgp.arguments import Array
from nsgp.laplace.emulator import emulate
from nsgp.laplace.leaves import declared_leaves
from nsgp.laplace.surrogate import Hierarchy, Surrogate
from nsgp.posterior.density import MeanGiven, Posterior

# Up to this many sites a likelihood takes milliseconds, so an emulator has nothing to save.
_CHEAP_SITES = 5000
_TRIALS = 32  # draws at which an emulator must agree with the likelihood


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
