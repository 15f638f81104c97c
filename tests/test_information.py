"""The likelihoods' Gauss-Newton information, seen along random directions in the fields."""

import tracemalloc
from dataclasses import replace

import numpy as np
import oracles
import pytest

import nsgp
from nsgp.fields import SLOTS
from nsgp.likelihoods.base import has_information
from nsgp.machine.threads import openmp_threads
from nsgp.spatial.neighbors import maxmin
from nsgp.spatial.terms import by_octave, sample_terms

LIKELIHOODS = [nsgp.Exact(), nsgp.NNGP(5), nsgp.SGV(5)]
each_likelihood = pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=repr)
each_vecchia = pytest.mark.parametrize("likelihood", LIKELIHOODS[1:], ids=repr)


def random_directions(fields):
    """Two (slot, change) pairs for each field."""
    rng, directions = np.random.default_rng(1), []
    for slot in SLOTS * 2:
        change = rng.normal(size=getattr(fields, slot).shape)
        if slot == "anisotropy":
            change = 0.02 * (change + change.swapaxes(1, 2))
            if fields.isotropic:
                change = change[:, :1, :1] * np.eye(change.shape[1])
        directions.append((slot, change))
    return directions


def project(blocks, directions):
    """The information along the directions, and last along nu if the blocks have it."""
    total = 0
    for block in blocks:
        columns = [
            (getattr(block.fields, slot) * change[block.rows]).reshape(len(block.rows), -1).sum(1)
            for slot, change in directions
        ]
        roots = np.array(columns + [block.smoothness] * (block.smoothness is not None))
        total = total + roots @ roots.T
    return total


def slopes(function, fields, directions, nu=None):
    """Central differences of function(fields, change in nu)."""

    def moved(slot, change):
        return function(replace(fields, **{slot: getattr(fields, slot) + change}), 0)

    h = 1e-5
    pairs = [(moved(slot, h * change), moved(slot, -h * change)) for slot, change in directions]
    if nu is not None:
        pairs.append((function(fields, h * nu) / nu, function(fields, -h * nu) / nu))
    return np.array([(up - down) / (2 * h) for up, down in pairs])


def reference(coords, z, fields, nu, k, directions, order, smoothness=False):
    sets = [order[np.array(near, dtype=int)] for near in oracles.earlier(coords[order], k)]

    def moments(fields, shift):
        matrix = oracles.covariance(coords, fields, nu + shift) + np.diag(fields.nugget**2)
        terms = []
        for i, near in zip(order, sets, strict=True):
            weights = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, i])
            mean = fields.mean[i] + weights @ (z - fields.mean)[near]
            terms.append([matrix[i, i] - weights @ matrix[near, i], mean])
        return np.transpose(terms)

    variance = moments(fields, 0)[0]
    dv, dm = slopes(moments, fields, directions, nu if smoothness else None).swapaxes(0, 1)
    return dv / variance**2 @ dv.T / 2 + dm / variance @ dm.T


def assert_near(found, expected, tolerance):
    """Each entry is judged against the diagonal entries of its row and column."""
    scale = np.sqrt(expected.diagonal()) + 1e-3
    assert found.shape == expected.shape
    assert np.abs((found - expected) / np.outer(scale, scale)).max() < tolerance


def compare(likelihood, coords, z, fields, nu, smoothness=False):
    directions, n = random_directions(fields), len(z)
    order = np.arange(n) if getattr(likelihood, "ordering", "") == "given" else maxmin(coords)
    k = getattr(likelihood, "neighbors", n)
    blocks = likelihood.bind(coords, nu).information(z, fields, smoothness=smoothness)
    expected = reference(coords, z, fields, nu, k, directions, order, smoothness)
    assert_near(project(blocks, directions), expected, 1e-4 if smoothness else 1e-6)


@each_likelihood
@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("isotropic", [False, True])
def test_matches_differences_of_each_term(likelihood, d, isotropic):
    compare(likelihood, *oracles.random_problem(27, d, isotropic=isotropic), 1.5)


@each_likelihood
@pytest.mark.parametrize("nu", [0.5, 0.8, 2.5, np.inf])
def test_every_form_of_the_correlation(likelihood, nu):
    compare(likelihood, *oracles.random_problem(19), nu)


@each_likelihood
@pytest.mark.parametrize("nu", [0.5, 1.7])
def test_smoothness(likelihood, nu):
    compare(likelihood, *oracles.random_problem(19), nu, smoothness=True)


def test_smoothness_at_its_limits():
    coords, z, fields = oracles.random_problem(9)
    (block,) = nsgp.NNGP().bind(coords, 500).information(z, fields, smoothness=True)
    assert np.isfinite(block.smoothness).all()
    assert block.smoothness.any()
    with pytest.raises(ValueError, match="infinite smoothness"):
        next(nsgp.NNGP().bind(coords, np.inf).information(z, fields, smoothness=True))


@each_likelihood
@pytest.mark.parametrize("n", [1, 2, 3])
def test_very_few_sites(likelihood, n):
    compare(likelihood, *oracles.random_problem(n), 0.5, smoothness=True)


@pytest.mark.parametrize("kind", [nsgp.NNGP, nsgp.SGV])
def test_given_ordering(kind):
    compare(kind(4, "given"), *oracles.random_problem(21), 0.5)


@each_likelihood
def test_repeated_sites(likelihood):
    coords, z, fields = oracles.random_problem(24)
    coords[16:] = coords[[0, 0, 0, 1, 1, 2, 3, 4]]
    compare(likelihood, coords, z, fields, 0.5)


@each_likelihood
def test_no_nugget(likelihood):
    coords, z, fields = oracles.random_problem(24)
    compare(likelihood, coords, z, replace(fields, nugget=np.zeros(24)), 0.5)


def test_sets_that_span_chunks_and_blocks():
    # With exponential covariance on a line and no nugget, one neighbour is as good as all.
    n, rng = 600, np.random.default_rng(0)
    coords, z = np.cumsum(rng.uniform(0.5, 1.5, n)), rng.normal(size=n)
    fields = nsgp.Fields(np.zeros(n), rng.uniform(1, 2, n), np.zeros(n), np.full((n, 1, 1), 4.0))
    directions = [pair for pair in random_directions(fields) if pair[0] in ("mean", "sd")]
    few, many = (list(nsgp.NNGP(k, "given").bind(coords).information(z, fields)) for k in (1, 120))
    assert len(many) > len(few)
    assert_near(project(many, directions), project(few, directions), 1e-9)


@pytest.mark.parametrize("kind", [nsgp.NNGP, nsgp.SGV])
@pytest.mark.parametrize(("n", "k"), [(12, 50), (200, 199)])
def test_full_conditioning_is_exact(kind, n, k):
    coords, z, fields = oracles.random_problem(n)
    found, expected = (
        project(
            likelihood.bind(coords, 1.5).information(z, fields, smoothness=True),
            random_directions(fields),
        )
        for likelihood in (kind(k), nsgp.Exact())
    )
    assert_near(found, expected, 1e-7)


def test_exact_beyond_the_cache_matches_the_mean_and_sd_of_the_dense_formula():
    coords, _, fields = oracles.random_problem(530, isotropic=True)
    directions = random_directions(fields)
    order = maxmin(coords)
    # At z = mean only the variances respond to the covariance: they are its squared pivots.
    expected = project(nsgp.Exact().bind(coords).information(fields.mean, fields), directions)

    def matrix(fields):
        return nsgp.covariance(coords, fields) + np.diag(fields.nugget**2)

    def log_variances(fields, _):
        return 2 * np.log(np.linalg.cholesky(matrix(fields)[np.ix_(order, order)]).diagonal())

    dv, dm = (slopes(f, fields, directions) for f in (log_variances, lambda f, _: f.mean))
    assert_near(expected, dv @ dv.T / 2 + dm @ np.linalg.solve(matrix(fields), dm.T), 1e-6)


def test_mean_over_the_data_is_the_fisher_information():
    n, nu = 14, 1.5
    coords, _, fields = oracles.random_problem(n)
    directions, bound = random_directions(fields), nsgp.Exact().bind(coords, nu)

    def matrix(fields, shift):
        return oracles.covariance(coords, fields, nu + shift) + np.diag(fields.nugget**2)

    precision = np.linalg.inv(matrix(fields, 0))
    products = precision @ slopes(matrix, fields, directions, nu)
    dm = slopes(lambda fields, _: fields.mean, fields, directions, nu)
    expected = np.einsum("aij,bji->ab", products, products) / 2 + dm @ precision @ dm.T
    # The information is quadratic in z, so data with exactly the right two moments give its mean.
    spread = np.sqrt(n) * np.linalg.cholesky(matrix(fields, 0)).T
    found = [
        project(bound.information(z, fields, smoothness=True), directions)
        for z in fields.mean + np.vstack([spread, -spread])
    ]
    assert_near(np.mean(found, axis=0), expected, 1e-4)


@each_likelihood
def test_order_of_the_rows_is_irrelevant(likelihood):
    coords, z, fields = oracles.random_problem(40)
    directions, rows = random_directions(fields), np.random.default_rng(0).permutation(40)
    shuffled = likelihood.bind(coords[rows]).information(z[rows], fields.take(rows))
    assert_near(
        project(shuffled, [(slot, change[rows]) for slot, change in directions]),
        project(likelihood.bind(coords).information(z, fields), directions),
        1e-12,
    )


@each_likelihood
@pytest.mark.parametrize("isotropic", [False, True])
def test_layout_of_the_blocks(likelihood, isotropic):
    coords, z, fields = oracles.random_problem(200, 3, isotropic=isotropic)
    bound = likelihood.bind(coords)
    blocks = list(bound.information(z, fields))
    assert has_information(bound)
    assert sum(len(block.rows) for block in blocks) == 400
    for rows, roots, smoothness in blocks:
        assert smoothness is None
        assert 0 <= rows.min() <= rows.max() < 200
        assert roots.mean.shape == roots.sd.shape == roots.nugget.shape == rows.shape
        assert roots.anisotropy.shape == (*rows.shape, 3, 3)
        assert roots.isotropic == isotropic
        matrices = roots.anisotropy
        expected = matrices[..., :1, :1] * np.eye(3) if isotropic else matrices.swapaxes(2, 3)
        np.testing.assert_array_equal(matrices, expected)


@each_vecchia
def test_blocks_are_compact_and_lazy(likelihood):
    coords, z, fields = oracles.random_problem(60_000)
    bound, touched = likelihood.bind(coords), []
    tracemalloc.start()
    for block in bound.information(z, fields):
        touched.append(len(np.unique(block.rows)) / (len(block.rows) / 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6
    assert np.median(touched) < 1.5


@each_vecchia
def test_sample_of_terms_is_near_the_whole(likelihood):
    n = 20_000
    coords, _, _ = oracles.random_problem(n)
    x, y = coords.T
    fields = nsgp.Fields(x, 1 + y, 0.2 + 0.1 * x, np.tile(0.01 * np.eye(2), (n, 1, 1)))
    bound = likelihood.bind(coords, 1.0)
    z = bound.simulate(fields, np.random.default_rng(0))
    directions = [
        (slot, change[:, None, None] * np.diag([0.01, 0]) if slot == "anisotropy" else change)
        for slot in SLOTS
        for change in (np.ones(n), np.exp(-20 * (x**2 + y**2)))
    ]
    whole, sampled, again, plenty = (
        list(bound.information(z, fields, terms=terms, smoothness=True))
        for terms in (None, 4000, 4000, n)
    )
    assert sum(len(block.rows) for block in sampled) == 2 * 4000
    assert_near(project(sampled, directions), project(whole, directions), 0.2)
    np.testing.assert_array_equal(project(sampled, directions), project(again, directions))
    np.testing.assert_array_equal(project(plenty, directions), project(whole, directions))


@pytest.mark.parametrize(("n", "budget"), [(2, 1), (1000, 1), (1000, 999), (70_000, 8000)])
def test_sample_keeps_the_early_terms_and_stands_for_all(n, budget):
    ranks = np.random.default_rng(0).permutation(n)
    places, weights = sample_terms(by_octave(ranks), budget)
    assert (np.diff(places) > 0).all()
    assert weights.sum() == n
    assert 0.95 * budget <= len(places) <= budget + np.log2(n) + 1
    np.testing.assert_array_equal(weights[ranks[places] < budget // 4], np.ones(budget // 4))


def test_exact_ignores_terms():
    coords, z, fields = oracles.random_problem(20)
    (block,) = nsgp.Exact().bind(coords).information(z, fields, terms=3)
    np.testing.assert_array_equal(block.rows, np.tile(np.arange(20), (40, 1)))


@each_likelihood
def test_thread_count_changes_no_bit(likelihood):
    coords, z, fields = oracles.random_problem(701)
    bound, results = likelihood.bind(coords, 2.0), []
    for threads in (1, 2, 5):
        with openmp_threads(threads):
            blocks = list(bound.information(z, fields, smoothness=True))
        results.append(project(blocks, random_directions(fields)))
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@each_likelihood
@pytest.mark.parametrize("copy", [1, 11])
def test_singular_term_is_an_error(likelihood, copy):
    coords, z, fields = oracles.random_problem(12)
    rows = np.arange(12)
    rows[copy] = 0
    fields = replace(fields.take(rows), nugget=np.zeros(12))
    with pytest.raises(ValueError, match="singular"):
        list(likelihood.bind(coords[rows]).information(z, fields))


@each_likelihood
def test_bad_input_is_named(likelihood):
    coords, z, fields = oracles.random_problem(12)
    bound, fifth = likelihood.bind(coords), np.arange(12) == 5
    for message, data, values, terms in [
        ("z must be finite; see row 5", np.where(fifth, np.nan, z), fields, None),
        ("sd must be positive.*row 5", z, replace(fields, sd=np.where(fifth, -1.0, 1.0)), None),
        ("singular", z, replace(fields, nugget=np.where(fifth, 1e200, 1.0)), None),
        ("z must have shape", z[1:], fields, None),
        ("terms must be a whole number", z, fields, 0),
    ]:
        with pytest.raises(ValueError, match=message), np.errstate(over="ignore"):
            list(bound.information(data, values, terms=terms))


def test_hook_is_optional_and_not_inherited_past_a_new_density():
    class Plain(nsgp.BoundLikelihood):
        def log_density(self, z, fields):
            return 0.0

    coords, z, fields = oracles.random_problem(5)

    class Tempered(type(nsgp.Exact().bind(coords))):
        def log_density(self, z, fields):
            return super().log_density(z, fields) / 2

    assert not has_information(Plain())
    assert not has_information(Tempered(coords, 0.5))
    with pytest.raises(NotImplementedError, match="Plain has no information"):
        Plain().information(z, fields)
