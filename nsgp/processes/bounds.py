"""Hard limits on an anisotropy."""

import math
from dataclasses import dataclass

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array


@dataclass(frozen=True)
class Bounds:
    """Limits on S that hold at every training site; the prior is truncated to them.

    A matrix process sets one as its `bounds`. It is false if it has no limit.

    Attributes:
        max_diagonal: Every diagonal entry is below this, in squared units of the coordinates. None
            is no limit.
        min_determinant: The determinant is above this, in those units to the power d. None is no
            limit.
    """

    max_diagonal: float | None = None
    min_determinant: float | None = None

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if limit is not None and not 0 < limit < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {limit!r}")

    def __bool__(self) -> bool:
        return self.max_diagonal is not None or self.min_determinant is not None

    def __str__(self) -> str:
        parts = [("diagonal <", self.max_diagonal), ("determinant >", self.min_determinant)]
        return " and ".join(f"{text} {limit:g}" for text, limit in parts if limit is not None)

    def excess(self, matrices: Array) -> float:
        """Return the largest log ratio of `matrices`, (n, d, d), to a limit: negative within.

        The ratios are `S_jj / max_diagonal` and `min_determinant / |S|`, at every site.
        """
        if matrices.shape[1] == 2:
            largest, least = core.planar_extremes(np.ascontiguousarray(matrices, dtype=float))
        else:
            largest = np.einsum("nii->ni", matrices).max()
            least = _determinants(matrices).min() if self.min_determinant else math.inf
        ratio = largest / (self.max_diagonal or math.inf)
        if self.min_determinant is not None:
            ratio = max(ratio, self.min_determinant / max(least, 1e-300))
        return math.log(ratio) if ratio > 0 else math.inf

    def violation(self, matrices: Array, margin: float) -> tuple[float, Array]:
        """Return how far `matrices`, (n, d, d), pass the limits, and its derivative, (n, d, d).

        That is the 4-norm of `max(r + margin, 0)` over the log ratios r of `excess`, so a `margin`
        above 0 tightens the limits by the factor `exp(margin)`. The 4-norm is smooth where two
        sites' limits meet, yet grows little with their number.
        """
        total, slope = 0.0, np.zeros_like(matrices)
        if self.max_diagonal is not None:
            diagonal = np.einsum("nii->ni", matrices)
            rows, axes = np.nonzero(diagonal > self.max_diagonal * math.exp(-margin))
            over = np.log(diagonal[rows, axes] / self.max_diagonal) + margin
            total += (over**4).sum()
            slope[rows, axes, axes] = over**3 / diagonal[rows, axes]
        if self.min_determinant is not None:
            under = np.log(self.min_determinant / _determinants(matrices)) + margin
            if len(rows := np.flatnonzero(under > 0)):
                total += (under[rows] ** 4).sum()
                slope[rows] -= under[rows, None, None] ** 3 * np.linalg.pinv(matrices[rows])
        norm = float(total**0.25)
        return norm, slope / (norm**3 or 1.0)


def _determinants(matrices: Array) -> Array:
    if matrices.shape[1] == 2:
        return matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] ** 2
    return np.linalg.det(matrices)
