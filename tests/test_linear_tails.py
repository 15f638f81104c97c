"""Transforms with straight tails, a least response or zeros, against quadrature and Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import nsgp
from nsgp.laws.warped import Curves, Warped
from nsgp.transforms.warp import Warp

TRAINING = np.exp(np.random.default_rng(0).standard_normal(200))
LEAST, GREATEST = TRAINING.min(), TRAINING.max()
LEVELS = np.array([1e-4, 0.025, 0.31, 0.5, 0.85, 0.975, 1 - 1e-6])
HEAVY, LIGHT = {"skew": (0, 1), "tail": (0.15, 0.8)}, {"skew": (-1, 0), "tail": (1, 2)}
CASES = {
    "log": (nsgp.BoxCox(0, linear_tails=True), {}),
    "small power": (nsgp.BoxCox(linear_tails=True), {"power": (0, 0.1)}),
    "floor": (nsgp.BoxCox(1, 0.5, linear_tails=True), {}),
    "any power": (nsgp.BoxCox(shift=0.5, linear_tails=True), {"power": (0.2, 2)}),
    "shift": (
        nsgp.BoxCox(shift=nsgp.Gamma(1, 1), linear_tails=True),
        {"power": (0.2, 0.6), "shift": (0.1, 1)},
    ),
    "heavy": (nsgp.SinhArcsinh(linear_tails=True), HEAVY),
    "light": (nsgp.SinhArcsinh(linear_tails=True), LIGHT),
    "lower on the line": (nsgp.SinhArcsinh(linear_tails=True, lower=-0.5), HEAVY),
    "lower at the end": (nsgp.SinhArcsinh(linear_tails=True, lower=LEAST), LIGHT),
    "lower alone": (nsgp.SinhArcsinh(lower=0), {"skew": (0, 1), "tail": (0.5, 1.5)}),
}
# Normal scores, so fine that sums over them are integrals, even across a kink.
GRID = np.linspace(-9, 11, 40_001)
WEIGHTS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


class Example:
    """Five draws at sites near the bottom, the middle and the top, beyond it, and very wide."""

    def __init__(self, case):
        transform, ranges = CASES[case]
        rng, self.warp = np.random.default_rng(1), Warp(transform, TRAINING, {})
        self.values = [
            {f"transform.{key}": rng.uniform(*ends) for key, ends in ranges.items()}
            for _ in range(5)
        ]
        self.table = Curves(self.warp, self.values)
        self.curves = [self.warp.curve(x) for x in self.values]
        medians = np.array([LEAST, 1, GREATEST, 3 * GREATEST, 2])
        sizes = np.array([0.7, 0.05, 1, 2, 10])[:, None]
        self.mean = np.transpose([c.forward(medians) for c in self.curves])
        self.mean += sizes * rng.normal(0, 0.3, (5, 5))
        self.sd = sizes * rng.uniform(0.6, 1, (5, 5))
        self.y = np.array([0.5, 1.02, 1.1 * GREATEST, 4 * GREATEST, 0.2])

    def each(self, site):
        return zip(self.curves, self.mean[site], self.sd[site], strict=True)

    def cdf(self, site, y):
        return np.mean([ndtr((c.forward(y) - m) / s) for c, m, s in self.each(site)], axis=0)

    def outcomes(self, site):
        return np.array([c.inverse(m + s * GRID) for c, m, s in self.each(site)])


def summaries(e, y):
    law = Warped(e.table, e.mean, e.sd**2)
    return np.vstack([law.crps(y), law.log_density(y), law.quantile(LEVELS)])


def crps_of(outcomes, y):
    order = np.argsort(outcomes, axis=None)
    x, w = outcomes.ravel()[order], np.tile(WEIGHTS / len(outcomes), len(outcomes))[order]
    return 2 * np.sum(w * (x - y) * ((x > y) - (np.cumsum(w) - w / 2)))


def survey(response, n=60):
    """A smooth standard field plus noise, sent through `response`."""
    rng = np.random.default_rng(2)
    x = rng.uniform(size=(n, 2))
    field = np.sin(5 * x[:, 0]) + np.cos(4 * x[:, 1]) + 0.3 * rng.standard_normal(n)
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": response(stats.zscore(field))})


def model_of(table, transform, **options):
    return nsgp.Model(table, "y", ["a", "b"], transform=transform, **options)


@pytest.mark.parametrize(
    ("kind", "arguments", "ends"),
    [(nsgp.BoxCox, (0.2,), [GREATEST]), (nsgp.SinhArcsinh, (0.5, 0.6), [LEAST, GREATEST])],
)
def test_the_curve_is_unchanged_within_the_data_and_its_tangent_beyond(kind, arguments, ends):
    plain = Warp(kind(*arguments), TRAINING, {}).curve({})
    curve = Warp(kind(*arguments, linear_tails=True), TRAINING, {}).curve({})
    assert np.array_equal(curve.forward(TRAINING), plain.forward(TRAINING))
    assert np.array_equal(curve.log_slope(TRAINING), plain.log_slope(TRAINING))
    for end in ends:
        slope = (plain.forward(end + 1e-6) - plain.forward(end - 1e-6)) / 2e-6
        steps = np.array([1e-3, 1, 1e6]) * (1 if end == GREATEST else -1)
        assert curve.forward(end + steps) == pytest.approx(plain.forward(end) + slope * steps)
        assert np.exp(curve.log_slope(end + steps)) == pytest.approx(slope)
    y = np.array([LEAST / 2, 1, 1e6, np.inf, np.nan])
    assert curve.inverse(curve.forward(y)) == pytest.approx(y, nan_ok=True)
    assert curve.inverse(-np.inf) == plain.limit


@pytest.mark.parametrize("case", CASES)
def test_moments_and_the_crps_match_quadrature(case):
    e = Example(case)
    means, variances = e.table.moments(e.mean, e.sd)
    crps = summaries(e, e.y)[0]
    # Above a power of 1 the inverse is vertical at its limit, which costs the grid a digit.
    tolerance = 2e-5 if case == "any power" else 2e-6
    for site in range(5):
        outcomes = e.outcomes(site)
        mean = outcomes @ WEIGHTS
        variance = (outcomes - mean[:, None]) ** 2 @ WEIGHTS
        assert means[site] == pytest.approx(mean, rel=tolerance)
        assert variances[site] == pytest.approx(variance, rel=tolerance)
        assert crps[site] == pytest.approx(crps_of(outcomes, e.y[site]), rel=3e-3)


@pytest.mark.parametrize("sd", [1e-5, 1, 10, 100])
@pytest.mark.parametrize("score", [-3, 0, 3, 30])
def test_a_straightened_lognormal_has_its_closed_form(score, sd):
    warp = Warp(nsgp.BoxCox(0, linear_tails=True), TRAINING, {})
    curve = warp.curve({})
    mean, spread = curve.forward(GREATEST) + score * sd * curve.scale, sd * curve.scale
    found = Curves(warp, [{}]).moments(np.full((1, 1), mean), np.full((1, 1), spread))
    # In units of the greatest value, y is exp(v) below v = 0 and 1 + v above.
    below = [
        np.exp(k * score * sd + (k * sd) ** 2 / 2 + stats.norm.logcdf(-score - k * sd))
        for k in (1, 2)
    ]
    centre, mass, edge = 1 + score * sd, ndtr(score), sd * stats.norm.pdf(score)
    first = below[0] + centre * mass + edge
    second = below[1] + (centre**2 + sd**2) * mass + (centre + 1) * edge
    assert found[0].item() / GREATEST == pytest.approx(first, rel=1e-6)
    variance = second - first**2 if sd >= 1 else sd**2
    assert found[1].item() / GREATEST**2 == pytest.approx(variance, rel=1e-6 if sd >= 1 else 1e-4)


def test_a_flat_line_down_to_lower_keeps_its_digits_under_a_huge_sd():
    warp = Warp(nsgp.SinhArcsinh(0, 4.5, linear_tails=True, lower=0), TRAINING**3, {})
    curve = warp.curve({})
    sd = curve.forward(GREATEST**3) / 10
    outcomes = curve.inverse(sd * GRID)
    found = Curves(warp, [{}]).moments(np.zeros((1, 1)), np.full((1, 1), sd))
    mean = outcomes @ WEIGHTS
    assert found.ravel() == pytest.approx([mean, (outcomes - mean) ** 2 @ WEIGHTS], rel=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_a_component_without_variance_is_its_inverse(case):
    e = Example(case)
    means, variances = e.table.moments(e.mean, 0 * e.sd)
    assert means == pytest.approx(e.table.curve.inverse(e.mean))
    assert not variances.any()


@pytest.mark.parametrize("case", CASES)
def test_quantiles_probabilities_and_densities_agree_with_the_curve(case):
    e = Example(case)
    _, log_density, *quantiles = summaries(e, e.y)
    below = Warped(e.table, e.mean, e.sd**2).cdf(e.y)
    for site, (y, found) in enumerate(zip(e.y, np.transpose(quantiles), strict=True)):
        assert below[site] == pytest.approx(e.cdf(site, y), rel=1e-9)
        density = (e.cdf(site, y + 1e-6) - e.cdf(site, y - 1e-6)) / 2e-6
        assert np.exp(log_density[site]) == pytest.approx(density, rel=1e-4, abs=1e-9)
        nudge = 1e-9 * np.abs(found) + 1e-300
        assert np.all(e.cdf(site, found - nudge) <= LEVELS + 1e-6)
        assert np.all(e.cdf(site, found + nudge) >= LEVELS - 1e-6)


@pytest.mark.parametrize("case", ["lower on the line", "lower at the end", "lower alone"])
def test_lower_is_an_atom_with_nothing_below_it(case):
    e = Example(case)
    lower, width = e.warp.transform.lower, e.warp.resolution
    at = summaries(e, np.full(5, lower))
    under = summaries(e, np.full(5, lower - 1))
    assert at[2:].min() == lower
    assert np.all(under[1] == -np.inf)
    assert under[0] == pytest.approx(at[0] + 1)
    for site in (0, 4):
        assert at[0, site] == pytest.approx(crps_of(e.outcomes(site), lower), rel=3e-3)
        assert np.exp(at[1, site]) == pytest.approx(e.cdf(site, lower + width) / width)


@pytest.mark.parametrize("case", CASES)
def test_the_expected_response_matches_quadrature(case):
    e = Example(case)
    one, curve = Curves(e.warp, e.values[:1]), e.curves[0]
    mean, sd, nugget = e.mean[:, :1], e.sd[:, :1], e.sd[:, 1:2] / 2
    levels, scores = np.array([0.05, 0.5, 0.95]), np.linspace(-6, 8, 141)
    quantiles = Warped(one, mean, sd**2, nugget).quantile(levels)
    variances = Warped(one, mean, sd**2, nugget).moments()[1]
    for site in range(5):
        process = mean[site] + sd[site] * np.append(ndtri(levels), scores)
        expected = curve.inverse(process[:, None] + nugget[site] * GRID[::40]) @ WEIGHTS[::40] * 40
        spread = np.cov(expected[3:], aweights=stats.norm.pdf(scores), ddof=0) ** 0.5
        assert variances[site] ** 0.5 == pytest.approx(spread, rel=0.01)
        assert quantiles[:, site] == pytest.approx(expected[:3], abs=0.01 * spread)


@pytest.mark.parametrize(
    "transform",
    [nsgp.BoxCox(0, linear_tails=True), nsgp.SinhArcsinh(0.5, 0.5, linear_tails=True, lower=0)],
)
def test_a_censored_row_beyond_the_data_is_scored_by_the_same_law(transform):
    warp, limit = Warp(transform, TRAINING, {}), np.array([1.2 * GREATEST])
    mean, variance = np.full((1, 1), warp.curve({}).forward(GREATEST)), np.full((1, 1), 9.0)
    law = Warped(Curves(warp, [{}]), mean, variance)
    outcomes = warp.curve({}).inverse(mean + 3 * GRID)
    above = np.exp(law.log_tail(limit, np.ones(1))).item()
    assert above == pytest.approx(WEIGHTS @ (outcomes[0] > limit), rel=1e-3)
    expected = crps_of(np.minimum(outcomes, limit), limit)
    assert law.censored_crps(limit, np.ones(1)) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("zeros", [30, 95, 99.9])
def test_a_power_of_one_is_the_identity_floored_at_zero(zeros):
    y = np.maximum(np.arange(1.0, 1001) - 10 * zeros, 0)
    warp = Warp(nsgp.BoxCox(power=1, shift=0), y, {})
    assert warp.curve({}).forward(y) == pytest.approx(y, abs=1e-9)
    assert warp.curve({}).log_slope(y) == pytest.approx(0 * y, abs=1e-12)
    mean = Curves(warp, [{}]).moments(np.zeros((1, 1)), np.ones((1, 1)))[0]
    assert mean.item() == pytest.approx(stats.norm.pdf(0))


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("zeros", [0.3, 0.95])
def test_a_straightened_square_root_fits_and_predicts_as_sqrt(zeros):
    table = survey(lambda u: np.maximum(u - np.quantile(u, zeros), 0) ** 2, n=100)
    tamed = nsgp.BoxCox(power=0.5, shift=0, linear_tails=True)
    first, second = (model_of(table, t).approximate(40, seed=1) for t in ("sqrt", tamed))
    inside = table.y.max() / 2
    for y in (0, inside):
        assert second.predict().cdf(y) == pytest.approx(first.predict().cdf(y), abs=2e-3)
    scores = [fit.loo().scores["log_score"] for fit in (first, second)]
    assert scores[1] == pytest.approx(scores[0], abs=0.01)


def test_the_likelihood_at_lower_is_the_curves_own():
    table = survey(lambda u: np.maximum(np.exp(u), 0.5))
    models = [
        model_of(table, nsgp.SinhArcsinh(**options))
        for options in ({}, {"lower": 0.5, "linear_tails": True})
    ]
    first, second = (model.log_posterior() for model in models)
    x = first.initial + 0.1
    assert second(x) == first(x)


@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:The covariate 'size' lies far")
@pytest.mark.parametrize(
    "transform", [nsgp.BoxCox(linear_tails=True), nsgp.SinhArcsinh(linear_tails=True, lower=0)]
)
@pytest.mark.filterwarnings("ignore:The prediction is out of proportion")
def test_a_fit_stays_in_proportion_and_survives_a_file(transform, tmp_path):
    table = survey(np.exp)
    table["size"], table.loc[0, "y"] = np.log(table.y) + np.cos(np.arange(60)), 1e6
    mean = nsgp.Linear("size")
    model = model_of(table, transform, mean=mean, outliers=table.index == 0)
    fit, new = model.approximate(40, seed=1), table[1:4].assign(size=[-200, 0, 200])
    prediction = fit.predict(new)
    assert 0 <= prediction.mean[0] < table.y[1:].max() < prediction.mean[2] < 1e3
    draws = np.vstack([fit.predict(new, joint=True, seed=seed).draws for seed in range(10)])
    assert draws.min() >= 0
    assert np.all(np.abs(draws.mean(axis=0) - prediction.mean) <= 4 * prediction.sd / 20 + 1e-12)
    assert model.simulate(seed=1).y.min() >= 0
    assert np.isfinite(fit.loo().scores["crps"])
    fit.save(tmp_path / "fit.nsgp")
    loaded = nsgp.load(tmp_path / "fit.nsgp")
    assert np.array_equal(loaded.predict(new).mean, prediction.mean)
    assert "linear_tails=True" in str(loaded.model)


def test_the_ends_are_remembered_and_checked():
    transform, memory = nsgp.SinhArcsinh(linear_tails=True, lower=0), {}
    Warp(transform, TRAINING, memory)
    assert list(memory["transform.ends"]) == [LEAST, GREATEST]
    for ends in ([LEAST, 2.0], [1.0, GREATEST], [-1.0, GREATEST], [LEAST, np.inf], [GREATEST]):
        with pytest.raises(ValueError, match="ends"):
            Warp(transform, TRAINING, memory | {"transform.ends": np.array(ends)})
    Warp(nsgp.SinhArcsinh(), TRAINING, plain := {})
    assert "transform.ends" not in plain


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: nsgp.BoxCox(linear_tails="yes"), TypeError, "True or False"),
        (lambda: nsgp.SinhArcsinh(lower=nsgp.Normal(0, 1)), TypeError, "must be a number"),
        (lambda: nsgp.SinhArcsinh(lower=np.nan), ValueError, "must be finite"),
        (lambda: nsgp.SinhArcsinh(lower=0.5), ValueError, "goes down to 0"),
        (lambda: nsgp.BoxCox(power=0, shift=0), ValueError, "fixed power above 0"),
        (lambda: nsgp.BoxCox(shift=0), ValueError, "fixed power above 0"),
    ],
)
def test_bad_options_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        Warp(make(), np.arange(5.0), {})


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_leave_one_out_weighs_a_row_at_lower_as_the_likelihood_does():
    """With or without `lower` the posterior is the same, and so are the weights."""
    table = survey(lambda u: np.maximum(np.exp(u), 0.5))
    first, second = (
        model_of(table, nsgp.SinhArcsinh(**options)).approximate(100, seed=1).loo().pointwise
        for options in ({}, {"lower": 0.5})
    )
    assert (table.y == 0.5).any()
    np.testing.assert_allclose(second.pareto_k, first.pareto_k, atol=1e-3)
