"""A log likelihood that is quadratic in the inner parameters, and what follows for the scales."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from nsgp.common.arguments import Array
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.posterior.linearity import SCALE_GRID
from nsgp.spatial.dense import mirror

_LEAST_RATIO = 1e-3  # stands for zero, where a group's evidence is read from its posterior


class Conditional(NamedTuple):
    """Given the hyperparameters, the inner entries of x are N(mean, (U'U)^-1), for `upper` U.

    `log_evidence` is the log likelihood with those entries integrated out, less a constant.
    """

    mean: Array
    upper: Array
    log_evidence: float

    def whiten(self, inner: Array) -> Array:
        return self.upper @ (inner - self.mean)

    def deviation(self, white: Array) -> Array:
        """`U^-1 white`, of one vector or of each row: a deviation from the mean."""
        return linalg.solve_triangular(self.upper, white.T, check_finite=False).T

    def color(self, white: Array) -> Array:
        """The inverse of `whiten`."""
        return self.mean + self.deviation(white)

    def pull_back(self, gradient: Array) -> Array:
        """A gradient in the inner entries, as one in the whitened ones."""
        return linalg.solve_triangular(self.upper, gradient, "T", check_finite=False)

    def covariance(self) -> Array:
        mirror(covariance := lapack.dpotri(self.upper)[0])
        return covariance

    def marginal_factor(self, count: int) -> Array:
        """The upper Cholesky factor of the last `count` entries' marginal precision."""
        first = len(self.upper) - count
        return self.upper[first:, first:]

    def log_volume(self) -> float:
        """Half the log determinant of the covariance."""
        return -float(np.log(self.upper.diagonal()).sum())


class Quadratic(NamedTuple):
    """The log likelihood as `level + slope' c - c' curvature c / 2`, in y's inner entries c.

    It holds at one value of the basis parameters, and at every value of the scales.
    """

    hierarchy: Hierarchy
    slope: Array
    curvature: Array
    level: float = 0.0

    def conditional(self, y: Array) -> Conditional | None:
        """Given y's scales; None if rounding leaves no factor."""
        spreads = self.hierarchy.spreads(y)
        precision = self.curvature * spreads
        precision *= spreads[:, None]
        precision.flat[:: len(spreads) + 1] += 1
        upper, failed = lapack.dpotrf(precision.T, overwrite_a=True)
        linear = spreads * self.slope
        mean = lapack.dpotrs(upper, linear)[0] if len(linear) else linear
        if failed or not np.isfinite(mean).all():
            return None
        evidence = self.level + linear @ mean / 2 - np.log(upper.diagonal()).sum()
        return Conditional(mean, upper, evidence)

    def better_ratios(self, y: Array) -> Array:
        """One step of MacKay's (1992) fixed point for the scales' marginal mode, with their prior.

        At that mode, each group's sum of squared weights equals its effective number of weights,
        less the slope of its log prior in the log scale.
        """
        h = self.hierarchy
        scales, ratios = h.scales, y[h.scales.entries]
        if (given := self.conditional(y)) is None:
            return ratios
        root = lapack.dtrtri(given.upper)[0][h.scaled]
        effective = scales.totals(1 - np.einsum("ij,ij->i", root, root)).clip(_LEAST_RATIO**2)
        squares = ratios**2 * scales.totals(given.mean[h.scaled] ** 2)
        # The prior's slope is taken at the new scale, since near a limit it changes very fast.
        excess = effective[:, None] - scales.prior_slopes - squares[:, None] / scales.table**2
        rising = np.maximum.accumulate(excess, axis=1)
        return np.array([np.interp(0, *pair) for pair in zip(rising, scales.table, strict=True)])

    def scale_marginals(self, y: Array) -> Iterator[Array]:
        """The log density on `SCALE_GRID` of each scale, with the others as they are in y."""
        h, y = self.hierarchy, y.copy()
        y[h.scales.entries] = ratios = np.maximum(y[h.scales.entries], _LEAST_RATIO)
        if (given := self.conditional(y)) is None:
            raise np.linalg.LinAlgError("the weights' precision could not be factorised")
        root, mean = lapack.dtrtri(given.upper)[0][h.scaled], given.mean[h.scaled]
        for g, table in enumerate(h.scales.table):
            own = np.flatnonzero(h.scales.group == g)
            variances, axes = linalg.eigh(root[own] @ root[own].T, driver="evd")
            # Along these axes the weights are independent, whatever their scale.
            variances, squares = variances.clip(1e-16, 1), (table[:, None] / ratios[g]) ** 2
            slopes, gains = mean[own] @ axes / variances, squares * (1 / variances - 1)
            twice = squares * slopes**2 / (1 + gains) - np.log1p(gains)
            yield (twice.sum(axis=1) - SCALE_GRID**2) / 2
