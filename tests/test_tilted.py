"""Each family's density against SciPy's, and its tilted moments against a fine grid."""

import numpy as np
import pytest
from scipy import special, stats

import nsgp
from nsgp.families.base import tilted

# A family, its values, a response, and SciPy's log density in z.
CASES = [
    (nsgp.Binomial(), {}, 1.0, lambda z: -np.logaddexp(0, -z)),
    (nsgp.Binomial("n"), {"trials": 400.0}, 0.0, lambda z: -400 * np.logaddexp(0, z)),
    (
        nsgp.Binomial("n"),
        {"trials": 9.0},
        4.0,
        lambda z: stats.binom.logpmf(4, 9, special.expit(z)),
    ),
    (nsgp.Poisson("e"), {"exposure": 3.0}, 0.0, lambda z: -3 * np.exp(z)),
    (nsgp.Poisson("e"), {"exposure": 3.0}, 7.0, lambda z: stats.poisson.logpmf(7, 3 * np.exp(z))),
    (
        nsgp.Poisson("e"),
        {"exposure": 1e6},
        3e6,
        lambda z: stats.poisson.logpmf(3e6, 1e6 * np.exp(z)),
    ),
    (
        nsgp.NegativeBinomial(),
        {"dispersion": 0.4},
        12.0,
        lambda z: stats.nbinom.logpmf(12, 2.5, 2.5 / (2.5 + np.exp(z))),
    ),
    (nsgp.StudentT(), {"df": 2.5, "nugget": 0.3}, 4.0, lambda z: stats.t.logpdf(4, 2.5, z, 0.3)),
    (nsgp.StudentT(30), {"nugget": 0.1}, 0.5, lambda z: stats.t.logpdf(0.5, 30, z, 0.1)),
]
CAVITIES = [(0.3, 0.01), (-2.0, 0.5), (1.0, 4.0), (-1.0, 60.0)]


def by_grid(log_density, mean, variance):
    z = mean + np.sqrt(variance) * np.linspace(-40, 40, 8001)
    for _ in range(2):
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_density(z), nan=-1e300) + stats.norm.logpdf(
                z, mean, variance**0.5
            )
        kept, step, nodes = np.flatnonzero(logs > logs.max() - 40), z[1] - z[0], z
        z = np.linspace(z[kept[0]] - step, z[kept[-1]] + step, 8001)
    weights = special.softmax(logs)
    centre = weights @ nodes
    return special.logsumexp(logs) + np.log(step), centre, weights @ (nodes - centre) ** 2


def assert_moments(found, expected, tolerance):
    errors = (found - np.array(expected)) / [1, expected[2] ** 0.5, expected[2]]
    assert np.abs(errors).max() < tolerance, errors


@pytest.mark.parametrize(("family", "values", "y", "expected"), CASES)
def test_densities_are_scipys(family, values, y, expected):
    z = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(family.log_density(np.array(y), z, values), expected(z), 1e-9, 1e-8)


@pytest.mark.parametrize(("family", "values", "y", "density"), CASES)
def test_tilted_moments_hold_from_narrow_cavities_to_wide_ones(family, values, y, density):
    means, variances = np.array(CAVITIES).T
    found = family.tilted(np.full(len(means), y), means, variances, values)
    general = nsgp.Family.tilted(family, np.full(len(means), y), means, variances, values)
    for i, cavity in enumerate(CAVITIES):
        expected = by_grid(density, *cavity)
        assert_moments(found[:, i], expected, 1e-3 if cavity[1] > 10 else 1e-5)
        if not isinstance(family, nsgp.StudentT):  # the general rule is for one mode
            assert_moments(general[:, i], expected, 0.05 if cavity[1] > 10 else 1e-3)


@pytest.mark.parametrize("limit", [-5.0, 0.0, 2.0, 30.0])
def test_a_censored_row_is_a_truncated_normal(limit):
    values = {"below": np.array([1.0, 0, 0]), "above": np.array([0.0, 1, 0])}
    y = np.array([-limit, limit, limit])
    found = nsgp.Censored("b", "a").tilted(y, np.zeros(3), np.ones(3), values)
    mean, variance = stats.truncnorm.stats(limit, np.inf)
    assert_moments(found[:, 0], (stats.norm.logsf(limit), -mean, variance), 1e-6)
    assert_moments(found[:, 1], (stats.norm.logsf(limit), mean, variance), 1e-6)
    np.testing.assert_allclose(found[:, 2], [stats.norm.logpdf(limit), limit, 0])


def test_a_subclass_with_another_density_does_not_inherit_the_shortcut():
    class Probit(nsgp.Binomial):
        def log_density(self, y, z, values):
            return special.log_ndtr((2 * y - 1) * z)

    found = tilted(Probit(), np.ones(1), np.full(1, 0.7), np.full(1, 3.0), {})
    np.testing.assert_allclose(found[0], special.log_ndtr(0.7 / 2), 1e-6)
