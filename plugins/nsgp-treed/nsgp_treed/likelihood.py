"""The treed process as an nsgp likelihood, and its kriging: both are exact within each leaf."""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import nsgp
from nsgp_treed.leaves import FURTHEST, LeafPrior, Normal
from nsgp_treed.structure import Tree
from nsgp_treed.tables import MEAN, NUGGET, RANGE, SD, Array, leaf_of
from nsgp_treed.trees import TreePrior

Values = Mapping[str, Any]

_LOG_WIDTH = 1.5  # of the default priors, which are those of nsgp's stationary model
_LARGEST_LOG = 110.0  # of a scale, so that the sixth power of a range is a double
_MATRICES = 3  # held at once for the largest leaf


def _leaves(values: Values | None, points: Array) -> Array:
    return leaf_of(values["tree"], points) if values else np.zeros(len(points), int)


def _prior(given: Any, kind: Any, name: str) -> Normal | None:
    if given is None:
        return None
    if not isinstance(given, kind):
        raise TypeError(f"TreedGP's {name} takes an nsgp.{kind.__name__} prior, not {given!r}")
    parts = (given.mean, given.sd) if kind is nsgp.Normal else (given.log_mean, given.log_sd)
    if any(map(np.ndim, parts)):
        raise ValueError(f"TreedGP's {name} takes one prior for all leaves, not {given!r}")
    if kind is nsgp.LogNormal and abs(parts[0]) + FURTHEST * parts[1] > _LARGEST_LOG:
        raise ValueError(f"TreedGP's {name} would overflow under {given!r}; use a narrower prior")
    return Normal(*parts)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


class TreedGP(nsgp.ParametricLikelihood):
    """Independent stationary processes on the leaves of an unknown tree of axis-aligned splits.

    In a leaf, `z ~ N(mean, sd^2 M(distance / range) + nugget^2 I)`, where M is the model's Matern.
    Fit it with `Model.sample`; the draws of the tree are "likelihood.tree".

    Args:
        a: A node at depth q splits with probability `a (1 + q)^-b`; never, with a = 0.
        b: See `a`.
        min_rows: The fewest rows in a leaf.
        mean: An `nsgp.Normal` prior for each leaf's mean. By default, as for `nsgp.Model`'s.
        sd: An `nsgp.LogNormal` prior for each leaf's SD; likewise by default.
        nugget: The same for the SD of its errors.
        range: The same for its range, which is not squared, in the coordinates' unit.
        leaf_means: If False the leaves have no means, and the model's `mean=` serves them all.
        moves: Proposals to alter the tree in each sweep, which also updates every leaf.
    """

    def __init__(
        self,
        a: float = 0.5,
        b: float = 2.0,
        min_rows: int = 10,
        *,
        mean: nsgp.Normal | None = None,
        sd: nsgp.LogNormal | None = None,
        nugget: nsgp.LogNormal | None = None,
        range: nsgp.LogNormal | None = None,
        leaf_means: bool = True,
        moves: int = 3,
    ) -> None:
        if not (_is_number(a) and 0 <= a < 1):
            raise ValueError(f"a is the root's chance of a split, from 0 to below 1, not {a!r}")
        if not (_is_number(b) and 0 <= b < math.inf):
            raise ValueError(f"b must be a finite number of at least 0, not {b!r}")
        if mean is not None and not leaf_means:
            raise ValueError("with leaf_means=False, give the mean's prior to the Model instead")
        self.a, self.b, self.leaf_means = float(a), float(b), leaf_means
        self.min_rows, self.moves = _count(min_rows, "min_rows"), _count(moves, "moves")
        self.slots = ("mean",) * bool(leaf_means) + ("sd", "nugget", "anisotropy")
        scales = {"sd": sd, "nugget": nugget, "range": range}
        self._priors = {name: _prior(x, nsgp.LogNormal, name) for name, x in scales.items()}
        self._priors["mean"] = _prior(mean, nsgp.Normal, "mean")

    def parameters(self, context: nsgp.Context) -> Mapping[str, nsgp.Structure]:
        sites, spread = context.sites, context.spread
        if sites.time is not None:
            raise ValueError(
                "TreedGP's leaves have one range, so it takes no time=. To split on time too, put "
                "it among the coordinates, in a unit that is like theirs"
            )
        advice = "Its chains start from one leaf. Use fewer sites, or nsgp.Model.auto."
        what = f"A treed process on {len(sites):,} sites"
        nsgp.require_memory(_MATRICES * len(sites) ** 2, what, advice)
        extent = math.hypot(*np.ptp(sites.coords, axis=0)) or 1.0
        typical = {"sd": spread, "nugget": 0.2 * spread, "range": 0.1 * extent}
        priors = {name: Normal(math.log(x), _LOG_WIDTH) for name, x in typical.items()}
        priors["mean"] = Normal(context.center, 3 * spread) if self.leaf_means else Normal(0.0, 0.0)
        leaves = LeafPrior(**{name: self._priors[name] or x for name, x in priors.items()})
        splits = TreePrior(sites.scaled, self.a, self.b, self.min_rows)
        return {"tree": Tree(splits, leaves, sites.coords, self.moves)}

    def field(self, slot: str, values: Values, sites: nsgp.Sites) -> Array:
        column = {"mean": MEAN, "sd": SD, "nugget": NUGGET, "anisotropy": RANGE}[slot]
        found = values["tree"][_leaves(values, sites.scaled), column]
        return found if column == MEAN else np.log(found) * (2 if column == RANGE else 1)

    def taper(self, values: Values, coords: Array, other_coords: Array) -> Array:
        return np.equal.outer(_leaves(values, coords), _leaves(values, other_coords)).astype(float)

    def bind(
        self, coords: ArrayLike, smoothness: float = 0.5, values: Values | None = None
    ) -> nsgp.BoundLikelihood:
        points = np.array(coords, dtype=float).reshape(np.shape(coords)[0], -1)
        return _Bound(points, smoothness, _leaves(values, points))

    def predictor(self, sites: int, joint: bool) -> nsgp.Predictor:
        return TreedKriging()


class _Bound(nsgp.BoundLikelihood):
    def __init__(self, coords: Array, smoothness: float, leaves: Array) -> None:
        self.shape, groups = coords.shape, (np.flatnonzero(leaves == x) for x in np.unique(leaves))
        self.parts = [(rows, nsgp.Exact().bind(coords[rows], smoothness)) for rows in groups]

    def _each(self, method: str, z: ArrayLike, fields: nsgp.Fields) -> Iterator[tuple[Array, Any]]:
        if (data := np.asarray(z)).shape != self.shape[:1]:
            raise ValueError(f"z must have shape {self.shape[:1]}, not {data.shape}")
        for rows, bound in self.parts:
            yield rows, getattr(bound, method)(data[rows], fields.take(rows))

    def log_density(self, z: ArrayLike, fields: nsgp.Fields) -> float:
        return sum(value for _, value in self._each("log_density", z, fields))

    def value_and_grad(self, z: ArrayLike, fields: nsgp.Fields) -> tuple[float, nsgp.Fields]:
        (n, d), total = self.shape, 0.0
        vectors, matrices = np.empty((3, n)), np.empty((n, d, d))
        for rows, (value, g) in self._each("value_and_grad", z, fields):
            vectors[:, rows], matrices[rows] = (g.mean, g.sd, g.nugget), g.anisotropy
            total += value
        return total, nsgp.Fields(vectors[0], vectors[1], vectors[2], matrices)

    def precision(self, z: ArrayLike, fields: nsgp.Fields) -> tuple[Array, Array]:
        out = np.empty((2, self.shape[0]))
        for rows, found in self._each("precision", z, fields):
            out[:, rows] = found
        return out[0], out[1]

    def simulate(self, fields: nsgp.Fields, rng: np.random.Generator) -> Array:
        z = np.empty(self.shape[0])
        for rows, bound in self.parts:
            z[rows] = bound.simulate(fields.take(rows), rng)
        return z


class TreedKriging(nsgp.Predictor):
    """Each new site is kriged from the rows in its leaf, which differ from draw to draw."""

    tapered = True

    def _parts(self, k: nsgp.KrigingProblem) -> Iterator[tuple[Array, nsgp.KrigingProblem]]:
        old, new = _leaves(k.values, k.coords), _leaves(k.values, k.new_coords)
        for leaf in np.unique(new):
            rows, sites = np.flatnonzero(old == leaf), np.flatnonzero(new == leaf)
            data = k.coords[rows], k.z[rows], k.fields.take(rows)
            wanted = k.new_coords[sites], k.new_fields.take(sites)
            yield sites, nsgp.KrigingProblem(*data, *wanted, k.smoothness)

    def moments(
        self, problem: nsgp.KrigingProblem, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        mean, variance = problem.new_fields.mean.copy(), problem.new_fields.sd**2
        for sites, part in self._parts(problem):
            if len(part.z):
                mean[sites], variance[sites] = nsgp.ExactKriging().moments(part, rng)
        return mean, variance

    def sample(self, problem: nsgp.KrigingProblem, rng: np.random.Generator) -> Array:
        out, exact = np.empty(len(problem.new_coords)), nsgp.ExactKriging()
        for sites, part in self._parts(problem):
            exact.prepare(part.coords, part.new_coords, True)  # refuses what would not fit
            out[sites] = exact.sample(part, rng)
        return out
