"""Neighbours are chosen in the fitted metric, before any draw, and stay with the fit."""

from pathlib import Path

import networks
import numpy as np
import pandas as pd
import pytest
import tables
from networks import XY
from scipy import linalg

import nsgp

DATA = Path(__file__).parent / "data"
TURN = linalg.expm(0.5 * np.array([[0, -1], [1, 0]]))


def ridges(n=500, ratio=25.0):
    """Dependence that is `ratio` times as long in one oblique direction."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(n, 2))
    white = coords @ TURN / [0.15 * ratio**0.5, 0.15 / ratio**0.5]
    z = networks.draw(white, rng, 1.5) + 0.05 * rng.normal(size=n)
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": z})


def planar(table=None, **options):
    defaults = {"anisotropy": nsgp.MatrixLog(), "smoothness": 1.5, "likelihood": nsgp.NNGP(8)}
    return tables.model(ridges() if table is None else table, **defaults | options)


def timed(**options):
    table = networks.readings(20, 30, ranges=(1, 1, 0.7))
    return networks.model(table, **{"likelihood": nsgp.NNGP(8)} | options)


def log_posterior(model, fit):
    posterior = model.log_posterior()
    return posterior(posterior.unconstrain({key: x[0, 0] for key, x in fit.draws.items()}))


@pytest.mark.parametrize("likelihood", [nsgp.NNGP(8), nsgp.SGV(8)], ids=repr)
@pytest.mark.parametrize("engine", [tables.laplace, tables.sample])
def test_with_strong_anisotropy_the_likelihood_comes_near_the_exact_one(likelihood, engine):
    model = planar(likelihood=likelihood)
    before = model.log_posterior()(np.zeros(6))
    fit = engine(model, 5)
    exact = log_posterior(planar(likelihood="exact"), fit)
    assert exact - log_posterior(fit.model, fit) < 0.25 * (exact - log_posterior(model, fit))
    assert model.log_posterior()(np.zeros(6)) == before


def test_model_auto_follows_a_strong_anisotropy():
    table = ridges(700)
    fits = [tables.laplace(nsgp.Model.auto(table, "z", XY, axis_scale=s)) for s in (None, [1, 1])]
    free, held = (log_posterior(fit.model, fit) for fit in fits)
    assert free > held + 20


@pytest.mark.parametrize("predictor", [nsgp.LocalKriging(8), nsgp.JointVecchia(8)], ids=repr)
@pytest.mark.parametrize("build", [planar, timed])
def test_predictors_use_the_fitted_metric(build, predictor):
    fit = tables.laplace(model := build(), 4)
    new = model.data[::5].assign(x=lambda t: 1 - t.x)
    dense = fit.predict(new, predictor="exact_kriging").mean
    unfitted = nsgp.Fit(model, fit.draws, fit.stats, approximate=True)
    errors = [
        np.std(each.predict(new, predictor=predictor).mean - dense) for each in (fit, unfitted)
    ]
    assert errors[0] < 0.6 * errors[1]


def test_with_time_the_likelihood_comes_near_the_exact_one():
    fit = tables.laplace(model := timed())
    exact = log_posterior(timed(likelihood="exact"), fit)
    problem = nsgp.posterior.problem.problem_of(model)
    by_extent = nsgp.LogPosterior(problem)
    plain = by_extent(by_extent.unconstrain({key: x[0, 0] for key, x in fit.draws.items()}))
    for each in (fit.model, model):
        assert exact - log_posterior(each, fit) < 0.4 * (exact - plain)


def test_a_search_that_starts_on_a_share_of_the_rows_ends_at_the_same_fit(monkeypatch):
    table = networks.readings(40, 40, offsets=0.5).assign(z=lambda t: np.exp(t.z / 2))
    model = networks.auto(table, transform=nsgp.BoxCox(), outliers=table.index % 100 == 0)
    expected, sizes = tables.laplace(model, 200), []
    monkeypatch.setattr("nsgp.laplace.search._THINNED_FROM", 1000)
    bind = nsgp.NNGP.bind
    monkeypatch.setattr(nsgp.NNGP, "bind", lambda *args: sizes.append(len(args[1])) or bind(*args))
    found = tables.laplace(model, 200)
    assert sizes.count(200) >= 2 and 1600 in sizes
    for name in ("transform.power", "smoothness"):
        one, other = found.draws[name], expected.draws[name]
        assert abs(one.mean() - other.mean()) < other.std()
    new = table[::9].assign(x=lambda t: t.x + 0.01)
    one, other = found.predict(new), expected.predict(new)
    assert np.std((one.mean - other.mean) / other.sd) < 0.1


class Scattered(nsgp.Likelihood):
    """A plugin that was written for the table's own coordinates."""

    def bind(self, coords, smoothness=0.5):
        np.testing.assert_array_equal(coords, ridges()[XY])
        return nsgp.NNGP(8).bind(coords, smoothness)


class Watching(nsgp.ExactKriging):
    def prepare(self, coords, new_coords, joint):
        np.testing.assert_array_equal(coords, ridges()[XY])


@pytest.mark.parametrize(
    "model",
    [
        lambda: planar(ridges(ratio=1.3)),
        lambda: planar(anisotropy="isotropic"),
        lambda: planar(axis_scale=[1, 1]),
        lambda: planar(likelihood=Scattered()),
    ],
    ids=["weak", "isotropic", "given", "plugin"],
)
def test_the_graph_stays_unless_another_is_wanted_and_needed(model):
    assert tables.laplace(model := model()).model is model


def test_a_plugins_predictor_keeps_the_tables_coordinates():
    fit, new = tables.laplace(planar(), 2), {"x": [0.5], "y": [0.5]}
    found, expected = (fit.predict(new, predictor=p) for p in (Watching(), nsgp.LocalKriging(500)))
    np.testing.assert_allclose([found.mean, found.sd], [expected.mean, expected.sd], rtol=1e-6)


@pytest.mark.parametrize("build", [planar, timed])
def test_a_loaded_or_resumed_fit_has_the_same_graph(build, tmp_path):
    whole = tables.sample(build(), 12, warmup=10, chains=1)
    tables.sample(build(), 5, warmup=10, chains=1, path=tmp_path / "a")
    with pytest.warns(nsgp.ConvergenceWarning):
        tables.assert_same_draws(nsgp.resume(tmp_path / "a", 12, progress=False, workers=1), whole)
    loaded = nsgp.load(tmp_path / "a")
    assert log_posterior(loaded.model, whole) == log_posterior(whole.model, whole)
    found, expected = (x.predict(predictor=nsgp.LocalKriging(5)).mean for x in (loaded, whole))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("build", [planar, timed])
def test_the_graph_does_not_depend_on_the_order_of_the_rows(build):
    fit = tables.laplace(model := build())
    shuffled = model.data.sample(frac=1, random_state=0)
    other = (
        planar(shuffled) if build is planar else networks.model(shuffled, likelihood=nsgp.NNGP(8))
    )
    found = log_posterior(tables.laplace(other).model, fit)
    assert found == pytest.approx(log_posterior(fit.model, fit), rel=1e-10)


@pytest.mark.parametrize("name", ["format4-anisotropic", "format5"])
def test_a_released_file_keeps_its_neighbours(name):
    """The expected values were written with the file. Never regenerate either."""
    fit, expected = nsgp.load(DATA / f"{name}.h5"), pd.read_csv(DATA / f"{name}.csv")
    p = fit.predict(expected, predictor=nsgp.LocalKriging(4))
    np.testing.assert_allclose([p.mean, p.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    for each in (fit, fit.extend(2, progress=False)):
        posterior = each.model.log_posterior()
        found = [posterior(np.full(posterior.size, u)) for u in expected.u]
        np.testing.assert_allclose(found, expected.log_posterior, rtol=1e-8)
