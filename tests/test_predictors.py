import numpy as np
import oracles
import pytest

import nsgp

FULL = [nsgp.ExactKriging(), nsgp.LocalKriging(99), nsgp.JointVecchia(99)]


def problem_for(predictor, coords, z, fields, nu):
    old, new = slice(len(z)), slice(len(z), None)
    geometry = predictor.prepare(coords[old], coords[new], True)
    return nsgp.KrigingProblem(
        coords[old], z, fields.take(old), coords[new], fields.take(new), nu, geometry
    )


def with_repeats(n, m, d=2):
    """New sites that include a training site and a repeat; two training rows coincide too."""
    coords, z, fields = oracles.random_problem(n + m, d)
    source = np.arange(n + m)
    source[[1, n, n + 2]] = [0, 3, n + 1]
    return coords[source], z[:n], fields.take(source)


@pytest.mark.parametrize("predictor", FULL, ids=repr)
@pytest.mark.parametrize("nu", [0.5, 2.0])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_full_conditioning_is_dense_kriging(predictor, nu, d):
    coords, z, fields = with_repeats(23, 11, d)
    mean, variance = predictor.moments(problem_for(predictor, coords, z, fields, nu), None)
    expected, covariance = oracles.kriging(coords, z, fields, nu)
    np.testing.assert_allclose(mean, expected, atol=1e-8)
    np.testing.assert_allclose(variance, covariance.diagonal(), atol=1e-8)


@pytest.mark.parametrize("predictor", [FULL[0], FULL[2]], ids=repr)
def test_joint_draws_have_the_kriging_covariance(predictor):
    coords, z, fields = with_repeats(20, 6)
    problem, rng = problem_for(predictor, coords, z, fields, 1.5), np.random.default_rng(0)
    draws = np.array([predictor.sample(problem, rng) for _ in range(3000)])
    mean, covariance = oracles.kriging(coords, z, fields, 1.5)
    variance = covariance.diagonal()
    assert np.all(abs(draws.mean(axis=0) - mean) < 4 * np.sqrt(variance / len(draws)))
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / len(draws))
    assert np.all(abs(np.cov(draws.T) - covariance) < 4 * error)
    np.testing.assert_allclose(draws[:, 1], draws[:, 2], atol=1e-6)


def test_local_kriging_uses_the_nearest_observations():
    coords, z, fields = oracles.random_problem(400)
    predictor = nsgp.LocalKriging(9)
    mean, variance = predictor.moments(problem_for(predictor, coords, z[:100], fields, 0.5), None)
    for i in range(0, 300, 17):
        near = np.argsort(np.linalg.norm(coords[:100] - coords[100 + i], axis=1))[:9]
        rows = np.append(near, 100 + i)
        expected, covariance = oracles.kriging(coords[rows], z[near], fields.take(rows), 0.5)
        assert (mean[i], variance[i]) == pytest.approx((expected[0], covariance[0, 0]))


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_joint_vecchia_approaches_dense_kriging_on_a_larger_problem(nu):
    rng = np.random.default_rng(3)
    coords, ones = rng.uniform(size=(900, 2)), np.ones(900)
    fields = nsgp.Fields(0 * ones, ones, 0.3 * ones, np.tile(0.01 * np.eye(2), (900, 1, 1)))
    root = np.linalg.cholesky(oracles.covariance(coords, fields, nu) + 0.09 * np.eye(900))
    z = (root @ rng.normal(size=900))[:400]
    expected, covariance = oracles.kriging(coords, z, fields, nu)
    errors = []
    for k in (8, 20, 50):
        predictor = nsgp.JointVecchia(k, samples=2000)
        mean, variance = predictor.moments(problem_for(predictor, coords, z, fields, nu), rng)
        errors.append(np.mean((mean - expected) ** 2 / covariance.diagonal()))
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 0.03
    assert np.mean(variance / covariance.diagonal()) == pytest.approx(1, abs=0.05)
