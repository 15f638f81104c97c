"""A Gaussian process on knots, after Paciorek and Schervish (2006)."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, require_memory
from nsgp.data.sites import Sites
from nsgp.priors import HalfNormal, LogNormal, Normal, Prior, check_prior
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values
from nsgp.spatial.knots import KnotBasis, knot_basis
from nsgp.spatial.matern import check_smoothness


class KnotGP(ParameterProcess):
    """`field = mean + sd P V^(-1/2) weights`, with K weights that are independent N(0, 1).

    P (n, K) and V (K, K) are the Matern correlations `M(distance / range)` of sites with knots and
    among the knots, with M as in `nsgp.covariance`. V has 1e-8 added to its diagonal, and its root
    is the symmetric one. The parameters are `weights`, (K,), and those of `mean`, `sd` and `range`
    that are not fixed. `Constant` lists each field's centre and spread.

    Args:
        knots: How many k-means centres of the training sites to use, or an array (K, columns) in
            the table's coordinates.
        smoothness: nu of M, in (0, 500] or `inf`.
        mean: A prior or a fixed number, on the real (link) scale. By default
            `Normal(centre, spread)`, or 0 in a `Sum` that has its level from another term.
        sd: A prior or a fixed number, on the same scale. By default `HalfNormal(spread / 2)`.
        range: A prior or a fixed number, not squared, in the units of `Sites.scaled`: those of the
            coordinates (km on the sphere), unless an `axis_scale` or `Axiswise` divides them. By
            default `LogNormal(log r, 0.5)`, where r is in proportion to the median distance from a
            knot to its nearest: 0.53 of it at a smoothness of 5, which lets neighbouring knots
            correlate at 0.8.
    """

    exact_hints = True

    def __init__(
        self,
        knots: int | ArrayLike = 25,
        *,
        smoothness: float = 5.0,
        mean: Prior | float | None = None,
        sd: Prior | float | None = None,
        range: Prior | float | None = None,
    ) -> None:
        self.knots, self.smoothness = knots, check_smoothness(smoothness)
        self.mean, self.sd, self.range = mean, sd, range

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        knots = context.knots(self.knots)
        require_memory(40 * len(knots) ** 2, f"KnotGP with {len(knots):,} knots", "Use fewer.")
        self._basis = knot_basis(knots, self.smoothness)
        gaps = np.linalg.norm(knots[:, None] - knots, axis=-1)
        spacing = min(np.median(np.where(gaps > 0, gaps, np.inf).min(axis=1)), context.extent)
        reach = spacing * (2.0 if math.isinf(self.smoothness) else 2.8 / (self.smoothness + 0.3))
        reach = max(reach, 1.1 * spacing / math.sqrt(self.smoothness))
        spread = context.spread / 2
        defaults: dict[str, tuple[Prior, float, float, float]] = {
            "mean": (Normal(context.center, context.spread), -math.inf, context.center, spread),
            "sd": (HalfNormal(spread), 0.0, spread / 2, spread / 4),
            "range": (LogNormal(math.log(reach), 0.5), 0.0, reach, reach / 2),
        }
        self._fixed: dict[str, Any] = {}
        declared = {}
        for name, (default, lower, initial, scale) in defaults.items():
            given, role = getattr(self, name), f"{context.name}.{name}"
            given = 0.0 if name == "mean" and given is None and not context.holds_level else given
            if isinstance(given, numbers.Real):
                if not lower < float(given) < math.inf:
                    raise ValueError(f"{role} must lie in ({lower:g}, inf), not {given!r}")
                self._fixed[name] = float(given)
            else:
                prior = default if given is None else check_prior(given, role, lower)
                declared[name] = Parameter(prior, initial=initial, scale=scale)
        weights = Parameter(Normal(0, 1), len(knots), locations=knots, latent=True)
        return declared | {"weights": weights}

    def evaluate(self, values: Values, sites: Sites) -> Array:
        v = {**self._fixed, **values}
        if not self._basis.usable(v["range"]):
            return np.full(len(sites), np.nan)
        return v["mean"] + v["sd"] * self._basis.apply(sites.scaled, v["range"], v["weights"])

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        v = {**self._fixed, **values}
        weights_bar, log_range_bar = self._basis.adjoint(
            sites.scaled, v["range"], v["weights"], np.ascontiguousarray(cotangent)
        )
        derivatives = {
            "mean": cotangent.sum(),
            "sd": weights_bar @ v["weights"],
            "range": v["sd"] * log_range_bar / v["range"],
            "weights": v["sd"] * weights_bar,
        }
        return {name: derivatives[name] for name in values}

    def basis(self, values: Values, sites: Sites, name: str) -> Array:
        v = {**self._fixed, **values}
        if not self._basis.usable(v["range"]):
            return np.full((len(sites), len(v[name])), np.nan)
        return self._basis.matrix(sites.scaled, v["range"], v["sd"])


def parts_of(process: KnotGP) -> tuple[KnotBasis, dict[str, float]]:
    """The basis of a process in a model, and those of its mean, SD and range that are fixed."""
    return process._basis, process._fixed
