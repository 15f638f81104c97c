import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

import nsgp
from nsgp._ext import core
from nsgp.spatial import knots
from nsgp.spatial.matern import matern


def unit_fields(n):
    return nsgp.Fields(np.zeros(n), np.ones(n), np.zeros(n), np.ones((n, 1, 1)))


def correlation(r, nu):
    other = {"other_coords": r, "other_fields": unit_fields(len(r))}
    return nsgp.covariance([0.0], unit_fields(1), nu, **other)[0]


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 0.999, 1, 1.5, 2, 2.5, 3.7, 5, 9.2, np.inf])
def test_matern_is_accurate_at_every_distance(nu):
    r = np.concatenate([[0], np.geomspace(1e-25, 2000, 5000), np.linspace(0.01, 30, 5000)])
    np.testing.assert_allclose(correlation(r, nu), oracles.matern(r, nu), atol=1e-12, rtol=0)


@pytest.mark.parametrize("nu", [30, 120.5])
def test_matern_of_high_order(nu):
    r = np.linspace(0.5, 150, 2000)
    np.testing.assert_allclose(correlation(r, nu), oracles.matern(r, nu), atol=1e-11, rtol=0)
    assert correlation(np.array([1e-9]), nu) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("d", [1, 2, 3, 6])
@pytest.mark.parametrize("isotropic", [False, True])
def test_covariance_matches_the_formula(d, isotropic):
    coords, _, fields = oracles.random_problem(270, d, isotropic=isotropic)
    matrix = nsgp.covariance(coords, fields, 0.8)
    np.testing.assert_allclose(matrix, oracles.covariance(coords, fields, 0.8), atol=1e-12)
    np.testing.assert_array_equal(matrix, matrix.T)


def test_covariance_rejects_bad_fields():
    coords, _, fields = oracles.random_problem(5)
    with pytest.raises(ValueError, match="together"):
        nsgp.covariance(coords, fields, other_coords=coords)
    fields.sd[2] = -1
    with pytest.raises(ValueError, match=r"sd must be positive.*row 2"):
        nsgp.covariance(coords, fields)


def test_knot_basis_matches_the_dense_formula():
    rng = np.random.default_rng(0)
    sites, others, places = (rng.uniform(size=(n, 2)) for n in (37, 37, 6))
    basis, weights, cotangent = knots.knot_basis(places, 5.0), rng.normal(size=6), sites[:, 0] - 0.5

    def dense(coords, scale):
        values, vectors = np.linalg.eigh(oracles.matern(cdist(places, places) / scale, 5.0))
        root = vectors / np.sqrt(values + 1e-8) @ vectors.T
        return oracles.matern(cdist(coords, places) / scale, 5.0) @ root

    for coords, scale in [(sites, 0.1), (others, 0.1), (sites, 0.2), (sites, 0.1)]:
        matrix = dense(coords, scale)
        change = (dense(coords, scale * 1.0001) - dense(coords, scale / 1.0001)) / 2e-4
        np.testing.assert_allclose(basis.matrix(coords, scale), matrix, atol=1e-7)
        np.testing.assert_allclose(basis.apply(coords, scale, weights), matrix @ weights, atol=1e-7)
        weights_bar, range_bar = basis.adjoint(coords, scale, weights, cotangent)
        np.testing.assert_allclose(weights_bar, cotangent @ matrix, atol=1e-7)
        assert range_bar == pytest.approx(cotangent @ change @ weights, rel=1e-3)


@pytest.mark.parametrize("nu", [0.8, 4.5, 5.0, 12.0])
def test_a_knot_product_is_exact_at_any_distance(nu):
    distances = np.append(0, np.geomspace(1e-9, 300, 700))
    coords, knot = 7 * distances[:, None] * [0.6, 0.8], np.zeros((1, 2))
    found = core.knot_product(coords, knot, np.ones(1), 7.0, matern(nu))
    np.testing.assert_allclose(found, oracles.matern(distances, nu), rtol=0, atol=5e-13)
