"""MCMC with a family targets the true posterior: Jacobians, quadrature and calibration."""

import numpy as np
import oracles
import pytest
import responses
import sbc
import tables
from scipy import special, stats

import nsgp
from nsgp.mcmc import latent
from nsgp.posterior.density import Posterior
from nsgp.posterior.problem import problem_of
from nsgp.spatial.latent_map import LatentGraph, LatentMap
from nsgp.spatial.matern import matern
from nsgp.spatial.neighborhoods import response_neighborhoods
from nsgp.testing.common import random_sites


def augmented(model, integrated):
    """The posterior at some white noise, and a point away from where its maps were shaped."""
    plain = Posterior(problem := problem_of(model), integrated)
    reference = problem.observation.reference(problem, *plain.at(x := plain.layout.initial()))
    rows = problem.observation.augmentation(problem, reference)
    rows.use(np.random.default_rng(0).standard_normal(len(rows.free)) * rows.free)
    return Posterior(problem, integrated, rows), rows, x + 0.15


def jacobian(function, x, step=1e-5):
    return np.array(
        [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(len(x))]
    )


@pytest.mark.parametrize("neighbors", [19, 4])
def test_the_map_has_its_determinant_and_with_every_neighbour_is_exact(neighbors):
    coords, fields = random_sites(20, 2, rng := np.random.default_rng(0))
    centre, potential, precision = *rng.standard_normal((2, 20)), rng.uniform(0, 5, 20)
    mapping = LatentMap(
        LatentGraph(response_neighborhoods(coords, neighbors, "maxmin")),
        fields,
        matern(1.5),
        centre,
        precision,
        potential,
    )
    mean = mapping.shift(np.zeros(20))
    root = np.array([mapping.shift(white) - mean for white in np.eye(20)])
    assert mapping.factor.log_det == pytest.approx(np.linalg.slogdet(root)[1])
    prior = np.linalg.inv(oracles.covariance(coords, fields, 1.5) + np.diag(fields.nugget**2))
    covariance = np.linalg.inv(prior + np.diag(precision))
    expected = covariance @ (potential + prior @ (fields.mean - centre))
    error = max(np.abs(root.T @ root - covariance).max(), np.abs(mean - expected).max())
    assert error < 1e-7 if neighbors == 19 else 1e-3 < error < 0.5


@pytest.mark.parametrize("name", responses.FAMILIES)
@pytest.mark.parametrize("integrated", [None, "mean.coefficients"])
def test_gradients_pass_through_the_maps(name, integrated):
    parts = {"mean": nsgp.Linear("elevation"), "sd": nsgp.Linear("x"), "nugget": nsgp.Linear("y")}
    parts |= {"anisotropy": nsgp.MatrixLog(), "smoothness": nsgp.LogNormal(0, 0.3)}
    posterior, rows, x = augmented(responses.model(name, 40, likelihood="sgv", **parts), integrated)
    found = posterior.relaxed(x, frozenset(posterior.layout.slices)).gradient
    np.testing.assert_allclose(found, jacobian(posterior.log_density, x), 1e-4, 1e-3)
    value, gradient = (density := rows.given(*posterior.at(x)))(rows.white)
    assert value == pytest.approx(posterior.log_density(x) + x @ x / 2)
    expected = jacobian(lambda white: density(white)[0], rows.white)
    np.testing.assert_allclose(gradient, expected, 1e-4, 1e-4)


@pytest.mark.parametrize("name", responses.FAMILIES)
def test_the_density_is_that_of_the_model_times_the_jacobian(name):
    posterior, rows, x = augmented(responses.model(name, 20), None)
    (_, values, fields), white, table = posterior.at(x), rows.white, responses.table(name, 20)
    found, unknown = posterior.log_density(x) + x @ x / 2, rows.latent(values, fields)

    def mapped(free):
        rows.use(white)
        rows.white[rows.free] = free
        return rows.latent(values, fields)

    slopes = jacobian(mapped, white[rows.free])
    expected = np.linalg.slogdet(slopes[:, np.abs(slopes).max(axis=0) > 0])[1]
    coords, y, size = table[["x", "y"]].to_numpy(), table.z.to_numpy(), table["size"].to_numpy()
    if name == "student":
        half, fields.nugget = values["family.df"] / 2, fields.nugget * unknown
        expected += np.sum(
            stats.gamma.logpdf(unknown**-2, half, 0, 1 / half) + np.log(2 / unknown**3)
        )
    elif name == "negative binomial":
        spread = values["family.dispersion"]
        expected += stats.nbinom.logpmf(
            y, 1 / spread, 1 / (1 + spread * size * np.exp(unknown))
        ).sum()
    elif name == "poisson":
        expected += stats.poisson.logpmf(y, size * np.exp(unknown)).sum()
    elif name == "censored":
        assert np.all(np.sign(unknown - y) == table.above.astype(int) - table.below)
    else:
        trials = size if name == "binomial" else 1
        expected += stats.binom.logpmf(y, trials, special.expit(unknown)).sum()
    expected += oracles.exact(coords, y if name == "student" else unknown, fields, 0.5)
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_move_of_the_white_noise_keeps_a_skewed_density():
    rng, free = np.random.default_rng(0), np.array([True, False, True])
    points = np.log(rng.gamma(2, size=(3000, 3))) * free

    def density(white):
        return np.sum((2 * white - np.exp(white))[free]), (2 - np.exp(white)) * free

    moved = np.array([latent.move(density, x, free, 0.9, rng)[0] for x in points])
    assert not moved[:, 1].any() and 0.5 < np.mean(moved[:, 0] != points[:, 0]) < 0.98
    assert stats.kstest(np.exp(moved[:, free]).ravel(), stats.gamma(2).cdf).pvalue > 0.001


# Two rows, with their likelihood in the latent values, which are (point, row).
TINY = {
    "binary": ([1, 0], lambda z: special.expit([1, -1] * z)),
    "binomial": ([6, 0], lambda z: stats.binom.pmf([6, 0], [6, 3], special.expit(z))),
    "poisson": ([0, 9], lambda z: stats.poisson.pmf([0, 9], [6, 3] * np.exp(z))),
    "negative binomial": (
        [0, 9],
        lambda z: stats.nbinom.pmf([0, 9], 2, 2 / (2 + [6, 3] * np.exp(z))),
    ),
    "censored": ([-1, 0.5], lambda z: np.sign([-1, 1] * (z - [-1, 0.5])) + 1),
    "student": ([0, 4], lambda z: stats.t.pdf([0, 4], 3, z, 0.4)),
}


def assert_mean(draws, expected):
    from arviz_stats.base import array_stats

    error = draws.std() / array_stats.ess(draws, method="mean") ** 0.5
    assert abs(draws.mean() - expected) < 4 * error < 0.5 * draws.std()


@pytest.mark.parametrize("name", TINY)
def test_a_tiny_posterior_is_that_of_quadrature(name):
    (y, likelihood), family = TINY[name], responses.FAMILIES[name]
    fixed = {"negative binomial": nsgp.NegativeBinomial("size", 0.5), "student": nsgp.StudentT(3)}
    rows = {"x": [0, 1], "z": y, "size": [6, 3], "below": [1, 0], "above": [0, 1]}
    parts = {
        "mean": nsgp.Constant(nsgp.Normal(0.5, 1)),
        "sd": nsgp.Constant(nsgp.LogNormal(0, 0.5)),
    }
    model = nsgp.Model(
        rows, "z", "x", **parts, nugget=0.4, anisotropy=4, family=fixed.get(name, family)
    )
    draws = 3600 if name == "censored" else 400
    fit = tables.sample(model, draws, warmup=30, chains=1, samplers={"sd": nsgp.Slice()})

    axis, logs = np.linspace(-15, 15, 241), np.linspace(-2.5, 2.5, 41)
    z = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weights, means = [], []
    for sd in np.exp(logs):
        matrix = 1 + sd**2 * np.exp(-0.5 * (1 - np.eye(2))) + 0.16 * (name != "student") * np.eye(2)
        weights.append(stats.multivariate_normal([0.5, 0.5], matrix).pdf(z))
        means.append(0.5 + (z - 0.5) @ np.linalg.solve(matrix, np.ones(2)))
    weights = weights * likelihood(z).prod(axis=1) * stats.norm.pdf(logs, 0, 0.5)[:, None]
    weights /= weights.sum()
    assert_mean(np.log(fit.draws["sd"]), weights.sum(axis=1) @ logs)
    assert_mean(fit.draws["mean"], np.vdot(weights, means))
    for row in (0, 1) if name != "student" else ():
        assert_mean(fit.draws["latent"][..., row], centre := weights.sum(axis=0) @ z[:, row])
        deviation = weights.sum(axis=0) @ np.abs(z[:, row] - centre)
        assert_mean(np.abs(fit.draws["latent"][..., row] - centre), deviation)


def test_walkers_each_have_their_own_latent_values():
    seen = []

    class Still(nsgp.Sampler):
        def walker_count(self, size):
            return 3

        def step(self, target, x, state, rng):
            seen.append(target.log_density(x))
            return x

    fit = tables.sample(responses.model("binomial", 25), 1, warmup=2, chains=1, samplers=Still())
    np.testing.assert_allclose(seen[-3:], fit.stats["lp"][0])
    assert len(np.unique(fit.draws["latent"][0, :, 0])) == 3


def test_repeated_sites_need_no_nugget():
    rows = responses.table("poisson", 20)
    model = tables.model(rows.iloc[np.arange(40) % 20], family=nsgp.Poisson("size"), nugget=0)
    fit = tables.sample(model, chains=1)
    z = fit.draws["latent"][0]
    np.testing.assert_allclose(z[:, :20], z[:, 20:], atol=0.002)
    assert fit.stats["latent_acceptance"].mean() > 0.5 and z.std(axis=0).min() > 0.02


def test_calibration_ranks_are_uniform():
    likelihood, family = sbc.FAMILIES["negative binomial"]
    ranks = sbc.ranks(likelihood, 16, sites=12, warmup=15, draws=7, thin=2, family=family)
    assert sbc.least_p_value(ranks, 7) > 0.001
