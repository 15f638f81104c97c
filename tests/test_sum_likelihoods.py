"""The likelihoods of a sum of processes, against dense formulas."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from scipy import stats

import nsgp
from nsgp.fields import Inputs
from nsgp.machine.threads import openmp_threads

EVERY_KIND = [
    {},
    {"isotropic": True, "within": True, "nu": 1.5},
    {"d": 3, "by": True, "nu": 0.9},
    {"covariates": 3, "within": True, "by": True, "nu": 2.5},
    {"d": 1, "covariates": 9, "nu": np.inf},
]


def process(n, seed, d=2, isotropic=False, nu=0.5, covariates=0, within=False, by=False):
    rng = np.random.default_rng(seed)
    coords = oracles.random_problem(n, d)[0]
    fields = oracles.random_problem(n, d, seed, isotropic)[2]
    columns, caps = rng.normal(size=(n, covariates + within)), np.ones(covariates + within)
    caps[1:covariates] = np.inf
    columns[:, caps == 1] = rng.integers(3, size=(n, int(np.sum(caps == 1))))
    inputs = Inputs(coords, columns, caps, rng.normal(size=n).round() if by else None)
    ranges = rng.uniform(1, 4, covariates)
    return nsgp.ProcessFields(fields.sd, fields.anisotropy, ranges, nu, inputs, isotropic)


def problem(n, kinds=EVERY_KIND):
    _, z, fields = oracles.random_problem(n)
    processes = [process(n, seed, **kind) for seed, kind in enumerate(kinds)]
    return z, nsgp.SumFields.of(fields.mean, fields.nugget, processes)


def bind(likelihood, fields, alike=None):
    alike = np.arange(len(fields.mean)) if alike is None else alike
    return likelihood.bind_sum(nsgp.SumContext(fields, alike, lambda _, f: np.array(f(), float)))


def dense(fields):
    return oracles.sum_covariance(fields) + np.diag(fields.nugget**2)


def direction(fields, rng):
    """A random change of every field, which keeps an isotropic process so."""
    processes = []
    for own in fields.processes:
        turn = 0.01 * rng.normal(size=own.anisotropy.shape)
        turn = (
            turn[:, :1, :1] * np.eye(turn.shape[1]) if own.isotropic else turn + turn.swapaxes(1, 2)
        )
        sd, ranges = rng.normal(size=own.sd.shape), rng.normal(size=own.ranges.shape)
        processes.append(replace(own, sd=sd, anisotropy=turn, ranges=ranges))
    return nsgp.SumFields.of(*rng.normal(size=(2, len(fields.mean))), processes)


def moved(fields, change, step):
    processes = [
        replace(
            a, **{x: getattr(a, x) + step * getattr(b, x) for x in ("sd", "anisotropy", "ranges")}
        )
        for a, b in zip(fields.processes, change.processes, strict=True)
    ]
    mean, nugget = fields.mean + step * change.mean, fields.nugget + step * change.nugget
    return nsgp.SumFields.of(mean, nugget, processes)


def along(vectors, change, rows=slice(None)):
    """The product of a gradient with a change, or of each of some roots at their rows."""
    total = np.sum(vectors.mean * change.mean[rows] + vectors.nugget * change.nugget[rows], axis=-1)
    for own, step in zip(vectors.processes, change.processes, strict=True):
        total = total + np.sum(own.sd * step.sd[rows], axis=-1) + own.ranges @ step.ranges
        total = total + np.sum(own.anisotropy * step.anisotropy[rows], axis=(-3, -2, -1))
    return total


def slope(function, fields, change):
    return (function(moved(fields, change, 1e-6)) - function(moved(fields, change, -1e-6))) / 2e-6


def test_the_covariance_is_the_sum_of_the_processes():
    _, fields = problem(30)
    expected, nowhere = oracles.sum_covariance(fields), np.zeros(30)
    np.testing.assert_allclose(nsgp.covariance(nowhere, fields), expected, atol=1e-11)
    one, other = fields.take(slice(7)), fields.take(slice(7, 30))
    cross = nsgp.covariance(nowhere[:7], one, other_coords=nowhere[7:], other_fields=other)
    np.testing.assert_allclose(cross, expected[:7, 7:], atol=1e-11)


@pytest.mark.parametrize(
    "likelihood", [nsgp.Exact(), nsgp.NNGP(39), nsgp.NNGP(39, inducing=13)], ids=repr
)
@pytest.mark.parametrize("kinds", [EVERY_KIND, EVERY_KIND[::-1], *zip(EVERY_KIND)])
def test_value_gradient_and_precision_are_those_of_the_dense_formula(likelihood, kinds):
    z, fields = problem(40, kinds)
    bound, change = bind(likelihood, fields), direction(fields, np.random.default_rng(1))

    def formula(at):
        return stats.multivariate_normal(at.mean, dense(at)).logpdf(z)

    value, gradient = bound.value_and_grad(z, fields)
    assert value == pytest.approx(formula(fields)) == bound.log_density(z, fields)
    assert along(gradient, change) == pytest.approx(slope(formula, fields, change), rel=1e-5)
    inverse = np.linalg.inv(dense(fields))
    expected = inverse @ (z - fields.mean), inverse.diagonal()
    np.testing.assert_allclose(bound.precision(z, fields), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("likelihood", "n"),
    [(nsgp.NNGP(15), 3000), (nsgp.NNGP(15, inducing=20), 1000), (nsgp.Exact(), 530)],
    ids=repr,
)
@pytest.mark.parametrize("kinds", [EVERY_KIND, [{}, {"covariates": 1}, {"by": True}]])
def test_the_gradient_of_many_rows_is_right_for_any_number_of_threads(likelihood, n, kinds):
    z, fields = problem(n, kinds)
    bound, change = bind(likelihood, fields), direction(fields, np.random.default_rng(1))
    expected, found = slope(lambda at: bound.log_density(z, at), fields, change), []
    for threads in (1, 3):
        with openmp_threads(threads):
            found.append(along(bound.value_and_grad(z, fields)[1], change))
    assert found[0] == found[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "kind", [{"within": True}, {"covariates": 2, "by": True, "isotropic": True}]
)
def test_neighbourhoods_that_share_their_pairs_give_the_same_gradient(kind):
    z, fields = problem(3000, [kind])
    # One range everywhere makes neighbourhoods overlap.
    even = replace(process(3000, 0), anisotropy=np.tile(0.04 * np.eye(2), (3000, 1, 1)))
    bound = bind(nsgp.NNGP(31), nsgp.SumFields.of(fields.mean, fields.nugget, [even]))
    assert bound.plan.pairs is not None
    change = direction(fields, np.random.default_rng(1))
    expected = slope(lambda at: bound.log_density(z, at), fields, change)
    assert along(bound.value_and_grad(z, fields)[1], change) == pytest.approx(expected, rel=1e-5)
    score, _ = bound.precision(z, fields)
    roots = bound.information(z, fields)  # these evaluate each neighbourhood's own pairs
    squares = sum(np.sum(np.sum(x.fields.mean * (z - fields.mean)[x.rows], 1) ** 2) for x in roots)
    assert squares == pytest.approx(score @ (z - fields.mean))


@pytest.mark.parametrize("likelihood", [nsgp.Exact(), nsgp.NNGP(11)], ids=repr)
def test_the_information_has_fishers_as_its_mean(likelihood):
    _, fields = problem(12)
    bound, change = bind(likelihood, fields), direction(fields, np.random.default_rng(1))
    inverse, steps = np.linalg.inv(matrix := dense(fields)), np.array([0.3, -0.2, 0.4, 0.1, 0])

    def with_smoothness(step):
        pairs = zip(moved(fields, change, step).processes, steps, strict=True)
        own = tuple(replace(x, smoothness=x.smoothness + step * more) for x, more in pairs)
        return dense(replace(moved(fields, change, step), processes=own))

    relative = inverse @ (with_smoothness(1e-5) - with_smoothness(-1e-5)) / 2e-5
    expected = np.trace(relative @ relative) / 2 + change.mean @ inverse @ change.mean
    # It is quadratic in z, so these points give its mean exactly.
    lower, found = np.linalg.cholesky(matrix) * np.sqrt(12), []
    for z in fields.mean + np.vstack([lower.T, -lower.T]):
        roots = bound.information(z, fields, smoothness=True)
        products = [along(x.fields, change, x.rows) + x.smoothness @ steps for x in roots]
        found.append(np.sum(np.concatenate(products) ** 2))
    assert np.mean(found) == pytest.approx(expected, rel=1e-4)


def test_the_neighbours_lose_little_of_a_sum_that_no_metric_suits():
    n, rng = 1200, np.random.default_rng(0)
    coords, year, x = rng.random((n, 2)), rng.integers(8, size=(n, 1)), rng.normal(size=n)

    def stationary(sd, reach, columns=np.empty((n, 0)), by=None):  # noqa: B008
        inputs = Inputs(coords, columns, np.ones(columns.shape[1]), by)
        matrices = np.tile(reach**2 * np.eye(2), (n, 1, 1))
        return nsgp.ProcessFields(np.full(n, sd), matrices, np.empty(0), 0.5, inputs, True)

    each = [stationary(1.0, 0.2), stationary(0.7, 0.1, 1.0 * year), stationary(0.5, 0.3, by=x)]
    fields = nsgp.SumFields.of(np.zeros(n), np.full(n, 0.3), each)
    matrix = nsgp.covariance(coords, fields) + 0.09 * np.eye(n)
    exact = -np.linalg.slogdet(2 * np.pi * matrix)[1] / 2
    nearest = bind(nsgp.NNGP(31), nsgp.SumFields.of(fields.mean, fields.nugget, each[:1]))
    # At the mean, a loss of log density is the Kullback-Leibler divergence.
    ours, plain = (
        exact - x.log_density(fields.mean, fields) for x in (bind(nsgp.NNGP(31), fields), nearest)
    )
    assert 0 < ours < 0.005 * n and ours < plain / 3


def test_inducing_values_keep_crossed_processes_from_being_too_sure_of_the_mean():
    n, rng = 1000, np.random.default_rng(0)
    each = []
    for d, reach in [(2, 0.2), (1, 0.05)]:
        inputs = Inputs(rng.random((n, d)), np.empty((n, 0)), np.empty(0), None)
        matrices = np.tile(reach**2 * np.eye(d), (n, 1, 1))
        each.append(nsgp.ProcessFields(np.ones(n), matrices, np.empty(0), 0.5, inputs, True))
    fields, ones = nsgp.SumFields.of(np.zeros(n), np.full(n, 0.3), each), np.ones(n)
    exact, plain, ours = (
        bind(x, fields).precision(ones, fields)[0].sum() ** -0.5
        for x in (nsgp.Exact(), nsgp.NNGP(31), nsgp.NNGP(31, inducing=128))
    )
    assert plain < exact / 2 and ours == pytest.approx(exact, rel=0.1)


def replicated(sites):
    """Each list of `sites` is one replicate's. The rows are shuffled."""
    site = np.concatenate(sites)
    year = np.repeat(np.arange(len(sites)), list(map(len, sites)))
    order = np.random.default_rng(0).permutation(len(site))
    site, year = site[order], year[order]
    fields = problem(site.max() + 1, [{"within": True}, EVERY_KIND[3]])[1].take(site)
    for own in fields.processes:
        own.inputs.columns[:, -1] = year
    return np.random.default_rng(1).normal(size=len(site)), replace(fields, mean=0.1 * year), site


@pytest.mark.parametrize(
    "likelihood", [nsgp.Exact(), nsgp.NNGP(11), nsgp.NNGP(11, inducing=5)], ids=repr
)
@pytest.mark.parametrize(
    "others", [[[3], [20, 21, 22], [5, 5], [5, 5]], [[0, 2, 2, 5, 6, 7, 8, 9]]]
)
def test_replicates_with_gaps_and_other_sites_match_the_dense_formula(likelihood, others):
    whole, gap = np.arange(12), np.arange(1, 12)
    z, fields, site = replicated([whole, gap, whole, whole, gap, whole[:9], *others])
    bound, change = bind(likelihood, fields, site), direction(fields, np.random.default_rng(1))
    first = np.unique(site, return_index=True)[1][np.unique(site, return_inverse=True)[1]]
    change = replace(change.take(first), mean=change.mean)  # the rows of a site move alike

    def formula(at):
        return stats.multivariate_normal(at.mean, dense(at)).logpdf(z)

    value, gradient = bound.value_and_grad(z, fields)
    assert value == pytest.approx(formula(fields))
    assert along(gradient, change) == pytest.approx(slope(formula, fields, change), rel=1e-5)
    inverse = np.linalg.inv(dense(fields))
    expected = inverse @ (z - fields.mean), inverse.diagonal()
    np.testing.assert_allclose(bound.precision(z, fields), expected, atol=1e-8)
    roots = bound.information(z, fields)
    squares = sum(np.sum(np.sum(x.fields.mean * z[x.rows], axis=1) ** 2) for x in roots)
    assert squares == pytest.approx(z @ inverse @ z)
    rng = np.random.default_rng(2)
    draws = np.array([bound.simulate(fields, rng) for _ in range(200)]) - fields.mean
    forms = np.einsum("si,ij,sj->s", draws, inverse, draws)
    assert abs(forms.mean() - len(z)) < 4 * np.sqrt(2 * len(z) / 200)


def test_replicates_with_the_same_sites_share_one_graph():
    _, fields, site = replicated([np.arange(50)] * 20)
    kept = {}
    context = nsgp.SumContext(
        fields, site, lambda key, f: kept.setdefault(key, np.array(f(), float))
    )
    nsgp.NNGP(7).bind_sum(context)
    assert [len(table) for table in kept.values()] == [50]
