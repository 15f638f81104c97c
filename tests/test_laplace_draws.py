"""Laplace draws: corrected for skewness, of one distribution, and honest about their error."""

import itertools

import numpy as np
import pytest
import tables
from scipy import special, stats
from scipy.spatial.distance import cdist

import nsgp
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.draws import ApproximatePosterior, stratified
from nsgp.laplace.emulator import Emulator
from nsgp.laplace.search import find_laplace
from nsgp.laplace.skewness import Density, Skew
from nsgp.laplace.surrogate import Surrogate
from nsgp.posterior.density import Posterior
from nsgp.posterior.information_matrix import Information
from nsgp.posterior.mean import MeanGiven, integrated_mean

LIMITS = [0.025, 0.5, 0.975]


def draws_of(model, seed=0):
    posterior = Posterior(model._problem, integrated_mean(model._problem))
    rng = np.random.default_rng(seed)
    return ApproximatePosterior(find_laplace(posterior, rng), rng)


def banana(white):
    """A log-gamma variable, and a normal one whose mean is a parabola in it."""
    a, residual = white[0] / 2**0.5, white[1] - 0.2 * white[0] ** 2
    slope = 2**0.5 * (1 - np.exp(a)) + 0.4 * white[0] * residual
    return 2 * (a - np.exp(a)) - residual**2 / 2, np.array([slope, -residual])


def test_a_skewed_and_bent_density_is_recovered():
    skew = Skew(Density(lambda white: banana(white)[0], banana), np.eye(2)[:1])
    draws, log_density = skew(np.random.default_rng(0).normal(size=(40_000, 2)))
    exact = 2**0.5 * np.log(stats.gamma(2, scale=0.5).ppf(LIMITS))
    np.testing.assert_allclose(np.quantile(draws[:, 0], LIMITS, axis=0), exact, atol=0.08)
    residuals = draws[:, 1] - 0.2 * draws[:, 0] ** 2
    np.testing.assert_allclose([residuals.mean(), residuals.std()], [0, 1], atol=0.08)
    assert np.std([banana(row)[0] for row in draws[:500]] - log_density[:500]) < 0.15


def test_the_maps_density_is_that_of_its_jacobian(monkeypatch):
    monkeypatch.setattr("nsgp.laplace.skewness._NEGLIGIBLE", -1)
    skew, step = Skew(Density(lambda white: banana(white)[0], banana), np.eye(2) + 0.3), 1e-7
    assert len(skew.profiles) == 2
    for normal in np.random.default_rng(0).normal(size=(20, 2)):
        rows, log_density = skew(normal + step * np.eye(3, 2, k=-1))
        volume = np.linalg.det((rows[1:] - rows[0]) / step)
        assert log_density[0] == pytest.approx(-normal @ normal / 2 - np.log(volume), abs=1e-4)


def test_a_normal_density_is_left_alone():
    density = Density(lambda white: -white @ white / 2, lambda white: (-white @ white / 2, -white))
    assert not Skew(density, np.eye(3)).profiles


def quadrature(n, seed):
    """A model of the SD and the nugget, and their posterior distribution functions on a grid."""
    rng = np.random.default_rng(seed)
    sites = rng.uniform(size=(n, 2))
    values, vectors = np.linalg.eigh(np.exp(-cdist(sites, sites) / 0.2))
    white = np.sqrt(values + 0.01) * rng.normal(size=n)
    table = {"x": sites[:, 0], "y": sites[:, 1], "z": vectors @ white}
    priors = {"sd": nsgp.LogNormal(0, 1.5), "nugget": nsgp.LogNormal(-1.6, 1.5)}
    parts = {name: nsgp.Constant(prior) for name, prior in priors.items()}
    grid = np.linspace(-8, 2, 700)
    squares = np.exp(2 * grid)
    variances = (square * values + squares[:, None] for square in squares)
    log_density = np.array([-0.5 * (np.log(v) + white**2 / v).sum(axis=1) for v in variances])
    log_density += stats.norm(0, 1.5).logpdf(grid)[:, None] + stats.norm(-1.6, 1.5).logpdf(grid)
    mass = special.softmax(log_density)
    marginals = {"sd": mass.sum(axis=1), "nugget": mass.sum(axis=0)}
    cumulative = {name: m.cumsum() - m / 2 for name, m in marginals.items()}
    return tables.model(table, mean=0.0, anisotropy=0.04, **parts), grid, cumulative


@pytest.mark.parametrize(("n", "rejecting"), [(30, True), (300, False)])
def test_the_limits_of_a_weakly_identified_nugget(n, rejecting):
    model, grid, cumulative = quadrature(n, 1)
    fit, levels = tables.laplace(model, 2000), np.array(LIMITS)
    assert (draws_of(model).ceiling > -np.inf) == rejecting
    for name, expected in cumulative.items():
        found = np.interp(np.log(np.quantile(fit.draws[name], LIMITS)), grid, expected)
        # Beside Monte Carlo error, an approximation may misplace 1% of the probability.
        errors = np.sqrt(levels * (1 - levels) / 2000)
        np.testing.assert_array_less(np.abs(found - levels), 3 * errors + 0.01)
    assert not fit.diagnose()


@pytest.mark.filterwarnings("ignore:The Laplace approximation is poor")
@pytest.mark.parametrize("sites", [0, 1000], ids=["neither", "rejection"])
def test_rejection_alone_mends_a_wide_proposal(monkeypatch, sites):
    monkeypatch.setattr("nsgp.laplace.proposal.MANY_SITES", sites)
    monkeypatch.setattr("nsgp.laplace.skewness._NEGLIGIBLE", np.inf)
    model, grid, cumulative = quadrature(30, 1)
    upper = np.quantile(tables.laplace(model, 1000).draws["nugget"], 0.975)
    level = np.interp(np.log(upper), grid, cumulative["nugget"])
    assert (abs(level - 0.975) < 0.02) == bool(sites)


@pytest.mark.parametrize("options", [{}, {"sd": nsgp.KnotGP(5)}], ids=["plain", "knots"])
def test_more_draws_only_add_rows(options):
    model = tables.model(tables.stations(30), **options)
    few, many = (tables.laplace(model, count) for count in (10, 70))
    for name, values in few.draws.items():
        np.testing.assert_array_equal(values, many.draws[name][:, :10])


def test_a_poor_approximation_says_so_and_its_file_does_too(tmp_path):
    knots = nsgp.KnotGP(25, sd=nsgp.Uniform(0, 10))
    with pytest.warns(nsgp.ConvergenceWarning, match=r"approximation is poor.*sample\(\)"):
        fit = tables.laplace(tables.model(anisotropy=nsgp.Componentwise(knots), nugget=knots))
    fit.save(tmp_path / "fit.h5")
    assert nsgp.load(tmp_path / "fit.h5").diagnose() == fit.diagnose()


def test_the_divergence_is_that_of_two_normals(monkeypatch):
    # The likelihood is flat, so the posterior is the prior; the proposal has twice its variance.
    monkeypatch.setattr("nsgp.laplace.skewness._NEGLIGIBLE", np.inf)
    monkeypatch.setattr("nsgp.laplace.draws._MOST_PARAMETERS", 0)
    monkeypatch.setattr("nsgp.laplace.draws._FEWEST_TRIALS", 2000)
    monkeypatch.setattr("nsgp.laplace.draws._TRIALS", 2000)
    monkeypatch.setattr("nsgp.laplace.draws.Emulator", lambda *_: type("Exact", (), {"error": 0}))
    tight = nsgp.Constant(nsgp.LogNormal(0, 1e-6))
    model = tables.model(tables.stations(10), mean=0.0, sd=tight, nugget=tight, anisotropy=tight)
    laplace = find_laplace(Posterior(model._problem, None), rng := np.random.default_rng(0))
    wide = Surrogate(laplace.hierarchy, laplace.point, np.zeros(3), Information(-np.eye(3) / 2))
    laplace = Laplace(laplace.objective, wide, laplace.limits)
    assert ApproximatePosterior(laplace, rng).divergence == pytest.approx(
        1.5 * (1 - np.log(2)), abs=0.1
    )


def smooth(white):
    a, b, c = white
    root = np.array([[np.exp(0.3 * a * c), b - a * b], [0, 2 * np.exp(0.2 * b**2 - c)]])
    return MeanGiven(np.array([1 + a * b, c**2 - a]), root)


def divergence(one, other):
    precision, shift = np.linalg.inv(other.root @ other.root.T), one.mean - other.mean
    ratio = precision @ one.root @ one.root.T
    return (np.trace(ratio) + shift @ precision @ shift - np.log(np.linalg.det(ratio))) / 4 - 0.5


def test_a_smooth_conditional_is_emulated():
    features, new = 0.3 * np.random.default_rng(0).normal(size=(2, 64, 3))
    emulator = Emulator(features, [*map(smooth, features)])
    assert emulator.error < 1e-4
    assert np.mean([*map(divergence, emulator(new), map(smooth, new))]) < 1e-4


@pytest.mark.parametrize("noise", [(0.3, 0), (0, 0.2)], ids=["mean", "sd"])
def test_the_emulators_error_is_that_at_new_points(noise):
    rng = np.random.default_rng(0)
    features, errors = rng.normal(size=(200, 3)), noise * rng.normal(size=(200, 2))
    given = [
        MeanGiven(a[:1] + b, np.exp([[c]])) for a, (b, c) in zip(features, errors, strict=True)
    ]
    assert Emulator(features, given).error == pytest.approx(0.045, rel=0.35)


@pytest.fixture(scope="module", params=[{}, {"sd": nsgp.KnotGP(12)}], ids=["plain", "knots"])
def draws(request):
    x, y = np.random.default_rng(0).uniform(size=(2, 5100))
    options = {"mean": nsgp.Linear("x"), "likelihood": nsgp.NNGP(4), **request.param}
    model = tables.model({"x": x, "y": y, "z": x}, **options)
    truth = {"nugget": 0.2, "anisotropy.squared_range": 0.01} | ({} if request.param else {"sd": 1})
    return draws_of(tables.model(model.simulate(truth, seed=1), **options))


def test_more_draws_cost_no_more_likelihoods(draws, monkeypatch):
    monkeypatch.setattr(draws.posterior, "_likelihood", lambda *_: pytest.fail("a likelihood"))
    many = draws(300, np.random.default_rng(1))[0]
    np.testing.assert_array_equal(draws(40, np.random.default_rng(1))[0], many[:40])


def test_emulated_conditionals_are_the_exact_ones(draws):
    hyper, normal = draws.trials[0].hyper, np.random.default_rng(1).normal
    rows = draws.proposal.candidates(hyper, normal(size=(32, len(draws.hierarchy.inner))))[0]
    found = draws.emulator(draws.proposal.features(hyper, rows))
    exact = [draws.posterior.mean_given(x) for x in rows]
    # Without weights, the divergence of a shift by 0.02 SD; with them, by 0.1.
    limit = 0.005 if draws.hierarchy.fields else 0.0002
    assert np.mean([*map(divergence, found, exact)]) < limit


def test_without_an_integrated_mean_draws_cost_no_likelihood(monkeypatch):
    draws = draws_of(quadrature(300, 1)[0])
    monkeypatch.setattr(draws.posterior, "_likelihood", lambda *_: pytest.fail("a likelihood"))
    assert draws(50, np.random.default_rng(0))[0].shape == (50, 2)


def test_draws_go_up_to_a_hard_bound():
    walled = nsgp.Isotropic(nsgp.Constant(nsgp.LogNormal(-3, 1)), max_diagonal=0.004)
    model = tables.model(mean=nsgp.Linear("elevation"), sd=1, nugget=0.2, anisotropy=walled)
    posterior, grid = Posterior(model._problem, "mean.coefficients"), np.linspace(-9, -2.522, 600)
    mass = special.softmax([posterior.log_density(u) for u in grid[:, None]])
    with pytest.warns(nsgp.ConvergenceWarning, match="pressed"):
        draws = tables.laplace(model, 1000).draws["anisotropy.squared_range"]
    found = np.interp(np.log(np.quantile(draws, LIMITS)) + 3, grid, mass.cumsum())
    np.testing.assert_allclose(found, LIMITS, atol=0.045)


class Signed(nsgp.ParameterProcess):
    """A log SD with two equal modes, at opposite slopes. Only a `tilt` tells their fields apart."""

    def __init__(self, tilt):
        self.tilt = tilt

    def parameters(self, context):
        return {"slope": nsgp.Parameter(nsgp.Normal(0, 1))}

    def evaluate(self, values, sites):
        return values["slope"] ** 2 + self.tilt * values["slope"] * sites.column("sign")


@pytest.mark.filterwarnings("ignore:The Laplace approximation is poor")
@pytest.mark.parametrize(("tilt", "share"), [(0.3, 0.5), (0, 1.0)])
def test_another_mode_counts_if_its_fields_differ(tilt, share, monkeypatch):
    monkeypatch.setattr("nsgp.laplace.starts._STARTS", 10)
    z = 3 * np.random.default_rng(0).normal(size=40)
    table = {"x": np.arange(80.0), "sign": np.repeat([1.0, -1.0], 40), "z": np.r_[z, z]}
    fixed = {"mean": 0.0, "nugget": 0.1, "anisotropy": 1e-4}
    fit = tables.laplace(nsgp.Model(table, "z", "x", sd=Signed(tilt), **fixed))
    assert fit.stats["divergence"].max() == pytest.approx(-np.log(share), abs=0.02)


def test_shared_hyperparameters_are_stratified():
    rows = np.array(list(itertools.islice(stratified(3, 64, np.random.default_rng(0)), 64)))
    strata = np.sort(np.floor(64 * stats.norm.cdf(rows)), axis=0)
    np.testing.assert_array_equal(strata.T, np.tile(np.arange(64), (3, 1)))
    assert np.abs(np.corrcoef(rows.T) - np.eye(3)).max() < 0.4


def test_a_few_draws_still_have_varied_hyperparameters():
    few = tables.laplace(tables.model(sd=nsgp.KnotGP(5)), 20).draws
    assert len(np.unique(few["nugget"])) == 20 and len(np.unique(few["sd.range"])) > 2
