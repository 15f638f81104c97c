"""The posterior's mode, with latent weights integrated out, and a normal approximation there."""

import math

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.leaves import declared_leaves
from nsgp.laplace.surrogate import Surrogate
from nsgp.posterior.density import Posterior


class Laplace:
    """The hyperparameters are normal about the mode, and the rest normal given them.

    Attributes:
        mode: The vector x.
        precision: The curvature there, with every parameter held to be unknown.
        hyper_root: A square root of the hyperparameters' marginal covariance.
        log_share: This mode's log share of the probability, among those that the search found.
    """

    def __init__(
        self,
        posterior: Posterior,
        arrays: dict[str, Array],
        surrogate: Surrogate | None = None,
        log_share: float = 0.0,
    ) -> None:
        self.posterior, self.arrays, self.log_share = posterior, arrays, log_share
        self.mode, self.precision = arrays["mode"], arrays["precision"]
        self.hyper_root = arrays["hyper_root"]
        if surrogate is None:
            saved = "leaves" in arrays
            split = arrays if saved else declared_leaves(posterior.problem, posterior.layout)
            surrogate = Surrogate.from_arrays(Hierarchy(posterior, split), arrays)
        self.surrogate, self.hierarchy = surrogate, surrogate.hierarchy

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
