import numpy as np
import oracles
import pytest
from scipy import stats

import nsgp
from nsgp.machine.threads import openmp_threads

FULL = [nsgp.ExactKriging(), nsgp.LocalKriging(99), nsgp.JointVecchia(99), nsgp.AdaptiveKriging()]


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


@pytest.mark.parametrize("predictor", [FULL[0], *FULL[2:]], ids=repr)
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


class UnitNoise:
    """Stands for a generator. Its normals are 0, but for those of one node, which are 1."""

    def __init__(self, node):
        self.node = node

    def standard_normal(self, shape):
        out = np.zeros(shape)
        out[self.node] = 1
        return out


def around_a_hole(predictor, nu, nugget):
    rng = np.random.default_rng(5)
    old = rng.uniform(size=(400, 2))
    old = old[np.hypot(*(old - 0.5).T) > 0.3]
    coords = np.vstack([old, rng.uniform(size=(500, 2)), old[:3]])
    sd, ones = 1e-3 * np.exp(2 * coords[:, 0]), np.ones(len(coords))
    fields = nsgp.Fields(0 * ones, sd, nugget * sd, ones[:, None, None] * 0.04 * np.eye(2))
    return problem_for(predictor, coords, np.zeros(len(old)), fields, nu)


@pytest.mark.parametrize(("nu", "nugget"), [(0.5, 1.0), (1.5, 0.1), (2.5, 0.01)])
def test_joint_vecchia_variances_are_those_of_its_draws(nu, nugget):
    predictor = nsgp.JointVecchia(10)
    problem = around_a_hole(predictor, nu, nugget)
    # A draw is linear in the noise, so its responses to unit noise give the variance exactly.
    nodes = range(len(problem.coords) + len(problem.new_coords))
    expected = sum(predictor.sample(problem, UnitNoise(node)) ** 2 for node in nodes)
    np.testing.assert_allclose(predictor.moments(problem, None)[1], expected, rtol=3e-3)


def test_joint_vecchia_moments_depend_on_neither_threads_nor_samples():
    found = []
    for count in (1, 3):
        predictor = nsgp.JointVecchia(samples=count)
        with openmp_threads(count):
            found.append(predictor.moments(around_a_hole(predictor, 0.5, 0.3), None))
    np.testing.assert_array_equal(*found)


def test_joint_vecchia_gives_a_rare_level_the_chance_that_dense_kriging_does():
    rng = np.random.default_rng(1)
    old, new = (dict(zip("xy", rng.uniform(size=(2, n)), strict=True)) for n in (300, 400))
    known = {"sd": 1.0, "nugget": 0.1, "anisotropy": 0.09}
    model = nsgp.Model(old | {"z": np.sin(5 * old["x"])}, "z", ["x", "y"], **known)
    fit, options = model.approximate(20, seed=1), {"target": "process", "draws": 3, "seed": 1}
    dense = fit.predict(new, predictor=nsgp.ExactKriging(), **options)
    joint = fit.predict(new, predictor=nsgp.JointVecchia(), **options)
    chance = joint.exceedance(dense.mean + 4 * dense.sd).mean()
    assert chance == pytest.approx(stats.norm.sf(4), rel=0.2)
