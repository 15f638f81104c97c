"""Predictions, scores and files of models with a transform or outliers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import edits
import h5py
import numpy as np
import pandas as pd
import pytest
import tables
from scipy import special, stats
from test_transformed_posterior import MASK, XY, skewed

import nsgp
from nsgp.fitting import advice
from nsgp.posterior.problem import problem_of
from nsgp.predictive import forecaster, mixture

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
NEW = skewed(7, 1)
TRANSFORMS = ["log", "sqrt", nsgp.BoxCox(), nsgp.SinhArcsinh()]


def model_of(transform, table=None, **options):
    return nsgp.Model(skewed() if table is None else table, "v", XY, transform=transform, **options)


def scattered(model, count, spread=0.3):
    """A fit whose draws lie about the start, so that their transforms differ plainly."""
    density = model.log_posterior()
    u = density.initial + np.random.default_rng(0).normal(0, spread, (1, count, density.size))
    return nsgp.Fit(model, density.constrain(u), {})


def one_draw(fit, i):
    return {name: x[:, i : i + 1] for name, x in fit.draws.items()}


def test_a_logarithm_is_the_plain_model_of_the_logs():
    table, logged = skewed(), skewed().assign(v=lambda t: np.log(t.v))
    fit = scattered(model_of("log"), 40, 0.1)
    plain = nsgp.Fit(model_of(None, logged), fit.draws, {})
    found, expected = fit.predict(NEW), plain.predict(NEW)
    np.testing.assert_allclose(found.interval(), np.exp(expected.interval()), 1e-8)
    np.testing.assert_allclose(found.exceedance(3), expected.exceedance(np.log(3)), 1e-9)
    log_score = expected.scores(np.log(NEW.v)).log_score + np.log(NEW.v)
    np.testing.assert_allclose(found.scores(NEW.v).log_score, log_score, 1e-9)
    latent = fit.predict(NEW, target="process")
    np.testing.assert_allclose(latent.mean, plain.predict(NEW, target="mean").mean, 1e-9)
    np.testing.assert_allclose(latent.sd, plain.predict(NEW, target="mean").sd, 1e-9)
    log_score = plain.loo().pointwise.log_score + logged.v
    np.testing.assert_allclose(fit.loo().pointwise.log_score, log_score, 1e-9)
    exported, reference = fit.to_arviz(), plain.to_arviz()
    np.testing.assert_array_equal(exported.observed_data["v"], table.v)
    pointwise = reference.log_likelihood["v"] - logged.v.to_numpy()
    np.testing.assert_allclose(exported.log_likelihood["v"], pointwise, 1e-9)
    values = {name: x[0, 0] for name, x in fit.draws.items()}
    simulated = (f.model.simulate(values, seed=1).v for f in (fit, plain))
    np.testing.assert_allclose(np.log(next(simulated)), next(simulated), atol=1e-12)
    assert "of transformed v" in nsgp.plot.mean(latent).collections[0].colorbar.ax.get_ylabel()


def test_the_expected_response_of_a_logarithm_is_lognormal():
    fit = scattered(model_of("log", nugget=nsgp.Linear("x")), 1)
    latent, found = (fit.predict(NEW, target=target) for target in ("process", "mean"))
    centre = latent.mean + fit.fields(NEW).nugget[0, 0] ** 2 / 2
    law = stats.lognorm(latent.sd, scale=np.exp(centre))
    np.testing.assert_allclose([found.mean, found.sd], [law.mean(), law.std()], 1e-6)
    np.testing.assert_allclose(found.interval(), law.interval(0.95), 1e-6)
    np.testing.assert_allclose(found.cdf(NEW.v), law.cdf(NEW.v), 1e-6)
    np.testing.assert_allclose(found.scores(NEW.v).log_score, -law.logpdf(NEW.v), 1e-6)


@pytest.mark.parametrize("target", ["response", "mean"])
@pytest.mark.parametrize("transform", TRANSFORMS[2:], ids=str)
def test_joint_draws_follow_the_marginal_mixture(transform, target):
    fit = scattered(model_of(transform, nugget=1.0), 4, 0.7)
    sites = pd.DataFrame({"x": 10.0 * np.arange(1, 101), "y": 0.0})  # independent, and alike
    with pytest.warns(nsgp.DataWarning):
        marginal = fit.predict(sites, target=target)
    with pytest.warns(nsgp.DataWarning):
        draws = fit.predict(sites, target=target, joint=True, draws=100, seed=1).draws
    levels = np.array([0.3, 0.6, 0.9])
    shares = (draws[..., None] <= marginal.quantile(levels).T).mean(axis=(0, 1))
    np.testing.assert_allclose(shares, levels, atol=0.015)
    assert draws.mean() == pytest.approx(marginal.mean[0], abs=0.04 * marginal.sd[0])


class Whole(nsgp.ExactKriging):
    sitewise = False


@pytest.mark.parametrize("predictor", [None, Whole()])
@pytest.mark.parametrize("target", ["response", "mean"])
def test_summaries_are_the_same_in_bounded_memory(target, predictor, monkeypatch):
    fit = scattered(model_of(nsgp.BoxCox(), outliers=MASK), 3)

    def summaries(executor=None):
        p = fit.predict(NEW, target=target, predictor=predictor, executor=executor)
        return np.vstack([p.mean, p.sd, p.interval(), p.cdf(NEW.v), p.scores(NEW.v).T])

    expected = summaries()
    monkeypatch.setattr(mixture, "_KEPT_COMPONENTS", 9)
    monkeypatch.setattr(forecaster, "TILE_SITES", 3)
    with ThreadPoolExecutor(1) as executor:
        np.testing.assert_allclose(summaries(executor), expected, 1e-8)


@pytest.mark.parametrize("transform", [None, "sqrt", *TRANSFORMS[2:]], ids=str)
def test_leave_one_out_scores_a_row_as_if_it_were_marked(transform):
    """With one draw, repeated, both are the row's distribution given the others."""
    table, row = skewed(), np.arange(40) == 5
    table.loc[MASK, "v"] *= 3
    fit = scattered(model_of(transform, table, outliers=MASK), 1)
    repeated = {name: np.repeat(x, 30, axis=1) for name, x in fit.draws.items()}
    found = nsgp.Fit(fit.model, repeated, {}).loo().pointwise[MASK | row]
    latent = problem_of(fit).observation.z({name: x[0, 0] for name, x in fit.draws.items()})
    for label, scores in found.iterrows():
        others = table.assign(v=latent)[~MASK & (table.index != label)]
        plain = model_of(None, others)
        p = nsgp.Fit(plain, {name: fit.draws[name] for name in plain.priors}, {})
        p = p.predict(table.loc[[label]])
        z = p.mean + p.sd * special.ndtri((np.arange(20_000) + 0.5) / 20_000)
        if warp := problem_of(fit).observation.warp:
            z = warp.curve({name: x[0, 0] for name, x in fit.draws.items()}).inverse(z)
        y = table.v[label]
        assert scores.observed == y
        crps = np.abs(z - y).mean() - np.mean(z * np.linspace(-1, 1, len(z)))
        expected = [z.mean(), z.std(), crps, np.mean(z <= y)]
        np.testing.assert_allclose(scores[["mean", "sd", "crps", "pit"]], expected, 3e-3, 1e-4)


@pytest.mark.parametrize("transform", [None, nsgp.BoxCox()], ids=str)
def test_outliers_are_scored_by_their_ordinary_prediction(transform):
    table = skewed().assign(v=lambda t: np.where(MASK, 3 * t.v, t.v))
    fit = scattered(model_of(transform, table, outliers=MASK, likelihood=nsgp.NNGP(5)), 30, 0.1)
    found, expected = fit.loo().pointwise[MASK], fit.predict(table[MASK]).scores(table.v[MASK])
    np.testing.assert_allclose(found[expected.columns], expected, 1e-7)
    assert found.pareto_k.isna().all()
    np.testing.assert_array_equal(fit.fields().nugget[0, :, 3], fit.draws["nugget"][0])


def test_leave_one_out_weighs_draws_by_the_density_with_its_jacobian():
    """Two draws, repeated: too few for smoothing, so the weights are the plain ratios."""
    fit = scattered(model_of(nsgp.BoxCox()), 2, 1.0)

    def loo(draws, times):
        repeated = {name: np.repeat(x, times, axis=1) for name, x in draws.items()}
        return nsgp.Fit(fit.model, repeated, {}).loo().pointwise

    found, each = loo(fit.draws, 15), [loo(one_draw(fit, i), 30) for i in range(2)]
    ratios = np.exp([rows.log_score for rows in each])
    np.testing.assert_allclose(found.log_score, np.log(ratios.mean(axis=0)), 1e-9)
    for name in ("mean", "pit"):
        expected = np.average([rows[name] for rows in each], axis=0, weights=ratios)
        np.testing.assert_allclose(found[name], expected, 1e-9)


def test_each_fold_is_a_model_of_its_own_rows():
    table, folds = skewed(), np.arange(40) % 2
    model = model_of(nsgp.BoxCox(), table := table.assign(v=table.v - 1), outliers=MASK)
    found = nsgp.cross_validate(model, folds, method="laplace", draws=20, seed=1, workers=1)
    seed = int(np.random.default_rng(np.random.SeedSequence(1)).integers(2**62))
    fit = model_of(nsgp.BoxCox(), table[1::2], outliers=MASK[1::2]).approximate(20, seed=seed)
    expected = fit.predict(table[::2]).scores(table.v[::2])
    np.testing.assert_allclose(found.pointwise[::2][expected.columns], expected, 1e-6)
    np.testing.assert_array_equal(found.pointwise.observed, table.v)


@pytest.mark.filterwarnings("ignore:The response 'v' has values")
@pytest.mark.parametrize("transform", TRANSFORMS, ids=str)
def test_scores_of_a_response_with_zeros_are_finite_and_follow_its_unit(transform):
    table, found = skewed().assign(v=lambda t: np.maximum(t.v - 1, 0)), []
    for unit in (1, 1e6):
        fit = scattered(model_of(transform, table.assign(v=table.v * unit)), 30, 0.1)
        rows = fit.loo().pointwise
        found.append(
            [*rows[["mean", "sd", "crps"]].to_numpy().T / unit, rows.log_score - np.log(unit)]
        )
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, 1e-6)


def test_the_power_is_learnt_and_preferred():
    table = skewed(150)
    values = {"mean": 2.0, "sd": 0.5, "nugget": 0.3, "anisotropy.squared_range": 0.05}
    table = model_of("sqrt", table).simulate(values, seed=1)
    fits = {"plain": None, "learnt": nsgp.BoxCox()}
    fits = {name: tables.laplace(model_of(x, table), 100) for name, x in fits.items()}
    power = fits["learnt"].summary().loc["transform.power"]
    assert power.lower < 0.5 < power.upper < 1
    assert nsgp.compare(fits).index[0] == "learnt"


@pytest.mark.parametrize(
    ("prior", "end", "warned"), [(None, 0, False), (None, 2, False), (nsgp.Uniform(0, 1), 1, True)]
)
def test_only_a_chosen_bound_on_the_power_is_reported(prior, end, warned):
    problem = problem_of(model_of(nsgp.BoxCox(prior)))
    draws = {"transform.power": np.abs(end - np.random.default_rng(0).exponential(0.02, (1, 200)))}
    assert len(list(advice.of_bounds(problem, draws, {}, False))) == warned


@pytest.mark.parametrize("transform", ["log", *TRANSFORMS[2:]], ids=str)
def test_a_run_is_saved_resumed_and_pickled(transform, tmp_path):
    model = model_of(transform, outliers=MASK)
    tables.sample(model, 2, warmup=3, path=tmp_path / "a")
    resumed = nsgp.resume(tmp_path / "a", 4, progress=False, workers=1)
    with ThreadPoolExecutor(2) as executor:
        whole = tables.sample(model, 4, warmup=3, executor=executor, workers=None)
    tables.assert_same_draws(resumed, whole)
    for fit in (resumed, pickle.loads(pickle.dumps(whole))):
        np.testing.assert_array_equal(fit.predict(NEW).mean, whole.predict(NEW).mean)


@pytest.fixture
def saved(tmp_path):
    scattered(model_of(nsgp.BoxCox(), outliers=MASK), 2).save(tmp_path / "a")
    return tmp_path / "a"


def test_a_loaded_fit_keeps_its_constants_and_priors(saved, monkeypatch):
    before = nsgp.load(saved).predict(NEW).mean
    monkeypatch.setattr("nsgp.transforms.choices.DEFAULT_POWER", nsgp.Uniform(0, 1))
    monkeypatch.setattr("nsgp.transforms.warp._shift", lambda *_: 1.0)
    assert repr(nsgp.load(saved).model.priors["transform.power"]) == "Uniform(0, 2)"
    np.testing.assert_array_equal(nsgp.load(saved).predict(NEW).mean, before)


@pytest.mark.parametrize(
    ("path", "new", "cause"),
    [
        (("specification", "transform"), "exp", "transform must be"),
        (("specification", "transform"), None, "it holds draws of"),
        (("specification", "transform", "transform"), "Normal", "unknown kind of value"),
        (("specification", "outliers"), lambda x: x[1:], "each of the table's 40 rows"),
        (("specification", "outliers"), lambda x: x * 1.0, "must be boolean"),
        (("memory", "transform.summary"), lambda x: x * np.nan, "must be finite"),
        (("memory", "transform.summary"), lambda x: -x, "summary"),
        (("memory", "transform.start"), lambda x: -x, "start"),
        (("memory",), {"dict": []}, "it lacks"),
    ],
)
def test_damage_is_reported(saved, path, new, cause):
    with h5py.File(saved, "r+") as file:
        edits.change(file, "model", path, new)
    with pytest.raises(nsgp.FileFormatError, match=cause):
        nsgp.load(saved)
