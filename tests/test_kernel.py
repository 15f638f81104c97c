import numpy as np
import oracles
import pytest

import nsgp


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
