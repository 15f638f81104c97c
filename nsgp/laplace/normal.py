"""The inner parameters' normal distribution given the hyperparameters, by a dense factor."""

import functools
from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from nsgp.common.arguments import Array
from nsgp.spatial.dense import mirror


class Conditional(ABC):
    """The inner entries of x are N(mean, C), where `C = L L'` for some root L.

    Their precision is the identity, from the prior, plus an information.

    Attributes:
        log_evidence: The log likelihood with those entries integrated out, less a constant.
        upper: The upper Cholesky factor of the marginal precision of all entries but those of any
            sparse block, which come first.
    """

    mean: Array
    log_evidence: float
    upper: Array

    @abstractmethod
    def deviation(self, white: Array) -> Array:
        """`L white`, of one vector or of each row: a deviation from the mean."""

    @abstractmethod
    def pull_back(self, gradient: Array) -> Array:
        """`L' gradient`: a gradient in the inner entries, as one in the whitened ones."""

    @abstractmethod
    def solve(self, gradient: Array) -> Array:
        """`C gradient`: a Newton step."""

    @abstractmethod
    def log_volume(self) -> float:
        """`log det C / 2`."""

    @abstractmethod
    def total_variance(self, entries: Array) -> float:
        """The sum of the variances of a group's weights."""

    @abstractmethod
    def spectrum(self, entries: Array) -> tuple[Array, Array, Array]:
        """For each principal axis of a group's covariance: its variance, the square of the mean
        along it, and the number of such axes.
        """

    @abstractmethod
    def regressed(self, rows: Array) -> Array:
        """`rows @ C`, in the columns of the entries that `upper` covers."""

    def whiten(self, inner: Array) -> Array:
        """The inverse of `color`, if there is no sparse block."""
        return self.upper @ (inner - self.mean)

    def color(self, white: Array) -> Array:
        return self.mean + self.deviation(white)

    def marginal_factor(self, count: int) -> Array:
        """The upper Cholesky factor of the last `count` entries' marginal precision."""
        first = len(self.upper) - count
        return self.upper[first:, first:]


class DenseConditional(Conditional):
    """For a `precision`, which is overwritten, and the log density's slope `linear` at zero.

    It raises a LinAlgError if rounding leaves no factor.
    """

    def __init__(self, precision: Array, linear: Array, level: float = 0.0) -> None:
        self.upper, failed = lapack.dpotrf(precision.T, overwrite_a=True)
        self.mean = self.solve(linear)
        if failed or not np.isfinite(self.mean).all():
            raise np.linalg.LinAlgError("the inner parameters' precision could not be factorised")
        self.log_evidence = level + linear @ self.mean / 2 + self.log_volume()

    def deviation(self, white: Array) -> Array:
        return linalg.solve_triangular(self.upper, white.T, check_finite=False).T

    def pull_back(self, gradient: Array) -> Array:
        return linalg.solve_triangular(self.upper, gradient, "T", check_finite=False)

    def solve(self, gradient: Array) -> Array:
        return lapack.dpotrs(self.upper, gradient)[0] if len(gradient) else gradient

    def log_volume(self) -> float:
        return -float(np.log(self.upper.diagonal()).sum())

    @functools.cached_property
    def _root(self) -> Array:
        return lapack.dtrtri(self.upper)[0]

    def total_variance(self, entries: Array) -> float:
        return float(np.square(self._root[entries]).sum())

    def spectrum(self, entries: Array) -> tuple[Array, Array, Array]:
        root = self._root[entries]
        variances, axes = linalg.eigh(root @ root.T, driver="evd")
        return variances, (self.mean[entries] @ axes) ** 2, np.ones(len(entries))

    def regressed(self, rows: Array) -> Array:
        mirror(covariance := lapack.dpotri(self.upper)[0])
        return rows @ covariance
