"""What the built-in predictors become for a sum of processes.

A block of space does not share its best rows if they depend on a year or on covariates. So each new
site has its own, or else kriging is dense within each set of rows that is independent of the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array, require_memory
from nsgp.fields import SumFields, alone, concatenate, independent_sets
from nsgp.predictors.base import KrigingProblem, Predictor
from nsgp.predictors.dense import draw_densely, krige_densely, shift_densely
from nsgp.spatial import dense
from nsgp.spatial.greedy import NewSiteNeighbors, identities
from nsgp.spatial.kernel import covariance
from nsgp.spatial.matern import matern
from nsgp.spatial.neighborhoods import Neighborhoods
from nsgp.spatial.neighbors import sort_sites
from nsgp.spatial.simulation import Simulator

_SIZES = np.arange(15, 128, 8)  # of a new site's set; the core works in fours
# A few new sites get sets this large, which show what the smaller ones leave out.
_TRIED_SITES, _TRIED_SIZE = 24, 255
# Work is counted in the multiplications of a dense factor. These are for one covariance, for one
# call from Python, and the most for a draw that is dense because no smaller set will do.
_PAIR_WORK, _CALL_WORK, _MOST_DENSE_WORK = 50, 1e7, 5e10
_JITTER = 1e-6  # of the SD: the least nugget, which keeps noise-free smooth data solvable
_SIMULATED_FROM = 31  # earlier values, in a draw of a process without data
_USE_ADAPTIVE = "Use predictor=nsgp.AdaptiveKriging(), with a tolerance above zero."


def krige_locally(
    plan: Neighborhoods, problem: KrigingProblem, residual: Array
) -> tuple[Array, Array]:
    """The kriged residual and its variance, for a plan whose targets are the new sites."""
    columns = np.append(residual, np.zeros(plan.count))[:, None]
    fields = concatenate(problem.fields, problem.new_fields)
    no_weights = np.zeros(plan.count + 1, dtype=np.int64)
    scalars, vectors, _ = core.condition(
        plan, fields, matern(problem.smoothness), columns, no_weights, True
    )
    (shift, variance), sites = np.empty((2, plan.count)), plan.targets - len(residual)
    shift[sites], variance[sites] = vectors[:, 0, 0], scalars[:, 0]
    return shift, variance


@dataclass(eq=False)
class _Geometry:
    """What the draws share. It is empty until the first brings its fields.

    Attributes:
        sets: The training rows and the new sites of each independent set that has new sites.
        plan: Each new site's own rows, unless kriging is dense.
        simulators: One for each process, at the training rows and then the new sites.
    """

    joint: bool
    sets: list[tuple[Array, Array]] | None = None
    plan: Neighborhoods | None = None
    simulators: list[Simulator] | None = None


def _together(problem: KrigingProblem) -> SumFields:
    fields = concatenate(problem.fields, problem.new_fields)
    assert isinstance(fields, SumFields)
    return fields


def _sets(problem: KrigingProblem) -> list[tuple[Array, Array]]:
    if problem.geometry.sets is None:
        codes, n = independent_sets(_together(problem)), len(problem.z)
        sets = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        problem.geometry.sets = [(x[x < n], x[x >= n] - n) for x in sets if x[-1] >= n]
    return problem.geometry.sets


def _informed(problem: KrigingProblem, residual: Array) -> Iterator[tuple[Array, KrigingProblem]]:
    """The new sites of each set that has data, and its own problem, with the residual as z."""
    for old, new in (each for each in _sets(problem) if len(each[0])):
        require_memory(len(old) ** 2, f"Exact kriging from {len(old):,} rows", _USE_ADAPTIVE)
        coords, fields = problem.coords[old], problem.fields.take(old)
        new_coords, new_fields = problem.new_coords[new], problem.new_fields.take(new)
        yield new, KrigingProblem(coords, residual[old], fields, new_coords, new_fields, 0.5)


def _krige_sets(problem: KrigingProblem, residual: Array) -> tuple[Array, Array]:
    shift, variance = np.zeros(len(problem.new_coords)), problem.new_fields.sd**2
    for new, part in _informed(problem, residual):
        shift[new], variance[new] = krige_densely(part, part.z)
    return shift, variance


class _ForSums(Predictor):
    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> _Geometry:
        return _Geometry(joint)


class ExactSumKriging(_ForSums):
    """`ExactKriging`, in each independent set apart."""

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        shift, variance = _krige_sets(problem, problem.z - problem.fields.mean)
        return problem.new_fields.mean + shift, variance

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        draw = problem.new_fields.mean.copy()
        for old, new in _sets(problem):
            what = f"Exact joint kriging of {len(new):,} sites"
            require_memory(len(new) * (3 * len(new) + 2 * len(old)), what, _USE_ADAPTIVE)
            if not len(old):
                matrix = covariance(problem.new_coords[new], problem.new_fields.take(new))
                draw[new] += dense.draw(matrix, rng)
        for new, part in _informed(problem, problem.z - problem.fields.mean):
            draw[new] += draw_densely(part, part.z, rng)
        return draw


class LocalSumKriging(_ForSums):
    """`LocalKriging`, from the rows that remove the most variance."""

    def __init__(self, neighbors: int) -> None:
        self.neighbors = neighbors

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        geometry, n = problem.geometry, len(problem.z)
        if geometry.plan is None:
            geometry.plan = NewSiteNeighbors(_together(problem), n).plan(min(self.neighbors, n))
        shift, variance = krige_locally(geometry.plan, problem, problem.z - problem.fields.mean)
        return problem.new_fields.mean + shift, variance


class SumKriging(_ForSums):
    """`AdaptiveKriging`: from as many rows as the tolerance needs, or densely."""

    def __init__(self, tolerance: float, neighbors: int) -> None:
        self.tolerance, self.neighbors = tolerance, neighbors

    def _size(self, chooser: NewSiteNeighbors) -> int | None:
        """The least size that leaves out little of what far larger sets tell, or None."""
        order = sort_sites(identities(chooser.fields)[chooser.n :])[0]
        tried = chooser.n + np.random.default_rng(0).permutation(order)[:_TRIED_SITES]
        prior = chooser.fields.sd[tried, None] ** 2
        left = prior - chooser.choose(tried, _TRIED_SIZE)[1].cumsum(axis=1)
        least = np.maximum(left[:, -1:], _JITTER * prior + np.finfo(float).tiny)
        # Half is kept for what even the largest sets leave out.
        enough = np.mean((left[:, _SIZES - 1] - left[:, -1:]) / least, axis=0) <= self.tolerance / 2
        return int(_SIZES[enough.argmax()]) if enough.any() else None

    def _plan(self, problem: KrigingProblem) -> Neighborhoods | None:
        """Each new site's own rows, or None if dense kriging is better or cheaper."""
        geometry = problem.geometry
        if geometry.sets is not None:
            return geometry.plan
        n, m = np.array([list(map(len, each)) for each in _sets(problem)], float).T
        fields = _together(problem)
        pair = _PAIR_WORK * len(fields.processes)
        solves = n**3 / 3 + (not geometry.joint) * m * n**2
        dense_work = np.sum(solves + pair * n * (n / 2 + m) + _CALL_WORK * (n > 0))

        def local_work(k: float) -> float:
            return float(m.sum() * (k**3 + pair * k**2) + _CALL_WORK)

        if not self.tolerance or dense_work <= local_work(_SIZES[2]):
            return None
        size = self._size(chooser := NewSiteNeighbors(fields, len(problem.z)))
        k = min(size or int(_SIZES[-1]), max(int(n.max()), 1))
        if dense_work > max(local_work(k), (size is None) * _MOST_DENSE_WORK):
            geometry.plan = chooser.plan(k)
        return geometry.plan

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        residual = problem.z - problem.fields.mean
        if (plan := self._plan(problem)) is None:
            shift, variance = _krige_sets(_solvable(problem), residual)
        else:
            shift, variance = krige_locally(plan, problem, residual)
        return problem.new_fields.mean + shift, variance

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        plan, n = self._plan(problem), len(problem.z)
        old, draw = np.split(self._simulate(problem, rng), [n])
        residual = problem.z - problem.fields.mean - old
        residual -= problem.fields.nugget * rng.standard_normal(n)
        if plan is not None:
            draw += krige_locally(plan, problem, residual)[0]
        for new, part in _informed(_solvable(problem), residual) if plan is None else ():
            draw[new] += shift_densely(part, part.z)
        return problem.new_fields.mean + draw

    def _simulate(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        """The sum without data, at the training rows and then the new sites.

        Each process is drawn alone, since a few neighbours then screen the rest.
        """
        each, geometry = list(map(alone, _together(problem).processes)), problem.geometry
        if geometry.simulators is None:
            k = max(self.neighbors, _SIMULATED_FROM)
            geometry.simulators = [Simulator.of_process(fields, k) for fields in each]
        pairs = zip(geometry.simulators, each, strict=True)
        return np.sum([x.draw(own, own.processes[0].smoothness, rng) for x, own in pairs], axis=0)


def _solvable(problem: KrigingProblem) -> KrigingProblem:
    nugget = np.maximum(problem.fields.nugget, _JITTER * problem.fields.sd)
    return replace(problem, fields=replace(problem.fields, nugget=nugget))
