"""Tails, quantiles and scores of mixtures whose components differ widely, against closed forms."""

import numpy as np
import pytest
import tables
from scipy import special, stats

import nsgp
from nsgp.laws.normal import Normals

LEVELS = np.array([1e-12, 0.025, 0.5, 0.7, 1 - 1e-12])


def components(kind, draws, sites=12):
    """Means and SDs, (site, draw)."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, sites, draws))
    stuck = np.sort(rng.integers(6, size=draws) ** 2 % draws)
    return {
        "alike": (280 + 0.1 * a, np.exp(0.05 * b)),
        "scales": (a * np.exp(b), np.exp(3 * b)),
        "narrow": (a / rng.uniform(size=a.shape), 0.01 * np.exp(b)),
        "two modes": (50.0 * (a > 1), np.exp(b)),
        "stuck chain": (a.take(stuck, axis=1), 0.05 * np.exp(b.take(stuck, axis=1))),
        "one wild": (a, np.where(np.arange(draws) == 1, 1e6, np.exp(b))),
        "some atoms": (a.round(), 1.0 * (b > 0.5)),
        "all atoms": (a, 0 * b),
    }[kind]


SMOOTH = ["alike", "scales", "narrow", "two modes", "stuck chain", "one wild"]


def folded_mean(mean, sd):
    t = mean / np.maximum(sd, 1e-100)
    return mean * special.erf(t / 2**0.5) + sd * (2 / np.pi) ** 0.5 * np.exp(-t * t / 2)


def crps_of_all_pairs(mean, sd, y):
    apart = folded_mean(mean[:, None] - mean, np.hypot(sd[:, None], sd))
    return folded_mean(y - mean, sd).mean() - apart.mean() / 2


@pytest.mark.parametrize("kind", [*SMOOTH, "some atoms", "all atoms"])
@pytest.mark.parametrize(("draws", "tolerance"), [(1, 1e-9), (20, 1e-8), (40, 2e-3), (300, 2e-3)])
def test_crps_is_that_of_all_pairs(kind, draws, tolerance):
    mean, sd = components(kind, draws)
    y = np.median(mean, axis=1) + np.resize([0, 0, 0.5, -4], len(mean))
    expected = list(map(crps_of_all_pairs, mean, sd, y))
    crps = Normals(mean, sd**2).crps(y)
    np.testing.assert_allclose(crps, expected, rtol=tolerance, atol=1e-12)


@pytest.mark.parametrize("kind", SMOOTH)
def test_quantiles_and_density_hold_in_far_tails(kind):
    mean, sd = components(kind, 100)
    parts, y = stats.norm(mean, sd), mean[:, 0] + 60 * sd[:, 0]
    law = Normals(mean, sd**2)
    log_density, quantiles = law.log_density(y), law.quantile(LEVELS)
    expected = special.logsumexp(parts.logpdf(y[:, None]), axis=1, b=1 / 100)
    np.testing.assert_allclose(log_density, expected)
    for level, found in zip(LEVELS, quantiles, strict=True):
        tail = (parts.cdf if level < 0.5 else parts.sf)(found[:, None]).mean(axis=1)
        np.testing.assert_allclose(tail, min(level, 1 - level), rtol=1e-7)


def test_a_quantile_may_fall_on_an_atom():
    mean, variance = np.array([[0.0, 1, 1, 5]]), np.array([[1.0, 0, 0, 0]])
    found = Normals(mean, variance).quantile(np.array([0.125, 0.3, 0.7, 0.8]))
    np.testing.assert_allclose(found[:, 0], [0, 1, 1, 5], atol=1e-12)


def test_what_is_not_finite_stays_at_its_site():
    mean, sd = components("alike", 50, sites=4)
    mean[0, 7] = np.nan
    law, y = Normals(mean, sd**2), np.array([280, np.nan, np.inf, 280])
    found = np.vstack([law.crps(y), law.log_density(y), law.quantile(LEVELS)])
    np.testing.assert_array_equal(found[0, :3], [np.nan, np.nan, np.inf])
    assert np.isnan(found[:, 0]).all()
    assert np.isfinite(found[2:, 1:]).all()
    assert np.isfinite(found[:, 3]).all()


@pytest.fixture(scope="module")
def fit():
    return tables.laplace(tables.model(), 50)


def test_exceedance_keeps_a_far_tail(fit):
    p = fit.predict(tables.stations(5, seed=3), predictor=nsgp.ExactKriging(), draws=1)
    np.testing.assert_allclose(p.exceedance(p.mean + 20 * p.sd), stats.norm.sf(20))
    np.testing.assert_allclose(p.cdf(p.mean - 20 * p.sd), stats.norm.sf(20))


def test_joint_summaries_are_those_of_the_draws(fit):
    new = tables.stations(9, seed=3)
    p, y = fit.predict(new, joint=True, draws=50, seed=1), new.z.to_numpy()
    expected = abs(p.draws - y).mean(0) - abs(p.draws[:, None] - p.draws).mean((0, 1)) / 2
    np.testing.assert_allclose(p.scores(y).crps, expected, rtol=1e-12)
    tenth = np.sort(p.draws, axis=0)[9]
    np.testing.assert_allclose(p.cdf(tenth), 10 / 50)
    np.testing.assert_allclose(p.exceedance(tenth), 40 / 50)
