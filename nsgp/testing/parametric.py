"""Conformance of what a `ParametricLikelihood` adds to a likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array
from nsgp.data.sites import take
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood, Likelihood
from nsgp.likelihoods.parametric import ParametricLikelihood, has_taper
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.predictors.base import KrigingProblem, Predictor
from nsgp.processes.base import Values
from nsgp.spatial.kernel import covariance
from nsgp.testing.common import problem_with, random_values, require, require_close
from nsgp.testing.structures import check_structures

_PAIRS = 12  # of sites, from the most tapered to the least


class _AtValues(Likelihood):
    """An ordinary likelihood: a model's own, with its unknowns held."""

    def __init__(self, problem: Problem, values: Values) -> None:
        assert isinstance(problem.likelihood, ParametricLikelihood)
        self.likelihood, self.values = problem.likelihood, problem.own.values(values)

    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> BoundLikelihood:
        return self.likelihood.bind(coords, smoothness, self.values)

    def predictor(self, sites: int, joint: bool) -> Predictor:
        return self.likelihood.predictor(sites, joint)


def check_unknowns(
    likelihoods: Sequence[Any], coords: Array, z: Array, fields: Fields, nu: float, columns: Values
) -> list[Likelihood]:
    """Check the first of some copies, and return them all at the same random values."""
    names = [f"x{axis}" for axis in range(coords.shape[1])]
    table = pd.DataFrame(coords, columns=names).assign(**columns).assign(z=z)
    problems = [problem_with(each, "likelihood", table, "z", names, nu) for each in likelihoods]
    problem, rng = problems[0], np.random.default_rng(0)
    values = random_values(problem.layout, rng)
    held = _AtValues(problem, values)
    require(isinstance(problem.bound, BoundLikelihood), "bind must return a BoundLikelihood")
    if (other := problem.bound.with_values(held.values)) is not None:
        expected = held.bind(coords, nu).log_density(z, fields)
        require_close(other.log_density(z, fields), expected, "with_values differs from bind")
    for root in (problem.roots[slot] for slot in problem.own.slots):
        field = Evaluator({}, problem.data.sites).field(root, values)
        rows = rng.permutation(len(z))[:5]
        require(np.isfinite(field).all(), f"its {root.name} is not finite")
        found = Evaluator({}, take(problem.data.sites, rows)).field(root, values)
        require_close(found, field[rows], f"a site's {root.name} depends on the other sites")
    if has_taper(held.likelihood):
        _check_taper(held, coords, z, fields, nu)
    check_structures(problem)
    return [_AtValues(each, values) for each in problems]


def _check_taper(held: _AtValues, coords: Array, z: Array, fields: Fields, nu: float) -> None:
    """At two sites, where even an approximation is exact."""
    from scipy import stats

    taper, n = held.likelihood.taper(held.values, coords, coords), len(z)
    require(np.shape(taper) == (n, n), f"taper must have shape (n, m), not {np.shape(taper)}")
    require_close(taper, taper.T, "the taper is not symmetric")
    require_close(taper.diagonal(), np.ones(n), "the taper must be 1 at a site itself")
    require(np.linalg.eigvalsh(taper)[0] > -1e-8, "the taper is not positive semidefinite")
    part = held.likelihood.taper(held.values, coords[:3], coords[2:])
    require_close(part, taper[:3, 2:], "a pair's taper depends on the other sites")
    matrix = covariance(coords, fields, nu) * taper + np.diag(fields.nugget**2)
    pairs, predictor = np.transpose(np.triu_indices(n, 1)), held.predictor(n, False)
    require(predictor.tapered, "its predictor must apply the taper, and set tapered = True")
    order = np.unique(taper[tuple(pairs.T)], return_index=True)[1]
    for pair in pairs[order[np.unique(np.linspace(0, len(order) - 1, _PAIRS).astype(int))]]:
        block, (i, j), old, new = matrix[np.ix_(pair, pair)], pair, pair[:1], pair[1:]
        expected = stats.multivariate_normal(fields.mean[pair], block).logpdf(z[pair])
        found = held.bind(coords[pair], nu).log_density(z[pair], fields.take(pair))
        require_close(found, expected, "log_density and taper disagree", 1e-6)
        data = coords[old], z[old], fields.take(old), coords[new], fields.take(new), nu
        geometry = predictor.prepare(coords[old], coords[new], False)
        problem, weight = KrigingProblem(*data, geometry, held.values), block[0, 1] / block[0, 0]
        mean = fields.mean[j] + weight * (z[i] - fields.mean[i])
        moments = np.ravel(predictor.moments(problem, np.random.default_rng(0)))
        expected = [mean, fields.sd[j] ** 2 - weight * block[0, 1]]
        require_close(moments, expected, "its predictor ignores the taper", 1e-6)
