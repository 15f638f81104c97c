"""The density of the data under one taper, and kriging under it. Both are exact."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

import nsgp
from nsgp_compact.factor import Factor, require_room
from nsgp_compact.pairs import Pairs, tiles
from nsgp_compact.taper import Array, Taper

_SOLVED_TOGETHER = 256  # new sites
# In SDs. New sites may repeat each other or noise-free data, and a joint factor must still exist.
_JITTER = 1e-5


class BoundCompact(nsgp.BoundLikelihood):
    def __init__(self, taper: Taper, coords: Array, smoothness: float) -> None:
        self.pairs, self.smoothness = Pairs(taper, coords), smoothness
        require_room(self.pairs.pattern)

    def factor(self, fields: nsgp.Fields) -> Factor:
        if np.shape(fields.sd) != (n := self.pairs.shape[:1]):
            raise ValueError(f"the fields must have shape {n}, not {np.shape(fields.sd)}")
        return Factor(self.pairs.covariance(fields, self.smoothness))

    def _residual(self, z: ArrayLike, fields: nsgp.Fields) -> Array:
        if np.shape(z) != (n := self.pairs.shape[:1]):
            raise ValueError(f"z must have shape {n}, not {np.shape(z)}")
        if not np.isfinite(residual := np.asarray(z, dtype=float) - fields.mean).all():
            raise ValueError("z and the mean must be finite")
        return residual

    def log_density(self, z: ArrayLike, fields: nsgp.Fields) -> float:
        residual = self._residual(z, fields)
        try:
            factor = self.factor(fields)
        except np.linalg.LinAlgError:
            return -math.inf
        quadratic = float(residual @ factor.solve(residual))
        return -0.5 * (quadratic + factor.log_det + len(residual) * math.log(2 * math.pi))

    def precision(self, z: ArrayLike, fields: nsgp.Fields) -> tuple[Array, Array]:
        score = (factor := self.factor(fields)).solve(self._residual(z, fields))
        return score, factor.supernodes().inverse_diagonal()

    def simulate(self, fields: nsgp.Fields, rng: np.random.Generator) -> Array:
        return fields.mean + self.factor(fields).draw(rng)

    def with_smoothness(self, smoothness: float) -> Self:
        other = copy.copy(self)
        other.smoothness = smoothness
        return other


class SparseKriging(nsgp.Predictor):
    """Mean `m* + c' K^-1 (z - m)` and variance `sd*^2 - c' K^-1 c`, with c and K tapered."""

    tapered = True

    def __init__(self, taper: Callable[[Mapping[str, Any] | None, Array], Taper]) -> None:
        self.taper = taper

    def __repr__(self) -> str:
        return "SparseKriging()"

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> dict[str, Any]:
        """A place for the pairs, which all draws share if the taper has no unknowns."""
        return {}

    def _kept(self, k: nsgp.KrigingProblem, key: str, make: Callable[[Taper], Any]) -> Any:
        kept = {} if k.values or k.geometry is None else k.geometry
        if key not in kept:
            kept[key] = make(self.taper(k.values, k.coords))
        return kept[key]

    def _parts(self, k: nsgp.KrigingProblem) -> tuple[Factor, Any]:
        bound = self._kept(k, "old", lambda taper: BoundCompact(taper, k.coords, k.smoothness))
        cross = self._kept(k, "cross", lambda taper: Pairs(taper, k.new_coords, k.coords))
        factor = bound.with_smoothness(k.smoothness).factor(k.fields)
        return factor, cross.covariance(k.new_fields, k.smoothness, k.fields)

    def moments(
        self, problem: nsgp.KrigingProblem, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        (factor, cross), new = self._parts(problem), problem.new_fields
        mean = new.mean + factor.solve(problem.z - problem.fields.mean) @ cross
        variance, supernodes = new.sd**2, factor.supernodes()
        for sites in tiles(problem.new_coords, _SOLVED_TOGETHER):
            variance[sites] -= supernodes.quadratic_forms(cross[:, sites])
        return mean, np.maximum(variance, 0)

    def sample(self, problem: nsgp.KrigingProblem, rng: np.random.Generator) -> Array:
        """A draw from the prior at all sites, corrected by kriging its errors at the old ones."""
        k, old, new, n = problem, problem.fields, problem.new_fields, len(problem.z)
        both = nsgp.Fields(
            np.append(old.mean, new.mean),
            np.append(old.sd, new.sd),
            np.append(old.nugget, _JITTER * new.sd),
            np.concatenate([old.anisotropy, new.anisotropy]),
            isotropic=old.isotropic and new.isotropic,
        )
        coords, nu = np.vstack([k.coords, k.new_coords]), k.smoothness
        joint = self._kept(k, "joint", lambda taper: BoundCompact(taper, coords, nu))
        prior, (factor, cross) = joint.with_smoothness(nu).simulate(both, rng), self._parts(k)
        return prior[n:] + factor.solve(k.z - prior[:n]) @ cross
