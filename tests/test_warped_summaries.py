"""Mixtures of normals behind each draw's own transform, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import nsgp
from nsgp.laws.warped import Curves, Warped
from nsgp.transforms.warp import Warp

TRAINING = np.exp(np.random.default_rng(0).standard_normal(200))
# None is a multiple of a draw's weight, at which a gap between draws makes a quantile ambiguous.
LEVELS = np.array([0.5, 1e-6, 0.025, 0.3, 0.3, 0.31, 0.32, 0.85, 0.975, 1 - 1e-6])
CASES = {
    "log": ("log", {}),
    "sqrt": ("sqrt", {}),
    "small power": (nsgp.BoxCox(), {"power": (0, 0.2)}),
    "any power": (nsgp.BoxCox(shift=0.5), {"power": (0.2, 2)}),
    "shift": (nsgp.BoxCox(shift=nsgp.Gamma(1, 1)), {"power": (0.2, 0.6), "shift": (0.1, 1)}),
    "heavy": (nsgp.SinhArcsinh(), {"skew": (0, 1), "tail": (0.4, 0.8)}),
    "light": (nsgp.SinhArcsinh(), {"skew": (-1, 0), "tail": (1, 2)}),
}
# Normal scores, so fine that sums over them are integrals.
GRID = np.linspace(-9, 11, 20_001)
WEIGHTS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


class Example:
    """Four sites, from narrow and alike to wide and scattered, with five draws."""

    def __init__(self, case, draws=5):
        transform, ranges = CASES[case]
        rng, warp = np.random.default_rng(1), Warp(transform, TRAINING, {})
        values = [
            {f"transform.{key}": rng.uniform(*ends) for key, ends in ranges.items()}
            for _ in range(draws)
        ]
        self.table, self.curves = Curves(warp, values), [warp.curve(x) for x in values]
        centres, sizes = np.array([[3, 0.1, 1, 0.3], [0.01, 0.3, 0.7, 1.5]])[..., None]
        self.mean = centres + sizes * rng.normal(0, 0.6, (4, draws))
        self.sd = sizes * rng.uniform(0.4, 1, (4, draws))
        self.y = np.array([self.curves[0].inverse(3.0), 0.4, 25.0, 0.05])

    def law(self, nugget=None):
        return Warped(self.table, self.mean, self.sd**2, nugget)

    def each(self, site):
        return zip(self.curves, self.mean[site], self.sd[site], strict=True)

    def cdf(self, site, y, sign=1):
        return np.mean([ndtr(sign * (c.forward(y) - m) / s) for c, m, s in self.each(site)], axis=0)

    def outcomes(self, site):
        return np.array([c.inverse(m + s * GRID) for c, m, s in self.each(site)])


def scores(law, y, levels=LEVELS):
    return np.vstack([law.crps(y), law.log_density(y), law.quantile(levels)])


def crps_of(outcomes, weights, y):
    order = np.argsort(outcomes, axis=None)
    x, w = outcomes.ravel()[order], np.tile(weights / len(outcomes), len(outcomes))[order]
    return 2 * np.sum(w * (x - y) * ((x > y) - (np.cumsum(w) - w / 2)))


@pytest.mark.parametrize("case", CASES)
def test_moments_and_the_crps_match_quadrature(case):
    e = Example(case)
    mean, variance = e.law().moments()
    crps = scores(e.law(), e.y)[0]
    for site in range(4):
        outcomes = e.outcomes(site)
        centre = np.mean(outcomes @ WEIGHTS)
        assert mean[site] == pytest.approx(centre, rel=1e-5)
        assert variance[site] == pytest.approx(
            np.mean((outcomes - centre) ** 2 @ WEIGHTS), rel=1e-5
        )
        assert crps[site] == pytest.approx(crps_of(outcomes, WEIGHTS, e.y[site]), rel=1e-3)


@pytest.mark.parametrize("draws", [1, 5])
@pytest.mark.parametrize("case", CASES)
def test_quantiles_tails_and_densities_follow_the_distribution_function(case, draws):
    e = Example(case, draws)
    _, log_density, *quantiles = scores(e.law(), e.y)
    below, above = (e.law().cdf(e.y, upper) for upper in (False, True))
    for site, (q, y) in enumerate(zip(np.transpose(quantiles), e.y, strict=True)):
        step = 1e-8 * np.abs(q) + 1e-14
        assert np.all(e.cdf(site, q - step) < LEVELS)
        assert np.all(e.cdf(site, q + step) >= LEVELS)
        assert below[site] == pytest.approx(e.cdf(site, y), rel=1e-9, abs=0)
        assert above[site] == pytest.approx(e.cdf(site, y, -1), rel=1e-9, abs=0)
        sign, h = (1 if below[site] < 0.5 else -1), 1e-7 * y
        density = sign * (e.cdf(site, y + h, sign) - e.cdf(site, y - h, sign)) / (2 * h)
        assert np.exp(log_density[site]) == pytest.approx(density, rel=1e-5, abs=1e-300)


@pytest.mark.parametrize("sd", [1e-7, 0.5, 3.0])
def test_one_draw_of_a_logarithm_is_lognormal(sd):
    curves, law = Curves(Warp("log", TRAINING, {}), [{}]), stats.lognorm(sd, scale=np.exp(2))
    mean, variance, y = np.full((1, 1), 2.0), np.full((1, 1), sd**2), np.exp([2 + sd])
    expected = law.mean(), law.mean() ** 2 * np.expm1(sd**2)
    warped = Warped(curves, mean, variance)
    np.testing.assert_allclose(warped.moments().ravel(), expected, 1e-9)
    crps = y * (2 * ndtr(1) - 1) - 2 * law.mean() * (ndtr(1 - sd) - ndtr(-sd / np.sqrt(2)))
    found = scores(warped, y)[:, 0]
    np.testing.assert_allclose(found[0], crps, 1e-3)
    np.testing.assert_allclose(found[1:], [*law.logpdf(y), *law.ppf(LEVELS)], 1e-7)


def test_mass_below_the_range_is_an_atom_at_the_limit():
    curves = Curves(Warp("sqrt", np.array([0, 0, 0.2, 1, 4]), {}), [{}])
    mean, variance, y = np.full((4, 1), -0.5), np.ones((4, 1)), np.array([0, -1, np.nan, np.inf])
    warped = Warped(curves, mean, variance)
    crps, log_density, low, high = scores(warped, y, np.array([0.6, 0.9]))
    assert low.tolist() == [0] * 4
    np.testing.assert_allclose(high, (ndtri(0.9) - 0.5) ** 2)
    at_zero = crps_of(np.maximum(GRID - 0.5, 0)[None] ** 2, WEIGHTS, 0)
    np.testing.assert_allclose(crps, [at_zero, at_zero + 1, np.nan, np.inf], 1e-3)
    binned = np.log(ndtr(np.sqrt(0.1) + 0.5) / 0.1)
    np.testing.assert_allclose(log_density, [binned, -np.inf, np.nan, -np.inf])
    below = warped.cdf(y)
    np.testing.assert_allclose(below, [ndtr(0.5), 0, np.nan, 1])


@pytest.mark.parametrize("case", CASES)
def test_draws_with_no_variance_are_atoms(case):
    e = Example(case)
    e.sd[:] = 0
    outcomes = np.array([e.outcomes(site)[:, 0] for site in range(4)])
    found = e.law().moments()
    np.testing.assert_allclose(found, [outcomes.mean(axis=1), outcomes.var(axis=1)], 1e-9, 1e-12)
    crps, _, median = scores(e.law(), e.y, np.array([0.5]))
    np.testing.assert_allclose(median, np.median(outcomes, axis=1), 1e-9, 1e-12)
    expected = [crps_of(x[:, None], np.ones(1), y) for x, y in zip(outcomes, e.y, strict=True)]
    np.testing.assert_allclose(crps, expected, 3e-3)


@pytest.mark.parametrize("nugget", [0.05, 0.6])
@pytest.mark.parametrize("case", CASES)
def test_the_expected_response_matches_nested_quadrature(case, nugget):
    e = Example(case, 2)
    nuggets, levels = np.full(e.mean.shape, nugget), np.array([0.05, 0.6, 0.95])
    mean, variance = e.law(nuggets).moments()
    crps, _, *quantiles = scores(e.law(nuggets), e.y, levels)
    below = e.law(nuggets).cdf(e.y)
    outer, weights = GRID[::40], 40 * WEIGHTS[::40]
    for site, q in enumerate(np.transpose(quantiles)):
        z = [(c, m + s * outer[:, None] + nugget * outer) for c, m, s in e.each(site)]
        outcomes = np.array([curve.inverse(values) @ weights for curve, values in z])
        centre = np.mean(outcomes @ weights)
        spread = np.mean((outcomes - centre) ** 2 @ weights)
        assert mean[site] == pytest.approx(centre, rel=1e-3)
        assert np.sqrt(variance[site]) == pytest.approx(np.sqrt(spread), rel=1e-2)
        assert crps[site] == pytest.approx(crps_of(outcomes, weights, e.y[site]), rel=1e-2)

        def cdf(y, outcomes=outcomes):
            return np.mean([ndtr(np.interp(y, row, outer)) for row in outcomes], axis=0)

        assert below[site] == pytest.approx(cdf(e.y[site]), abs=0.01)
        slack = 0.01 * np.sqrt(spread)
        assert np.all((cdf(q - slack) < levels) & (levels < cdf(q + slack)))
