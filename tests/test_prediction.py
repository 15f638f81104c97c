"""`Fit.predict`, `Fit.fields` and `Model.simulate`, against dense formulas."""

import copy
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pandas as pd
import pytest
import tables
from scipy import integrate, stats

import nsgp
from nsgp.predictive import forecaster, mixture

NEW = tables.stations(7, seed=5).set_axis(list("gfedcba"))


@pytest.fixture(scope="module")
def fit():
    fields = {
        "mean": nsgp.Linear("scale(elevation) + soil"),
        "sd": nsgp.Linear("bs(elevation, df=3)"),
    }
    return tables.laplace(tables.model(anisotropy=nsgp.Componentwise(), **fields), 9)


@pytest.fixture(scope="module")
def dense(fit):
    """Each draw's mean and covariance of the response at NEW."""
    both = pd.concat([fit.model.data, NEW])
    f, coords, z = fit.fields(both), both[["x", "y"]].to_numpy(), fit.model.data.z.to_numpy()
    parts = []
    for draw in zip(f.mean[0], f.sd[0], f.nugget[0], f.anisotropy[0], strict=True):
        mean, matrix = oracles.kriging(coords, z, nsgp.Fields(*draw), 0.5)
        parts.append((mean, matrix + np.diag(draw[2][60:] ** 2)))
    return tuple(map(np.array, zip(*parts, strict=True)))


@pytest.mark.parametrize(
    "predictor", [None, nsgp.LocalKriging(60), nsgp.JointVecchia(60)], ids=repr
)
def test_summaries_are_those_of_the_mixture(fit, dense, predictor):
    parts = stats.norm(dense[0], np.einsum("sii->si", dense[1]) ** 0.5)
    p, y = fit.predict(NEW, predictor=predictor), NEW.z.to_numpy()
    np.testing.assert_allclose(p.mean, parts.mean().mean(0))
    np.testing.assert_allclose(p.sd**2, parts.var().mean(0) + parts.mean().var(0))
    np.testing.assert_allclose(parts.cdf(p.quantile(0.95)).mean(0), 0.95)
    np.testing.assert_allclose(p.exceedance(2.0), parts.sf(2.0).mean(0))
    scores, (low, high) = p.scores(y), p.interval()
    np.testing.assert_allclose(scores.log_score, -np.log(parts.pdf(y).mean(0)))
    crps = integrate.quad_vec(
        lambda t: parts.cdf(y - t).mean(0) ** 2 + parts.sf(y + t).mean(0) ** 2, 0, 40
    )
    np.testing.assert_allclose(scores.crps, crps[0], rtol=1e-6)
    np.testing.assert_allclose(
        scores.interval_score, high - low + 40 * np.abs(np.clip(y, low, high) - y)
    )
    assert list(p.to_frame([0.5]).index) == list("gfedcba")


def test_the_process_leaves_out_the_nugget(fit):
    gap = fit.predict(NEW).sd ** 2 - fit.predict(NEW, target="process").sd ** 2
    np.testing.assert_allclose(gap, np.mean(fit.draws["nugget"] ** 2))


def test_joint_draws_give_area_averages(fit, dense):
    p, w = fit.predict(NEW, joint=True, draws=1800, seed=1), np.arange(7) / 21
    assert p.draws.shape == (1800, 7)
    means, variances = dense[0] @ w, dense[1] @ w @ w
    test = stats.kstest(
        p.area_average(21 * w), lambda t: stats.norm(means, variances**0.5).cdf(t[:, None]).mean(1)
    )
    assert test.pvalue > 1e-3
    np.testing.assert_allclose(p.area_exceedance(2.0).mean(), p.exceedance(2.0).mean())
    first, second = (fit.predict(NEW, joint=True, draws=3, seed=4).draws for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_new_sites_reuse_the_training_scaling(fit):
    np.testing.assert_allclose(fit.fields(fit.model.data[5:7]).mean, fit.fields().mean[..., 5:7])


def test_tiles_and_streaming_change_nothing(fit, monkeypatch):
    kept = fit.predict(NEW, predictor="local_kriging")
    monkeypatch.setattr(forecaster, "TILE_SITES", 3)
    monkeypatch.setattr(mixture, "_KEPT_COMPONENTS", 0)
    streamed = fit.predict(NEW, predictor="local_kriging")
    np.testing.assert_allclose(streamed.mean, kept.mean)
    np.testing.assert_allclose(streamed.quantile(0.9), kept.quantile(0.9))


class Noisy(nsgp.Predictor):
    """Cheap moments that differ by site and by draw. It counts the sites that it predicts."""

    def __init__(self, sitewise=True):
        self.sitewise, self.predicted = sitewise, 0

    def moments(self, problem, rng):
        self.predicted += len(problem.new_coords)
        x, y = problem.new_coords.T
        return x * problem.new_fields.mean, (y * problem.new_fields.sd) ** 2


SUMMARIES = [
    lambda p: p.scores(1.0),
    lambda p: p.interval(),
    lambda p: p.quantile([0.1, 0.5, 0.999]),
    lambda p: p.cdf(np.linspace(0, 2, len(p))),
    lambda p: p.exceedance(3.0),
]


@pytest.fixture(scope="module")
def many_draws():
    return tables.laplace(tables.model(likelihood=nsgp.NNGP(4)), 200)


def scattered(count):
    return dict(zip("xy", np.random.default_rng(0).uniform(size=(2, count)), strict=True))


@pytest.mark.parametrize("sitewise", [True, False])
def test_a_summary_costs_no_pass_if_kept_and_one_if_not(many_draws, monkeypatch, sitewise):
    predictor, grid, one_pass = Noisy(sitewise), scattered(2500), 40 * 2500
    kept = many_draws.predict(grid, predictor=predictor, draws=40)
    expected = [summary(kept) for summary in SUMMARIES]
    assert predictor.predicted == one_pass
    monkeypatch.setattr(mixture, "memory_limit", lambda: 4 * 16 * 40 * 1100)
    streamed = many_draws.predict(grid, predictor=predictor, draws=40)
    np.testing.assert_array_equal(streamed.sd, kept.sd)
    for summary, values in zip(SUMMARIES, expected, strict=True):
        predictor.predicted = 0
        np.testing.assert_allclose(summary(streamed), values, rtol=1e-12)
        assert predictor.predicted == one_pass


def test_kept_tiles_come_back_from_an_executor(many_draws, monkeypatch):
    options = {"table": scattered(50), "predictor": Noisy(), "draws": 5}
    whole = many_draws.predict(**options)
    monkeypatch.setattr(forecaster, "TILE_SITES", 20)
    with ThreadPoolExecutor(2) as executor:
        for tiled in (many_draws.predict(**options, executor=e) for e in (None, executor)):
            np.testing.assert_array_equal(tiled.interval(), whole.interval())


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("tile", [8_000, 50_000])
def test_components_are_kept_without_a_second_copy(many_draws, monkeypatch, tile):
    monkeypatch.setattr(forecaster, "TILE_SITES", tile)
    grid, size = scattered(16_000), 16 * 200 * 16_000
    peak = peak_bytes(lambda: many_draws.predict(grid, predictor=Noisy()).interval())
    assert size < peak < 1.2 * size


@pytest.mark.parametrize("predictor", [None, Noisy(sitewise=False)], ids=["tiled", "whole"])
def test_memory_does_not_grow_with_draws(many_draws, monkeypatch, predictor):
    monkeypatch.setattr(mixture, "_KEPT_COMPONENTS", 120_000)
    grid = scattered(8_000)

    def score(draws):
        many_draws.predict(grid, draws=draws, predictor=predictor, progress=False).scores(1.0)

    score(1)  # the first call imports modules
    assert peak_bytes(lambda: score(100)) < 1.2 * peak_bytes(lambda: score(15))


def test_simulate_uses_the_given_parameters():
    model, truth = tables.model(tables.stations(4)), {"mean": 5, "sd": 2, "nugget": 1}
    z = np.array([model.simulate(truth, seed=seed).z for seed in range(300)])
    assert stats.kstest(z[:, 0], stats.norm(5, 5**0.5).cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match="Did you mean 'nugget'"):
        model.simulate({"nuget": 1})


def test_models_and_fits_read_well(fit):
    assert all(name in repr(fit.model) for name in fit.draws)
    assert "diagonal < 2" in repr(tables.model(anisotropy=nsgp.Isotropic(max_diagonal=2)))
    assert "mean.coefficients[soil[T.loam]]" in repr(fit)
    odd = nsgp.Model(tables.stations().rename(columns={"z": "<b>z"}), "<b>z", "x")
    assert "&lt;b&gt;z" in odd._repr_html_()
    assert "<table" in fit._repr_html_()


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"family": "poisson"}])
@pytest.mark.parametrize("grid", [False, True])
def test_a_prediction_can_be_pickled_and_copied(options, joint, grid):
    counts = tables.stations(20).assign(z=1 + np.arange(20) % 5)
    table = nsgp.grid((0, 0, 1, 1), 0.5) if grid else NEW
    found = tables.laplace(tables.model(counts, **options)).predict(table, joint=joint)
    for same in (pickle.loads(pickle.dumps(found)), copy.copy(found), copy.deepcopy(found)):
        assert same.to_xarray([0.1]).identical(found.to_xarray([0.1]))


def square(side):
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, side)])
    return {"x": x.ravel(), "y": y.ravel()}


@pytest.mark.parametrize("likelihood", [None, "exact"])
def test_a_small_survey_has_joint_maps_of_any_size(likelihood):
    small = tables.laplace(tables.model(likelihood=likelihood), 2)
    assert np.isfinite(small.predict(square(400), joint=True, seed=1).draws).all()


def test_joint_draws_of_a_large_map_have_the_dense_distribution(fit):
    table, count = pd.DataFrame(square(24)).assign(elevation=0.0, soil="clay"), 450
    exact = {"predictor": "exact_kriging", "seed": 1}
    found, dense = fit.predict(table), fit.predict(table, **exact)
    np.testing.assert_allclose([found.mean, found.sd], [dense.mean, dense.sd], rtol=1e-7)
    first, second = (
        fit.predict(table, joint=True, draws=count, **options).area_average()
        for options in ({"seed": 2}, exact)
    )
    assert abs(first.mean() - second.mean()) < 4 * second.std() * (2 / count) ** 0.5
    assert first.std() == pytest.approx(second.std(), rel=4 / count**0.5)


def test_a_heavy_map_is_dense_only_if_exact_was_asked_for():
    table, cells = tables.stations(400), square(100)
    default, named = (tables.laplace(tables.model(table, likelihood=x)) for x in (None, "exact"))
    dense = named.predict({x: cells[x][::100] for x in cells})
    np.testing.assert_allclose(named.predict(cells).mean[::100], dense.mean, rtol=1e-7)
    errors = np.abs(default.predict(cells).mean[::100] - dense.mean) / dense.sd
    assert 1e-6 < errors.max() < 0.1


@pytest.mark.parametrize("joint", [False, True])
def test_copied_rows_with_next_to_no_nugget_are_predicted(joint):
    table, known = tables.stations(30), {"mean": 2.0, "sd": 1.0, "anisotropy": 0.09}
    single, copied = (
        tables.laplace(tables.model(x, **known), 40) for x in (table, pd.concat([table, table[:5]]))
    )
    single.draws["nugget"][:] = copied.draws["nugget"][:] = 1e-10
    with pytest.raises(ValueError, match="numerically singular"):
        copied.predict(NEW, predictor="exact_kriging")
    found, expected = copied.predict(NEW, joint=joint, seed=1), single.predict(NEW)
    assert np.all(
        np.abs(found.mean - expected.mean) < (4 / 40**0.5 if joint else 1e-6) * expected.sd
    )
