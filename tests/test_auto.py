"""`Model.auto`: what it chooses, that it is safe, and that it is an ordinary model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp.automatic import parts

XY = ["x", "y"]


def simulated(n=200, seed=0, slope=0.0, coords=XY, stretch=1.0):
    """A process whose log SD rises by `slope` from x = 0 to x = 1."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(n, len(coords))), columns=coords)
    ranges = np.diag(np.array([0.15 * stretch, 0.15, 0.15][: len(coords)]) ** 2)
    sd = np.exp(slope * (table.x.to_numpy() - 0.5))
    fields = nsgp.Fields(0 * sd, sd, np.full(n, 0.15), np.tile(ranges, (n, 1, 1)))
    return table.assign(z=nsgp.Exact().bind(table.to_numpy(), 1.0).simulate(fields, rng))


def auto(table, coords=XY, **options):
    return nsgp.Model.auto(table, "z", coords, **options)


def spec(model):
    return model._problem.spec


def crps(model, hidden):
    return tables.laplace(model, 200).predict(hidden, draws=64).scores(hidden.z).crps.mean()


def plain(table):
    return nsgp.Model(table, "z", XY, smoothness=1.0)


def test_it_finds_a_varying_sd_and_predicts_better():
    known, hidden = (table := simulated(900, slope=3))[:400], table[400:]
    model = auto(known, transform=None)
    fit = tables.laplace(model, 200)
    found = np.log(fit.fields(hidden).sd[0]).mean(axis=0)
    assert np.corrcoef(found, hidden.x)[0, 1] > 0.9 and fit.stats["evidence_gain"].min() > 20
    assert crps(model, hidden) < 0.97 * crps(plain(known), hidden)


@pytest.mark.parametrize("n", [30, 120])
def test_on_stationary_data_it_predicts_as_the_stationary_model_does(n):
    ratios = []
    for seed in range(5):
        known, hidden = (table := simulated(n + 300, seed))[:n], table[n:]
        ratios.append(crps(auto(known), hidden) / crps(plain(known), hidden))
    assert np.mean(ratios) < 1.01 + 2 * np.std(ratios, ddof=1) / np.sqrt(5) < 1.07


def test_outliers_are_set_aside_and_do_not_bend_the_fields():
    clean = simulated()
    dirty = clean.assign(z=clean.z + 40 * clean.index.isin([5, 77]))
    assert spec(auto(clean)).outliers is None
    with pytest.warns(nsgp.DataWarning, match="rows 5, 77"):
        model = auto(dirty)
    assert np.flatnonzero(spec(model).outliers).tolist() == [5, 77]
    first, second = (tables.laplace(each, 400).fields() for each in (auto(clean), model))
    for slot in ("sd", "nugget"):
        a, b = (np.log(getattr(fields, slot)[0]) for fields in (first, second))
        assert np.abs((a.mean(0) - b.mean(0)) / a.std(0)).max() < 0.6


def test_outliers_are_marked_on_the_callers_rows():
    table = simulated()
    table.loc[[0, 1, 9], "z"] = np.nan, np.nan, 50
    with pytest.warns(nsgp.DataWarning) as caught:
        model = auto(table.set_axis(table.index + 1000))
    assert "row 1009" in str(caught[0].message)
    assert model.data.index[model._problem.observation.outliers].tolist() == [1009]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda z: z + 10, "None"),
        (lambda z: np.exp(z), ("BoxCox(linear_tails", "SinhArcsinh")),
        (lambda z: 3 - np.exp(z), "SinhArcsinh"),
        (lambda z: np.maximum(z, 0) ** 2, "BoxCox(power=0.5"),
    ],
    ids=["normal", "skewed", "negative", "zeros"],
)
def test_a_transform_is_used_where_it_helps(change, expected):
    table = simulated(500).assign(z=lambda t: change(t.z))
    model = auto(table[:200])
    assert repr(spec(model).transform).startswith(expected)
    if expected != "None":
        assert crps(model, table[200:]) < crps(plain(table[:200]), table[200:])


def test_a_flat_patch_does_not_make_the_fields_collapse():
    table = simulated(700).assign(z=lambda t: np.maximum(t.z - t.z.quantile(0.65), 0) ** 1.5)
    known, hidden = table[:400], table[400:]
    assert isinstance(spec(model := auto(known)).nugget, nsgp.Fixed)
    assert crps(model, hidden) < 0.9 * crps(plain(known), hidden)


def test_wild_codes_are_set_aside_even_side_by_side():
    table = simulated(100).sort_values("x", ignore_index=True)
    table.loc[1, XY] = table.loc[0, XY] + 0.001
    table.loc[[0, 1, 30, 50, 70, 90], "z"] = -9999
    with pytest.warns(nsgp.DataWarning) as caught:
        model = auto(table)
    assert np.array_equal(spec(model).outliers, table.z == -9999) and len(caught) == 1
    assert spec(model).transform is None


@pytest.mark.parametrize("cause", ["region", "covariate"])
def test_wild_values_with_a_cause_are_kept(cause):
    table = simulated()
    table["mine"] = np.hypot(table.x, table.y) < 0.3 if cause == "region" else table.index < 10
    table["z"] += 100 * table.mine
    outliers = spec(auto(table, covariates=["mine"] * (cause == "covariate"))).outliers
    assert outliers is None or outliers.sum() < table.mine.sum() / 4


def test_a_kink_in_noise_free_data_is_no_outlier():
    assert spec(auto(simulated(400).assign(z=lambda t: np.abs(t.x - 0.5)))).outliers is None


def test_a_root_is_refused_where_it_would_blow_up_a_covariate():
    table = simulated().assign(flow=np.random.default_rng(1).lognormal(size=200))
    table["z"] = np.maximum(0, 5 * table.flow - 2 + table.z)
    assert (table.z == 0).mean() > 0.1
    assert spec(auto(table, covariates="flow")).transform.power == 1


def test_copied_rows_do_not_pass_for_an_absence_of_noise():
    table = simulated().assign(z=lambda t: t.z + np.random.default_rng(1).normal(0, 0.6, 200))
    fit = tables.laplace(auto(pd.concat([table, table[:15]]), transform=None))
    low, high = np.quantile(tables.laplace(plain(table), 200).draws["nugget"], [0.025, 0.975])
    assert low < np.median(fit.fields().nugget) < high
    assert "Fixed by the model" in fit.describe()
    assert isinstance(spec(auto(pd.concat([table, table[:1]]))).nugget, nsgp.Multiscale)


def test_a_direction_is_found():
    fit = tables.laplace(auto(simulated(250, stretch=4.0)), 200)
    matrices = fit.fields().anisotropy
    assert np.median(np.sqrt(matrices[..., 0, 0] / matrices[..., 1, 1])) == pytest.approx(
        4, rel=0.3
    )


def test_a_local_direction_is_not_learnt_from_tracks():
    table = simulated(300)
    tracks = table.assign(y=np.round(4 * table.y) / 4)
    assert 8 in spec(auto(table)).anisotropy.shape.levels
    assert 8 not in spec(auto(tracks)).anisotropy.shape.levels


@pytest.mark.parametrize("coords", [["x"], ["x", "y", "height"]])
def test_other_dimensions(coords):
    table = simulated(400, coords=coords)
    known, hidden = table[:150], table[150:]
    scores = tables.laplace(auto(known, coords), 100).predict(hidden).scores(hidden.z)
    assert 0.88 < scores.coverage.mean() < 0.995


def test_on_the_sphere_size_and_direction_vary():
    table = simulated(150).assign(x=lambda t: 160 + 40 * t.x, y=lambda t: 40 * t.y)
    fit = tables.laplace(auto(table, geometry="sphere"), 50)
    assert {"anisotropy.size.weights", "anisotropy.shape2.weights"} <= fit.draws.keys()
    assert "(km)" in fit.describe()
    assert np.corrcoef(fit.predict().mean, table.z)[0, 1] > 0.95


def test_repeated_sites_and_categories():
    rng, table = np.random.default_rng(0), pd.concat([simulated(70)] * 3, ignore_index=True)
    table["land use"] = rng.choice(["field", "town"], len(table))
    town = table["land use"] == "town"
    table["z"] += 2 * town + np.where(town, 0.8, 0.2) * rng.normal(size=len(table))
    fit = tables.laplace(auto(table, covariates="land use", transform=None), 200)
    nugget, mean = np.log(fit.fields().nugget[0]).mean(0), fit.fields().mean[0].mean(0)
    assert nugget[town].mean() - nugget[~town].mean() == pytest.approx(np.log(4), abs=0.4)
    assert mean[town].mean() - mean[~town].mean() == pytest.approx(2, abs=0.3)


def test_any_choice_can_be_replaced():
    table = simulated().assign(z=lambda t: np.exp(t.z), error=0.1)
    given = {"smoothness": 1.5, "likelihood": nsgp.SGV(6), "sd": nsgp.Linear("x")}
    model = auto(table, **given)
    assert repr([getattr(spec(model), name) for name in given]) == repr(list(given.values()))
    assert spec(model).transform is not None and "Multiscale" in str(model)
    # Known errors are in the response's units.
    assert spec(auto(table, nugget=nsgp.Fixed("error"))).transform is None
    assert spec(auto(table, nugget=0.1)).transform.power == 1
    with pytest.raises(TypeError, match="covariates"):
        auto(table, covariate="x")


def test_units_and_the_order_of_rows_change_nothing():
    table = simulated(260, slope=2).assign(z=lambda t: np.exp(t.z / 2))
    other = table.assign(x=1e3 * table.x, y=1e3 * table.y, z=50 * table.z)[::-1]
    first, second = (tables.laplace(auto(t), 200).predict(t.sort_index()) for t in (table, other))
    assert np.abs((first.mean - second.mean / 50) / first.sd).max() < 0.2


@pytest.fixture(scope="module")
def model():
    table = tables.stations(70).assign(z=lambda t: np.exp(t.z / 2))
    return auto(table, covariates=["elevation", "soil"])


def test_a_saved_fit_does_not_depend_on_auto(model, tmp_path, monkeypatch):
    (fit := tables.laplace(model, 40)).save(tmp_path / "fit.h5")
    monkeypatch.setattr(parts, "screen", None)
    monkeypatch.setattr("nsgp.processes.multiscale.KNOTS", (3, 5))
    for other in (nsgp.load(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(other.predict().mean, fit.predict().mean)
        assert other.describe() == fit.describe()
        assert repr(other.model.priors) == repr(model.priors)


def test_a_saved_run_continues_exactly(model, tmp_path):
    tables.sample(model, 3, warmup=6).save(tmp_path / "run.h5")
    with pytest.warns(nsgp.ConvergenceWarning):
        longer = nsgp.load(tmp_path / "run.h5").extend(3, progress=False, workers=1)
    tables.assert_same_draws(longer, tables.sample(model, 6, warmup=6))


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_cross_validation_and_loo_agree(model):
    folds = nsgp.cross_validate(model, 5, method="laplace", seed=1, progress=False, workers=1)
    loo = tables.laplace(model, 200).loo()
    assert folds.pointwise.crps.corr(loo.pointwise.crps, method="spearman") > 0.85
