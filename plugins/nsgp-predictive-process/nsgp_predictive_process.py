"""The predictive process of Banerjee, Gelfand, Finley and Sang (2008)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

import nsgp

Array = NDArray[Any]

# The knots' variances are raised by this share, at every step, so the model is smooth in them.
_KNOT_NOISE = 1e-9


def choose_knots(coords: Array, count: int) -> Array:
    """Rows that cover the sites: each is the farthest from those before. Repeats are skipped."""
    order = np.lexsort(coords.T)
    points = coords[order]
    rows = [int(((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin())]
    gaps = np.full(len(points), np.inf)
    while len(rows) < count:
        gaps = np.minimum(gaps, ((points - points[rows[-1]]) ** 2).sum(axis=1))
        if not gaps.max():
            break
        rows.append(int(gaps.argmax()))
    return order[rows]


class _Projection:
    """`y(s) = basis(s)' w + own(s)` with w ~ N(0, I), and the posterior of w given the data."""

    def __init__(
        self, coords: Array, fields: nsgp.Fields, smoothness: float, rows: Array, modified: bool
    ) -> None:
        self.knots, self.at_knots = coords[rows], fields.take(rows)
        self.smoothness, self.modified = smoothness, modified
        among = nsgp.covariance(self.knots, self.at_knots, smoothness)
        among += _KNOT_NOISE * np.diag(self.at_knots.sd**2)
        self.root = linalg.cholesky(among, lower=True)
        self.basis, own = self.at(coords, fields)
        self.noise = fields.nugget**2 + own
        if not self.noise.min() > 0:
            raise ValueError("a predictive process needs a nugget above zero")
        scaled = self.basis / np.sqrt(self.noise)
        self.lower = linalg.cholesky(np.eye(len(rows)) + scaled @ scaled.T, lower=True)

    def at(self, coords: Array, fields: nsgp.Fields) -> tuple[Array, Array]:
        """The basis, (knots, n), and the variance that it leaves out, (n,)."""
        cross = nsgp.covariance(
            coords, fields, self.smoothness, other_coords=self.knots, other_fields=self.at_knots
        )
        basis = linalg.solve_triangular(self.root, cross.T, lower=True, check_finite=False)
        return basis, self.modified * np.maximum(fields.sd**2 - (basis**2).sum(axis=0), 0)

    def whiten(self, vectors: Array) -> Array:
        return linalg.solve_triangular(self.lower, vectors, lower=True, check_finite=False)

    def weights(self, residual: Array) -> Array:
        return linalg.cho_solve((self.lower, True), self.basis @ (residual / self.noise))


class _Bound(nsgp.BoundLikelihood):
    def __init__(self, coords: Array, smoothness: float, knots: int, modified: bool) -> None:
        self.coords, self.smoothness, self.modified = coords, smoothness, modified
        self.rows = choose_knots(coords, knots)

    def _project(self, fields: nsgp.Fields) -> _Projection:
        return _Projection(self.coords, fields, self.smoothness, self.rows, self.modified)

    def log_density(self, z: ArrayLike, fields: nsgp.Fields) -> float:
        try:
            p = self._project(fields)
        except linalg.LinAlgError:
            return -math.inf
        residual = np.asarray(z) - fields.mean
        weights = p.weights(residual)
        quadratic = ((residual - weights @ p.basis) ** 2 / p.noise).sum() + weights @ weights
        log_det = np.log(2 * math.pi * p.noise).sum() + 2 * np.log(p.lower.diagonal()).sum()
        return -0.5 * float(quadratic + log_det)

    def precision(self, z: ArrayLike, fields: nsgp.Fields) -> tuple[Array, Array]:
        p, residual = self._project(fields), np.asarray(z) - fields.mean
        explained = (p.whiten(p.basis) ** 2).sum(axis=0) / p.noise
        return (residual - p.weights(residual) @ p.basis) / p.noise, (1 - explained) / p.noise

    def simulate(self, fields: nsgp.Fields, rng: np.random.Generator) -> Array:
        p = self._project(fields)
        return rng.normal(fields.mean + rng.standard_normal(len(p.basis)) @ p.basis, p.noise**0.5)


def _count(knots: int) -> int:
    if not isinstance(knots, int | np.integer) or knots < 1:
        raise ValueError(f"knots must be a positive whole number, not {knots!r}")
    return int(knots)


class PredictiveProcess(nsgp.Likelihood):
    """`z ~ N(mean, c V^-1 c' + D + nugget^2)`, in O(n m^2) time for m knots.

    V (m, m) is the covariance among the knots, and c (n, m) that of the sites with them.

    Args:
        knots: m. They are training sites, since only there does a likelihood know the fields.
        modified: Whether the diagonal D restores each site's variance (Finley et al. 2009).
    """

    def __init__(self, knots: int = 64, modified: bool = True) -> None:
        self.knots, self.modified = _count(knots), modified

    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> nsgp.BoundLikelihood:
        sites = np.array(coords, dtype=float)
        return _Bound(sites.reshape(len(sites), -1), smoothness, self.knots, self.modified)

    def predictor(self, sites: int, joint: bool) -> nsgp.Predictor:
        return LowRankKriging(self.knots, self.modified)


class LowRankKriging(nsgp.Predictor):
    """Kriging under the covariance of the `PredictiveProcess` with the same arguments."""

    def __init__(self, knots: int = 64, modified: bool = True) -> None:
        self.knots, self.modified = _count(knots), modified

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> Array:
        return choose_knots(coords, self.knots)

    def _parts(self, k: nsgp.KrigingProblem) -> tuple[Array, Array, Array]:
        p = _Projection(k.coords, k.fields, k.smoothness, k.geometry, self.modified)
        basis, own = p.at(k.new_coords, k.new_fields)
        return k.new_fields.mean + p.weights(k.z - k.fields.mean) @ basis, p.whiten(basis), own

    def moments(
        self, problem: nsgp.KrigingProblem, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        mean, root, own = self._parts(problem)
        return mean, (root**2).sum(axis=0) + own

    def sample(self, problem: nsgp.KrigingProblem, rng: np.random.Generator) -> Array:
        mean, root, own = self._parts(problem)
        return rng.normal(mean + rng.standard_normal(len(root)) @ root, np.sqrt(own))
