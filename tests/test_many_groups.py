"""Groups too large for a dense factor: the iterative solves against the dense ones."""

import networks
import numpy as np
import pandas as pd
import pytest
import tables
from scipy import linalg, sparse

import nsgp
from nsgp.laplace.iterative import IterativeConditional, matrix_functions
from nsgp.laplace.quadratic import conditional_of
from nsgp.posterior.density import Posterior
from nsgp.posterior.information import information
from nsgp.posterior.information_matrix import Gram, Information

MANY, FEW = 400, 3


def test_functions_of_a_matrix():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(60, 60))
    matrix, columns = np.eye(60) + root @ root.T / 20, rng.normal(size=(60, 3)) * [1, 0, 1e6]
    found = matrix_functions(lambda x: matrix @ x, columns, np.reciprocal, np.log)
    for each, exact in zip(found, (np.linalg.inv(matrix), linalg.logm(matrix)), strict=True):
        assert np.all(np.abs(each - exact @ columns) <= 2e-3 * np.abs(columns).max(axis=0))


@pytest.fixture(scope="module", params=[0.004, 0.03], ids=["explicit", "by its root"])
def pair(request):
    """The other columns are nearly sums of the many, as an intercept is."""
    rng = np.random.default_rng(0)
    root = sparse.random_array((3000, MANY), density=request.param, rng=rng, format="csr")
    others = root @ rng.normal(size=(MANY, FEW)) + 0.1 * rng.normal(size=(3000, FEW))
    matrix = Information(others.T @ others, root.T @ others, Gram(root))
    spreads, slope = rng.uniform(0.5, 2, MANY + FEW), rng.normal(0, 3, MANY + FEW)
    return [conditional_of(x, spreads, slope) for x in (matrix, Information(matrix.toarray()))]


def test_the_iterative_normal_is_the_dense_one(pair):
    (found, dense), vector = pair, np.random.default_rng(1).normal(size=MANY + FEW)
    assert isinstance(found, IterativeConditional)
    covariance, root = dense.solve(np.eye(MANY + FEW)), found.deviation(np.eye(MANY + FEW)).T
    np.testing.assert_allclose(root @ root.T, covariance, atol=3e-3 * covariance.max())
    np.testing.assert_allclose(found.marginal_factor(FEW), dense.marginal_factor(FEW), atol=0.02)
    assert np.linalg.norm(dense.whiten(found.mean)) < 0.1
    np.testing.assert_allclose(found.solve(vector), covariance @ vector, atol=0.01)
    np.testing.assert_allclose(found.pull_back(vector), vector @ root, atol=0.01)


def test_its_traces_are_within_the_error_of_their_probes(pair):
    (found, dense), own = pair, np.arange(MANY)
    # With signs, a trace's variance is twice the sum of the squared entries off the diagonal.
    covariance = dense.solve(np.eye(MANY + FEW))[:MANY, :MANY]
    logs = linalg.logm(np.linalg.inv(covariance))
    errors = [np.linalg.norm(x - np.diag(x.diagonal())) / 2**0.5 for x in (covariance, logs)]
    assert abs(found.total_variance(own) - dense.total_variance(own)) < 4 * errors[0]
    assert abs(found.log_evidence - dense.log_evidence) < 2 * errors[1]


def grouped(n=1200, count=150):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["x", "y"])
    level = rng.integers(count, size=n)
    table = table.assign(g=level, u=rng.normal(size=count)[level], h=level % 5)
    z = np.sin(6 * table.x) + 0.7 * rng.normal(size=count)[level] + 0.5 * table.u
    return table.assign(z=z + 0.4 * rng.normal(size=n))


def test_the_information_is_the_same_with_a_sparse_block():
    fields = {"mean": nsgp.Additive("u + (1 | g)"), "sd": nsgp.Multiscale("u", [5])}
    posterior = Posterior(tables.model(grouped(500, 40), **fields)._problem, None)
    x, order = np.full(posterior.size, 0.1), np.random.default_rng(0).permutation(posterior.size)
    found = information(posterior, x, order, many=25).toarray()
    np.testing.assert_allclose(
        found, information(posterior, x).dense[np.ix_(order, order)], 1e-9, 1e-7
    )


@pytest.mark.parametrize(
    "others", [{}, {"sd": nsgp.KnotGP(4), "nugget": nsgp.Groups("h")}], ids=["alone", "mixed"]
)
def test_a_fit_by_iteration_is_that_by_factors(others, monkeypatch):
    model = tables.model(grouped(), mean=nsgp.Additive("u + (1 | g)"), likelihood="nngp", **others)
    dense = tables.laplace(model, 400).summary()
    monkeypatch.setattr("nsgp.laplace.scales._MOST_DENSE", 100)
    found = tables.laplace(model, 400).summary()
    own = dense.index.str.startswith("mean")
    assert np.abs((found["mean"] - dense["mean"]) / dense.sd)[own].max() < 0.5
    assert np.abs(np.log(found.sd / dense.sd))[own].max() < 0.3


def test_stations_are_such_groups(monkeypatch):
    table = networks.readings(60, 8, offsets=0.5)
    expected = tables.laplace(networks.auto(table), 200).predict(table[::7])
    monkeypatch.setattr("nsgp.laplace.scales._MOST_DENSE", 50)
    found = tables.laplace(networks.auto(table), 200).predict(table[::7])
    assert np.std((found.mean - expected.mean) / expected.sd) < 0.1


def test_mcmc_makes_them_dense_or_says_that_it_cannot(monkeypatch):
    monkeypatch.setattr("nsgp.laplace.scales._MOST_DENSE", 10)
    model = tables.model(grouped(100, 20), mean=nsgp.Groups("g"))
    assert np.ptp(tables.sample(model, 5, warmup=5, chains=1).draws["mean.sd"]) > 0
    many = Information(np.eye(1), np.zeros((10**6, 1)), Gram(sparse.eye_array(10**6, format="csr")))
    with pytest.raises(nsgp.TooLargeError, match=r"approximate\(\)"):
        many.toarray()


@pytest.mark.parametrize(
    ("size", "together", "effect", "nugget"),
    [(2, False, 1, 0.3), (2, False, 2, 0.1), (3, False, 1, 0.3), (4, True, 0.5, 0.3)],
)
def test_the_variances_beside_many_small_groups_are_near_their_best(size, together, effect, nugget):
    """They can pass for the nugget or, if a group's rows lie `together`, for the process."""
    rng, level = np.random.default_rng(0), np.arange(600) // size
    sites = rng.random((600, 2))[level if together else slice(None)]
    distances = np.linalg.norm(sites[:, None] - sites, axis=2)

    def normal(effect, sd, nugget, squared_range):
        process = sd**2 * np.exp(-distances / squared_range**0.5)
        groups = effect**2 * np.equal.outer(level, level)
        return np.linalg.cholesky(groups + process + nugget**2 * np.eye(600))

    def log_likelihood(root):
        return -np.log(root.diagonal()).sum() - np.square(np.linalg.solve(root, z)).sum() / 2

    z = (truth := normal(effect, 0.5, nugget, 0.04)) @ rng.normal(size=600)
    table = {"x": sites[:, 0], "y": sites[:, 1], "g": level, "z": z}
    draws = tables.laplace(tables.model(table, mean=nsgp.Additive("(1 | g)")), 200).draws
    names = "mean.(1 | g).sd", "sd", "nugget", "anisotropy.squared_range"
    found = normal(*(np.median(draws[name]) for name in names))
    # The best fit is about 2 above the truth, and a draw from the posterior about level with it.
    assert log_likelihood(found) > log_likelihood(truth) - 4
