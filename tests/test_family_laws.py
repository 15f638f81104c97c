"""The predictive laws of families, against brute-force quadrature of scipy.stats."""

import numpy as np
import pytest
from scipy import special, stats

import nsgp
from nsgp.laws.normal import Normals
from nsgp.observation.student import HeavyTailed

LEVELS = np.array([0.001, 0.025, 0.5, 0.975, 0.999])


def components(draws, centre, sd, nugget=0.0, **values):
    """One site's. A pair among the values is the range of a parameter."""
    rng = np.random.default_rng(draws)
    mean, sd = centre + 0.4 * sd * rng.normal(size=draws), sd * rng.lognormal(0, 0.2, draws)
    values = {k: np.geomspace(*np.broadcast_to(x, 2), draws)[None] for k, x in values.items()}
    values = {k: np.rint(x) if k == "trials" else x for k, x in values.items()}
    return nsgp.Latent(
        mean[None], sd[None] ** 2, nugget * rng.lognormal(0, 0.5, (1, draws)), values
    )


def brute(latent, nodes):
    """scipy's distribution at a fine grid of each draw's z, and the grid's weights."""
    u = np.linspace(-7, 9, nodes)[:, None]
    z, values = latent.mean + np.sqrt(latent.variance) * u, latent.values
    weights = np.exp(-(u**2) / 2) + 0 * z
    if "trials" in values:
        given = stats.binom(values["trials"], special.expit(z))
    elif "df" in values:
        given = stats.t(values["df"], z, latent.nugget)
    elif "dispersion" in values:
        rate = values["exposure"] * np.exp(z)
        given = stats.nbinom(1 / values["dispersion"], 1 / (1 + values["dispersion"] * rate))
    else:
        given = stats.poisson(values["exposure"] * np.exp(z))
    return given, weights / weights.sum()


def law_for(latent):
    if "trials" in latent.values:
        return nsgp.Binomial("n").predictive_law(latent, "response")
    if "df" in latent.values:
        return HeavyTailed(nsgp.StudentT(), latent)
    family = nsgp.NegativeBinomial("e") if "dispersion" in latent.values else nsgp.Poisson("e")
    return family.predictive_law(latent, "response")


def summed_crps(law, y):
    """From the law's own cdf, at every count or on a dense grid."""
    low, high = law.quantile(np.array([1e-5, 1 - 1e-5]))[:, 0]
    ends = law.link(np.array([low, min(high, np.max(law.highest) - 1e-9)]), np.zeros(2, int))
    x = np.append(law.unlink(np.linspace(*ends, 6000), np.zeros(6000, int)), [y, high])
    x = np.unique(np.rint(x) if law.discrete else x)
    left, right = x[:-1], x[1:] - law.discrete
    at, places = np.unique([left, right], return_inverse=True)
    found = law.cdf_at(at, np.zeros(len(at), int))[places].reshape(2, -1)
    return np.mean((found - 1.0 * (left >= y)) ** 2, axis=0) @ np.diff(x)


# The centre and the SD of z, the family's values, and the nodes that brute force needs.
CASES = {
    "rare": (-4, 0.5, {"exposure": 1}, 200),
    "noise dominates": (3, 0.01, {"exposure": 2}, 200),
    "both matter": (3, 0.2, {"exposure": 1}, 400),
    "skewed": (0, 2, {"exposure": 1}, 6000),
    "millions": (1, 0.1, {"exposure": 1e6}, 8000),
    "millions, known": (1, 3e-4, {"exposure": 1e6}, 200),
    "few trials": (1, 1.5, {"trials": 5}, 200),
    "nearly all": (5, 0.5, {"trials": 300}, 300),
    "many trials": (-2, 0.3, {"trials": 1e5}, 2000),
    "overdispersed": (2, 0.4, {"exposure": 1, "dispersion": (0.1, 0.6)}, 200),
    "clumped": (2, 1, {"exposure": 1, "dispersion": (4, 12)}, 200),
    "nearly Poisson": (9, 0.05, {"exposure": 1, "dispersion": (1e-5, 1e-4)}, 400),
    "t": (2, 0.5, {"nugget": 1, "df": (3, 12)}, 300),
    "t, small errors": (2, 1, {"nugget": 0.1, "df": 2.5}, 3000),
}


@pytest.mark.parametrize(("draws", "tolerance"), [(3, 5e-5), (70, 3e-3)])
@pytest.mark.parametrize("case", CASES)
def test_a_response_matches_brute_force(case, draws, tolerance):
    centre, sd, values, nodes = CASES[case]
    law = law_for(latent := components(draws, centre, sd, **values))
    given, weights = brute(latent, nodes)
    quantiles = law.quantile(LEVELS)[:, 0]
    for level, y in list(zip(LEVELS, quantiles, strict=True))[:: 1 + 2 * (draws > 3)]:
        at = np.array([y])
        assert law.cdf(at) == pytest.approx(np.sum(weights * given.cdf(y)), abs=tolerance)
        density = given.pmf(y) if law.discrete else given.pdf(y)
        expected = np.log(np.sum(weights * density))
        assert law.log_density(at) == pytest.approx(expected, abs=10 * tolerance)
        assert law.crps(at) == pytest.approx(summed_crps(law, y), rel=3e-3)
        if law.discrete:
            assert y % 1 == 0
            assert law.cdf(at - 1) < level <= law.cdf(at)
        else:
            assert law.cdf(at) == pytest.approx(level, rel=1e-6)
    (mean, variance), (centre, spread) = given.stats(), law.moments()
    assert centre == pytest.approx(np.sum(weights * mean), rel=1e-5)
    assert spread == pytest.approx(np.sum(weights * (variance + (mean - centre) ** 2)), 1e-2)


@pytest.mark.parametrize(
    ("centre", "sd", "nugget"), [(0.5, 1, 0.3), (-2, 2, 1), (-14, 0.5, 0.5), (3, 0.01, 0.2)]
)
def test_a_prevalence_integrates_the_nugget_out(centre, sd, nugget):
    latent = components(20, centre, sd, nugget)
    u, (errors, weights) = np.linspace(-7, 9, 1001), np.polynomial.hermite_e.hermegauss(60)
    process = latent.mean[0] + np.sqrt(latent.variance[0]) * u[:, None]
    p = special.expit(process[..., None] + latent.nugget.T * errors) @ (weights / weights.sum())
    shares = np.exp(-(u**2) / 2) / np.exp(-(u**2) / 2).sum()
    mean, variance = (law := nsgp.Binomial().predictive_law(latent, "mean")).moments()
    assert mean == pytest.approx(np.mean(shares @ p), rel=1e-6)
    assert variance == pytest.approx(np.mean(shares @ (p - mean) ** 2), rel=3e-3)
    for level, y in zip(LEVELS, law.quantile(LEVELS), strict=True):
        exact = np.mean([special.ndtr(np.interp(y, column, u)) for column in p.T])
        assert exact == pytest.approx(level, abs=0.012 * np.sqrt(level * (1 - level)))
        assert law.cdf(y) == pytest.approx(level, rel=1e-4)
        assert law.crps(y) == pytest.approx(summed_crps(law, y[0]), rel=2e-3)
        step = 1e-5 * min(y, 1 - y)
        slope = (law.cdf(y + step) - law.cdf(y - step)) / (2 * step)
        assert np.exp(law.log_density(y)) == pytest.approx(slope, rel=2e-3)


def test_rounding_in_a_far_tail_adds_nothing_to_the_crps():
    for draws in range(25, 40):
        law = law_for(components(draws, 0.0, 0.7, exposure=1, dispersion=0.1))
        assert law.crps(np.ones(1)) < 1


def test_a_rate_is_lognormal():
    latent = components(1, 1.0, 1.5, 0.6, exposure=4)
    law, sd = nsgp.Poisson("e").predictive_law(latent, "mean"), np.sqrt(latent.variance.item())
    exact = stats.lognorm(sd, scale=4 * np.exp(latent.mean + latent.nugget**2 / 2).item())
    assert np.ravel(law.moments()) == pytest.approx(exact.stats())
    assert law.quantile(LEVELS)[:, 0] == pytest.approx(exact.ppf(LEVELS))
    y = np.array([9.0])
    assert law.log_density(y) == pytest.approx(exact.logpdf(9))
    assert law.cdf(1e6 * y, True) == pytest.approx(exact.sf(9e6), rel=1e-6, abs=0)
    # Baran and Lerch's closed form.
    score = special.ndtri(below := exact.cdf(9))
    inner = special.ndtr(score - sd) + special.ndtr(sd / np.sqrt(2)) - 1
    assert law.crps(y) == pytest.approx(9 * (2 * below - 1) - 2 * exact.mean() * inner, rel=1e-3)


def test_a_censored_crps_is_the_known_side():
    law, y = Normals(np.zeros((2, 1)), np.ones((2, 1))), np.full(2, 0.7)
    x = np.linspace(0, 9, 90_000, endpoint=False) + 5e-5
    expected = [np.sum(stats.norm.sf(0.7 + x) ** 2), np.sum(stats.norm.cdf(0.7 - x) ** 2)]
    assert law.censored_crps(y, np.array([-1, 1])) == pytest.approx(
        1e-4 * np.array(expected), rel=3e-3
    )


@pytest.mark.parametrize(
    "values", [{"exposure": 1}, {"trials": 7}, {"exposure": 1, "dispersion": 90}]
)
@pytest.mark.parametrize(("centre", "sd"), [(-900, 1), (900, 1), (0, 300), (40, 5), (1, 0)])
def test_absurd_predictions_give_no_nan(values, centre, sd):
    law = law_for(components(40, centre, sd, **values))
    y, quantiles = np.array([3.0]), law.quantile(LEVELS)
    found = *law.moments(), law.crps(y), law.cdf(y), quantiles
    assert all(np.isfinite(x).all() for x in found)
    assert not np.isnan(law.log_density(y))
    assert np.all(np.diff(quantiles, axis=0) >= 0)
