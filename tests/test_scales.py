"""The Laplace fit of weights that act through their scales."""

import warnings

import numpy as np
import pytest
import tables
from scipy import special, stats

import nsgp
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.normal import DenseConditional
from nsgp.laplace.quadratic import Quadratic
from nsgp.laplace.search import find_laplace
from nsgp.laplace.skewness import Density, Skew
from nsgp.laplace.volume import LogVolume, SaturatingVolume
from nsgp.posterior import information as module
from nsgp.posterior.density import Posterior
from nsgp.posterior.information_matrix import Information


def posterior_of(sites=60, **options):
    options = {"sd": nsgp.Multiscale("elevation", [4])} | options
    return Posterior(tables.model(tables.stations(sites), **options)._problem, "mean")


@pytest.fixture(scope="module")
def regression():
    """A linear model `y = X c + noise`, and the exact log evidence for the scales' ratios."""
    h, rng = Hierarchy(posterior_of()), np.random.default_rng(0)
    design = rng.normal(size=(20, len(h.inner)))
    y = design @ rng.normal(size=len(h.inner)) + rng.normal(size=20)

    def evidence(ratios):
        covariance = design * h.spreads(centred(h, ratios)) ** 2 @ design.T + np.eye(20)
        return stats.multivariate_normal(cov=covariance).logpdf(y) - stats.norm.logpdf(y).sum()

    return Quadratic(h, y @ design, Information(design.T @ design)), evidence


def centred(h, ratios):
    y = np.zeros(h.layout.size)
    y[h.scales.entries] = ratios
    return y


def test_the_scales_marginals_are_those_of_a_linear_model(regression):
    (quadratic, evidence), ratios = regression, np.array([0.7, 1.9])
    y = centred(quadratic.hierarchy, ratios)
    assert quadratic.conditional(y).log_evidence == pytest.approx(evidence(ratios))
    for g, found in enumerate(quadratic.scale_evidences(y)):
        table = np.geomspace(1e-4, 30, 12)
        exact = [evidence(np.where(np.arange(2) == g, ratio, ratios)) for ratio in table]
        assert np.ptp(found(table) - exact) < 1e-6


def test_mackays_updates_end_at_the_mode_of_evidence_and_prior(regression):
    (quadratic, evidence), ratios = regression, np.ones(2)
    for _ in range(200):
        ratios = quadratic.better_ratios(centred(quadratic.hierarchy, ratios))

    def density(ratios):  # an exponential prior, over its median
        return evidence(ratios) - np.log(2) * ratios.sum()

    nearby = ratios * np.exp(0.03 * np.vstack([np.eye(2), -np.eye(2)]))
    assert density(ratios) >= max(map(density, nearby)) - 1e-6


class Saturated(nsgp.Multiscale):
    def evaluate(self, values, sites):
        return super().evaluate(values | {"scales": np.tanh(values["scales"])}, sites)


@pytest.mark.parametrize(
    ("options", "count"),
    [({"sd": Saturated()}, 0), ({"nugget": nsgp.KnotGP(4)}, 2), ({"sd": "constant"}, 0)],
)
def test_scales_count_wherever_they_act_only_through_products(options, count):
    assert len(Hierarchy(posterior_of(**options)).scales) == count


def test_a_step_that_loses_evidence_is_refused(monkeypatch):
    """The SD does not vary with place, so wide scales can only lose."""
    table = tables.stations(150).assign(
        z=lambda t: (t.z - t.elevation - 2) / np.exp(0.3 * t.elevation)
    )
    posterior = Posterior(tables.model(table, sd=nsgp.Multiscale(levels=2))._problem, "mean")
    monkeypatch.setattr(Quadratic, "better_ratios", lambda *_: np.full(2, 8.0))
    monkeypatch.setattr("nsgp.laplace.ascent._SETTLED", -np.inf)
    monkeypatch.setattr("nsgp.laplace.search._Search.settled_share", -1)
    laplace = find_laplace(posterior, np.random.default_rng(0))
    assert not laplace.point[laplace.hierarchy.scales.entries].any()


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_a_covariates_scale_starts_within_a_narrow_prior():
    table = tables.stations().assign(z=lambda t: t.z + 7 * t.elevation)
    mean = nsgp.Multiscale("elevation", 0, scales=nsgp.Uniform(0, 2))
    fields = tables.laplace(tables.model(table, mean=mean), 100).fields()
    assert np.polyfit(table.elevation, fields.mean.mean((0, 1)), 1)[0] == pytest.approx(8, abs=0.5)


def test_draws_do_not_follow_a_ridge_that_rises_far_above_the_mode():
    def value(x):
        return -(x[0] ** 2) / 2 + 80 * np.exp(-((x[0] - 7) ** 2) / 8)

    normal = np.random.default_rng(0).normal(size=(500, 1))
    free, held = (
        Skew(Density(value, None, True, True, rise), np.ones((1, 1)))(normal)[0]
        for rise in (np.inf, 2.0)
    )
    assert np.median(free) > 5 > held.max()


@pytest.mark.parametrize("kind", [LogVolume, SaturatingVolume])
def test_the_log_volumes_slope_is_that_of_the_log_determinant(kind):
    """Five weights have the information `exp(t) H`, for one other parameter t."""
    root = np.random.default_rng(0).normal(size=(5, 5))
    information, point = root @ root.T, np.array([0.3, -1, 0, 2, 0.5, 0.4])

    def value_and_grad(x):
        slope = -np.exp(x[5]) * information @ x[:5]
        return slope @ x[:5] / 2, np.append(slope, slope @ x[:5] / 2)

    def log_volume(t):
        return -np.linalg.slogdet(np.eye(5) + np.exp(t) * information)[1] / 2

    given = DenseConditional(np.eye(6) + np.pad(np.exp(0.4) * information, (0, 1)), point)
    volume = kind.estimate(value_and_grad, point, given, 5, 400)
    # A probe's SD is under a fifth of the slope.
    expected = (log_volume(0.401) - log_volume(0.399)) / 0.002
    assert volume(0.4)[1] == pytest.approx([expected], rel=0.04)
    change = log_volume(0.6) - log_volume(0.4)
    assert volume(0.6)[0] == pytest.approx(change, rel=0.1)
    if kind is LogVolume:
        assert volume(2.4)[0] < log_volume(2.4) - log_volume(0.4)
    else:
        assert volume(2.4)[0] == pytest.approx(log_volume(2.4) - log_volume(0.4), rel=0.1)


@pytest.mark.parametrize(("step", "text"), [(1, "only the mean varies"), (2, "not even the mean")])
def test_a_search_that_breaks_down_falls_back_and_says_so(step, text, monkeypatch, tmp_path):
    failures, marginals = iter(range(step)), Quadratic.scale_evidences

    def failing(self, ratios):
        if next(failures, None) is not None:
            raise np.linalg.LinAlgError
        return marginals(self, ratios)

    monkeypatch.setattr(Quadratic, "scale_evidences", failing)
    varying = nsgp.Multiscale("elevation")
    model = tables.model(tables.stations(200), mean=varying, sd=varying)
    with pytest.warns(nsgp.ConvergenceWarning, match=text):
        fit = tables.laplace(model, 100)
    found = fit.fields()
    assert np.ptp(np.log(found.sd), axis=-1).max() < 1e-4
    assert (np.ptp(found.mean, axis=-1).max() < 1e-4) == (step == 2)
    fit.save(tmp_path / "fit.h5")
    assert text in nsgp.load(tmp_path / "fit.h5").diagnose()[-1]


@pytest.mark.parametrize("whole", [0, 10**9])
def test_the_information_is_the_same_from_sparse_bases(whole, monkeypatch):
    varying = nsgp.Multiscale("elevation", [3, 45])
    posterior = posterior_of(
        300, sd=varying, anisotropy=nsgp.MatrixLog(varying), likelihood=nsgp.NNGP(5)
    )
    x = 0.3 * np.random.default_rng(0).normal(size=posterior.size)
    for name, value in {"_FEW_COLUMNS": 0, "_NEARBY_VECTORS": 50, "_WHOLE_JACOBIAN": whole}.items():
        monkeypatch.setattr(module, name, value)
    found = module.information(posterior, x).dense
    monkeypatch.undo()
    monkeypatch.setattr(posterior.problem.linearity, "basis", lambda *_: None)
    np.testing.assert_allclose(found, module.information(posterior, x).dense, 1e-3, 1e-3)


def test_draws_agree_with_quadrature():
    """One weight and its scale give the mean's slope, so the posterior is a double integral."""
    table = tables.stations(12).assign(z=lambda t: t.z - 0.8 * t.elevation)
    mean = nsgp.Multiscale("elevation", 0, constant=2.0)
    model = tables.model(table, mean=mean, sd=1, nugget=0.3, anisotropy=0.09)
    density, axis = model.log_posterior(), np.linspace(-4, 4, 41)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weights = special.softmax([density(u) for u in nodes])
    exact, found = model._problem.layout.constrain(nodes), tables.laplace(model, 4000).draws
    values, draws = (np.ravel(v["mean.scales"] * v["mean.weights"]) for v in (exact, found))
    sd = np.sqrt(weights @ (values - weights @ values) ** 2)
    # The scales come from 128 stratified trials.
    assert draws.mean() == pytest.approx(weights @ values, abs=2 * sd / 128**0.5)
    assert draws.std() == pytest.approx(sd, rel=2 / 256**0.5)


def test_both_engines_give_the_same_fields():
    options = {"mean": nsgp.Linear("elevation"), "sd": nsgp.Multiscale("elevation", [3])}
    model = tables.model(tables.stations(80), nugget=0.2, **options)
    exact, found = (
        np.log(fit.fields().sd).reshape(-1, 80)
        for fit in (tables.sample(model, 150, warmup=60), tables.laplace(model, 600))
    )
    # Four times the Monte Carlo error of 128 trials and as many effective draws.
    assert np.abs((found.mean(0) - exact.mean(0)) / exact.std(0)).max() < 4 * (2 / 128) ** 0.5
    assert np.abs(np.log(found.std(0) / exact.std(0))).max() < 4 * (1 / 128) ** 0.5


def test_white_noise_gets_its_variance_and_no_warning():
    """The SD and the nugget trade off along a bent ridge, which most trial draws miss."""
    rng = np.random.default_rng(0)
    table = {"x": rng.random(80), "y": rng.random(80), "z": rng.normal(size=80)}
    with warnings.catch_warnings():
        warnings.simplefilter("error", nsgp.ConvergenceWarning)
        fit = nsgp.Model.auto(table, "z", ["x", "y"]).approximate(200, seed=1)
    total = np.hypot(*(np.exp(fit.draws[f"{field}.constant"]) for field in ("sd", "nugget")))
    assert np.quantile(total, 0.1) > 0.8 * table["z"].std()


def test_a_few_draws_keep_their_antithetic_pairs():
    fit = tables.laplace(tables.model(sd=nsgp.Multiscale()), 101)
    weights = fit.draws["sd.weights"][0, :, 0].tolist()
    chosen = nsgp.fit.draws_of(fit).choose(10)
    places = np.sort([weights.index(values["sd.weights"][0]) for values in chosen])
    assert not np.any(places[::2] % 2) and np.all(places[1::2] == places[::2] + 1)
    assert places[-1] > 75


@pytest.mark.parametrize(("divergence", "warns"), [(1.5, False), (9.0, True), (np.inf, True)])
def test_only_a_large_divergence_is_warned_of(divergence, warns):
    fit = tables.laplace(tables.model(sd=nsgp.Multiscale()))
    fit.stats["divergence"][:] = divergence
    assert any("is poor" in message for message in fit.diagnose()) == warns
