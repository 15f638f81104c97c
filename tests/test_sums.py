"""Sums of processes, replicates and covariates as axes, as a user meets them."""

import pickle
import re
import warnings
from pathlib import Path

import edits
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import nsgp
from nsgp import GP

PLACE, QUIET = ["x", "y"], {"progress": False}
THREE = GP("lasting") + GP("yearly", within="year") + GP("slope", by="a", smoothness=1.5)
TRUTH = {"mean": 1.0, "nugget": 0.3, "lasting.sd": 1.0, "yearly.sd": 0.7, "slope.sd": 0.5}
TRUTH |= {f"{name}.anisotropy.squared_range": 0.04 for name in ("lasting", "yearly", "slope")}
pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")


def rows(n, seed=0, stations=None):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "c", "z"])
    table[[*PLACE, "t"]], table["year"] = rng.random((n, 3)), rng.integers(2001, 2005, n)
    if stations is not None:
        table[PLACE] = table[PLACE].to_numpy()[np.arange(n) % stations]
        table["year"] = 2001 + np.arange(n) // stations
    return table.assign(kind=rng.choice(list("pqr"), n))


def parts(one, other):
    """The covariances of `THREE` at the `TRUTH`."""
    r = cdist(one[PLACE], other[PLACE]) / 0.2
    return {
        "lasting": np.exp(-r),
        "yearly": 0.49 * np.exp(-r) * np.equal.outer(one.year.values, other.year.values),
        "slope": 0.25 * (1 + r) * np.exp(-r) * np.outer(one.a, other.a),
    }


def drawn(table, seed=0):
    matrix = sum(parts(table, table).values()) + 0.09 * np.eye(len(table))
    noise = np.random.default_rng(seed).normal(size=len(table))
    return table.assign(z=1 + np.linalg.cholesky(matrix) @ noise)


def kriged(known, new, names=("lasting", "yearly", "slope")):
    """The mean and covariance of some of those processes' sum."""
    matrix = sum(parts(known, known).values()) + 0.09 * np.eye(len(known))
    cross, prior = (sum(parts(new, other)[name] for name in names) for other in (known, new))
    weights = np.linalg.solve(matrix, cross.T).T
    return weights @ (known.z - 1), prior - weights @ cross.T


def at(model, values=TRUTH, draws=1):
    return nsgp.Fit(model, {name: np.full((1, draws), float(x)) for name, x in values.items()}, {})


def left_out(model):
    """Each row's mean given the others, which shows the likelihood's neighbours."""
    return at(model, draws=30).loo().pointwise["mean"]


@pytest.fixture(scope="module")
def small():
    return nsgp.Model(drawn(rows(150)), "z", PLACE, covariance=THREE)


@pytest.fixture(scope="module")
def large():
    return nsgp.Model(drawn(rows(1200)), "z", PLACE, covariance=THREE).approximate(200, seed=1)


def test_one_named_process_is_the_model_of_the_keywords():
    fields = {"sd": nsgp.Linear("a"), "anisotropy": nsgp.MatrixLog(), "smoothness": 1.5}
    plain = nsgp.Model(table := drawn(rows(500)), "z", PLACE, **fields)
    named = nsgp.Model(table, "z", PLACE, covariance=GP("only", **fields))
    assert repr(named.likelihood) == repr(plain.likelihood) == "SGV()"
    one, other = plain.log_posterior(), named.log_posterior()
    order = [one.names.index(name.removeprefix("only.")) for name in other.names]
    assert other(one.initial[order]) == pytest.approx(one(one.initial))
    fit = named.approximate(20, seed=1)
    whole, alone = fit.predict(table[:9], target="process"), fit.term("only", table[:9])
    np.testing.assert_allclose(alone.mean + fit.draws["mean"].mean(), whole.mean)


def test_the_log_posterior_is_that_of_the_dense_formula(small):
    density, table = small.log_posterior(), small.data.astype(float)
    matrix = sum(parts(table, table).values()) + 0.09 * np.eye(len(table))
    expected, u = (
        stats.multivariate_normal(cov=matrix).logpdf(table.z - 1),
        density.unconstrain(TRUTH),
    )
    assert density(u) == pytest.approx(expected - u @ u / 2)


MODELS = {
    "fields": {
        "covariance": GP("one", sd=nsgp.Linear("a"), anisotropy=nsgp.MatrixLog(nsgp.Linear("x")))
        + GP("two", sd=nsgp.KnotGP(4), anisotropy=nsgp.Componentwise(), by="b", within="year")
    },
    "covariates": {
        "covariance": GP("one", axes=["x", "a", "kind"], smoothness=nsgp.LogNormal(0, 0.3))
        + GP("two", axes=["b", "c"], smoothness=2.5)
    },
    "time": {
        "time": "t",
        "covariance": GP("one", time_range=nsgp.Linear("a"))
        + GP("two", axes="t")
        + GP("three", axes=PLACE, anisotropy=nsgp.Axiswise()),
    },
    "sphere": {
        "geometry": "sphere",
        "covariance": GP("one", anisotropy=nsgp.MatrixLog()) + GP("two", axes=["y", "a"]),
    },
    "transform": {"covariance": THREE, "transform": nsgp.SinhArcsinh(), "mean": nsgp.Linear("a")},
    "t errors": {"covariance": THREE, "family": nsgp.StudentT()},
    "shared": {"replicates": "year", "sd": nsgp.Linear("x"), "mean": nsgp.Linear("a")},
    # At the start the fields are alike in every year, but their derivatives are not.
    "not shared": {"replicates": "year", "sd": nsgp.Linear("a"), "nugget": nsgp.Groups("year")},
    "outliers": {"replicates": "year", "outliers": np.arange(60) == 20},
    "nested": {"replicates": "year", "covariance": GP("one") + GP("two", within="kind")},
}


@pytest.mark.parametrize(
    "likelihood", [nsgp.Exact(), nsgp.NNGP(7), nsgp.NNGP(7, inducing=9)], ids=repr
)
@pytest.mark.parametrize("name", [name for name in MODELS if "family" not in MODELS[name]])
def test_gradients_match_differences(name, likelihood):
    table = drawn(rows(60, stations=15))
    density = nsgp.Model(table, "z", PLACE, likelihood=likelihood, **MODELS[name]).log_posterior()
    u, steps = density.initial, 1e-5 * np.eye(density.size)
    expected = [(density(u + h) - density(u - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(density.value_and_grad(u)[1], expected, rtol=2e-4, atol=2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_everything_on_a_fit_works(name, tmp_path):
    table, new = drawn(rows(60, stations=15)), rows(12, 1)
    model = nsgp.Model(table, "z", PLACE, likelihood=nsgp.NNGP(11, inducing=8), **MODELS[name])
    fit = model.approximate(30, seed=1)
    fit.save(tmp_path / "fit.h5")
    for other in (nsgp.load(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(fit))):
        assert other.describe() == fit.describe()
        np.testing.assert_allclose(other.predict(new).sd, fit.predict(new).sd)
        np.testing.assert_allclose(other.loo().pointwise.crps, fit.loo().pointwise.crps)
    assert np.isfinite(fit.predict(new, joint=True, seed=1).draws).all()
    assert all(np.isfinite(fit.term(term, new).sd).all() for term in fit.terms)
    assert "nan" not in fit.describe() and np.isfinite(fit.fields(new).sd).all()
    assert np.isfinite(model.simulate(seed=1).z).all()
    nsgp.plot.variogram(fit, draws=4)
    nsgp.plot.coefficients(fit)


@pytest.mark.parametrize("family", [None, nsgp.Poisson()])
def test_both_engines_agree_and_a_run_resumes(family, tmp_path):
    narrow = {"anisotropy": nsgp.Constant(nsgp.LogNormal(np.log(0.04), 0.5))}
    covariance = GP("lasting", **narrow) + GP("yearly", within="year", **narrow)
    table = drawn(rows(120, stations=30).assign(a=0.0))
    table["z"] = (
        table.z if family is None else np.random.default_rng(0).poisson(np.exp(table.z + 1))
    )
    options = {"nugget": 0.3, "likelihood": nsgp.NNGP(15), "family": family}
    model = nsgp.Model(table, "z", PLACE, covariance=covariance, **options)
    model.sample(100, warmup=80, chains=1, seed=1, path=tmp_path / "run.h5", **QUIET)
    sampled, laplace = nsgp.resume(tmp_path / "run.h5", draws=300), model.approximate(seed=1)
    for name in ("lasting.sd", "yearly.sd"):
        one, other = np.log(sampled.draws[name]), np.log(laplace.draws[name])
        assert abs(one.mean() - other.mean()) < 0.5 * other.std()
        assert 0.7 < one.std() / other.std() < 1.4


PREDICTORS = [None, nsgp.ExactKriging(), nsgp.AdaptiveKriging(0), nsgp.LocalKriging(150)]


@pytest.mark.parametrize("predictor", PREDICTORS, ids=repr)
def test_kriging_is_that_of_the_dense_formula(small, predictor):
    new = rows(20, 1).assign(year=np.tile([2001, 2003, 2050, 2051], 5))
    mean, matrix = kriged(drawn(rows(150)), new)
    found = at(small).predict(new, target="process", predictor=predictor)
    np.testing.assert_allclose([found.mean - 1, found.sd**2], [mean, matrix.diagonal()], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "columns"),
    [("lasting", PLACE), ("yearly", [*PLACE, "year"]), ("slope", [*PLACE, "a"])],
)
def test_a_process_alone_needs_only_its_own_columns(small, name, columns):
    mean, matrix = kriged(drawn(rows(150)), new := rows(20, 1), [name])
    found = at(small).term(name, new[columns])
    np.testing.assert_allclose([found.mean, found.sd**2], [mean, matrix.diagonal()], atol=1e-7)


def test_neighbours_krige_nearly_as_well_as_all_the_rows(large):
    known, new, fit = drawn(rows(1200)), rows(300, 1), at(large.model)
    found = {name: fit.term(name, new) for name in ("lasting", "slope")}
    found[None] = fit.predict(new, target="process")
    for name, own in found.items():
        mean, matrix = kriged(known, new, *[[name]] * bool(name))
        excess = np.mean((own.mean - (name is None) - mean) ** 2 / matrix.diagonal())
        assert excess < 0.04 and np.abs(own.sd / np.sqrt(matrix.diagonal()) - 1).mean() < 0.02


@pytest.mark.parametrize(
    ("n", "predictor"), [(150, None), (150, nsgp.ExactKriging()), (600, nsgp.AdaptiveKriging())]
)
def test_joint_draws_have_the_dense_covariance(n, predictor):
    known, new = drawn(rows(n)), rows(200, 1).assign(year=np.tile([2001, 2050], 100))
    model, count = nsgp.Model(known, "z", PLACE, covariance=THREE), 300
    found = at(model).predict(
        new, target="process", joint=True, draws=count, predictor=predictor, seed=1
    )
    mean, matrix = kriged(known, new)
    for weights in (new.year == 2050, new.year == 2001, new.x - 0.5, new.a, np.eye(200)[0]):
        weights = np.asarray(weights, float)
        scores = (found.draws - 1 - mean) @ weights / np.sqrt(weights @ matrix @ weights)
        assert abs(scores.mean()) < 0.3 and abs(scores.std() - 1) < 4 / np.sqrt(2 * count)


def test_the_parameters_and_the_shares_are_recovered(large):
    table = large.summary(0.999)
    assert all(table.lower[name] < value < table.upper[name] for name, value in TRUTH.items())
    text = " ".join(large.describe().split())
    for name, variance in {"lasting": 1, "yearly": 0.49, "slope": 0.25, "the nugget": 0.09}.items():
        share = int(re.search(rf"{name} (\d+)% \[", text)[1])
        assert abs(share - 100 * variance / 1.83) < 15


def test_a_search_that_starts_on_a_share_of_the_rows_ends_at_the_same_fit(large, monkeypatch):
    monkeypatch.setattr("nsgp.laplace.search._THINNED_FROM", 1000)
    bind, calls = nsgp.NNGP.bind_sum, []
    monkeypatch.setattr(nsgp.NNGP, "bind_sum", lambda *args: calls.append(args) or bind(*args))
    found = nsgp.Model(drawn(rows(1200)), "z", PLACE, covariance=THREE).approximate(200, seed=1)
    assert {len(context.alike) for _, context in calls} == {150, 1200}
    for name in TRUTH:
        one, other = found.draws[name], large.draws[name]
        assert abs(one.mean() - other.mean()) < other.std()


def test_the_fields_of_each_process_and_of_the_sum(small):
    fit, new = at(small), rows(5, 1)
    assert fit.fields(new[PLACE], process="slope").sd == pytest.approx(0.5)
    np.testing.assert_allclose(fit.fields(new).sd[0, 0] ** 2, 1.49 + 0.25 * new.a**2)
    with pytest.raises(ValueError, match=r"no process 'slop'.*'slope'"):
        fit.fields(process="slop")


def test_leave_one_out_and_cross_validation_agree(large):
    loo = large.loo(draws=50).pointwise
    folds = nsgp.cross_validate(large.model, 4, method="laplace", draws=20, seed=1, **QUIET)
    assert 1 < folds.pointwise.crps.mean() / loo.crps.mean() < 1.15
    assert abs(loo.coverage.mean() - 0.95) < 0.025


def test_the_fitted_variogram_is_that_of_pairs_within_a_year(large):
    lines = nsgp.plot.variogram(at(large.model), regions=1, directions=1, draws=1).get_lines()
    curves = [line.get_xydata() for line in lines if len(line.get_xdata()) > 3]
    lag = curves[0][:, 0] / 0.2
    expected = 0.09 + 1.49 * (1 - np.exp(-lag)) + 0.25
    assert min(np.abs(curve[:, 1] / expected - 1).max() for curve in curves) < 0.12


def test_maps_name_their_process(large):
    assert "(yearly)" in nsgp.plot.field(large, "yearly.range", draws=4)[0].get_title()
    assert "(slope)" in nsgp.plot.ellipses(large, process="slope", draws=4).get_title()
    assert "(lasting)" in nsgp.plot.correlation(large, (0.5, 0.5), draws=4).get_title()
    plt.close("all")
    with pytest.raises(ValueError, match=r"several processes.*'lasting.sd', 'yearly.sd'"):
        nsgp.plot.field(large, "sd")
    with pytest.raises(ValueError, match=r"through the process 'slope'.*fit.term"):
        nsgp.plot.effect(large, "a")


def test_the_fit_does_not_depend_on_the_order_of_the_rows():
    table, found = drawn(rows(450, stations=90)), []
    for each in (table, table.sample(frac=1, random_state=1)):
        model = nsgp.Model(each, "z", PLACE, covariance=THREE)
        found.append(left_out(model).sort_index())
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.parametrize("engine", ["approximate", "sample"])
def test_twins_that_the_data_cannot_part_keep_their_order(engine):
    plain = nsgp.Model(rows(100), "z", PLACE)
    table = plain.simulate({"sd": 1, "nugget": 0.3, "anisotropy.squared_range": 0.02}, seed=1)
    model = nsgp.Model(table, "z", PLACE, covariance=GP("fine") + GP("broad"))
    fit = getattr(model, engine)(200, seed=1, **QUIET)
    fine, broad = (fit.draws[f"{name}.anisotropy.squared_range"] for name in ("fine", "broad"))
    assert np.all(fine <= broad)
    single = nsgp.Model(table, "z", PLACE).approximate(seed=1)
    one, other = fit.predict(new := rows(50, 1)), single.predict(new)
    assert np.abs((one.mean - other.mean) / other.sd).max() < 0.3
    np.testing.assert_allclose(one.sd, other.sd, rtol=0.1)


def test_processes_with_unlike_priors_are_not_relabelled():
    long, short = (nsgp.Constant(nsgp.LogNormal(centre, 0.3)) for centre in (-1, -6))
    covariance = GP("broad", anisotropy=long) + GP("fine", anisotropy=short)
    draws = (
        nsgp.Model(drawn(rows(80)), "z", PLACE, covariance=covariance).approximate(50, seed=1).draws
    )
    assert np.all(draws["fine.anisotropy.squared_range"] < draws["broad.anisotropy.squared_range"])


def test_bounds_hold_for_each_process():
    bounded = [
        GP(name, anisotropy=nsgp.Isotropic(max_diagonal=x)) for name, x in [("p", 1), ("q", 0.001)]
    ]
    model = nsgp.Model(drawn(rows(80)), "z", PLACE, covariance=sum(bounded))
    draws = model.approximate(100, seed=1).draws
    assert (
        draws["q.anisotropy.squared_range"].max()
        < 0.001
        < draws["p.anisotropy.squared_range"].max()
        < 1
    )


def test_covariates_with_any_skew_are_found_and_idle_ones_switched_off():
    table, rng = rows(600), np.random.default_rng(1)
    signal = np.sin(2 * table.a) * np.where(table.kind == "p", 1, -1)
    table = table.assign(z=signal + 0.2 * rng.normal(size=600), a=np.exp(3 * table.a))
    curve = GP("curve", axes=["a", "b", "c", "t", "kind"], smoothness=2.5)
    fit = nsgp.Model(table[:500], "z", PLACE, covariance=curve).approximate(100, seed=1)
    assert np.std(fit.predict(table[500:]).mean - signal[500:]) < 0.1
    idle = re.search("Little or no effect: (.*)\\.", fit.describe())[1]
    assert set(re.split(", | and ", idle)) == {"b", "c", "t"}
    assert np.median(fit.predict(table.assign(kind="new")).sd / fit.predict(table).sd) > 3


def test_crossed_processes_add_up_to_the_prediction():
    covariance = GP("field") + GP("curve", axes="a", smoothness=2.5)
    fit = nsgp.Model(rows(700), "z", PLACE, covariance=covariance).approximate(8, seed=1)
    total = sum(fit.term(name, new := rows(30, 1)).mean for name in fit.terms)
    whole = fit.predict(new, target="process", predictor=nsgp.ExactKriging())
    assert np.abs((total - whole.mean) / whole.sd).max() < 0.02


def test_a_lasting_field_needs_no_year_even_if_that_was_the_index():
    model = nsgp.Model(drawn(rows(50)).set_index("year"), "z", PLACE, covariance=THREE)
    mean, _ = kriged(drawn(rows(50)), new := rows(5, 1), ["lasting"])
    np.testing.assert_allclose(at(model).term("lasting", new[PLACE]).mean, mean)


@pytest.mark.parametrize(
    "options", [{"family": nsgp.StudentT()}, {"family": "poisson", "nugget": 0}]
)
def test_a_family_takes_rows_that_no_process_reaches(options):
    table = rows(80).assign(a=lambda t: t.a.clip(0), z=np.random.default_rng(0).poisson(5, 80))
    model = nsgp.Model(table, "z", PLACE, covariance=GP("slope", by="a"), **options)
    found = model.approximate(100, seed=1).predict(table[table.a == 0], target="mean")
    np.testing.assert_allclose(found.mean, 5, atol=0.8)


def test_only_processes_that_cross_get_inducing_values():
    table, field = rows(500), GP("field")
    crossed, nested = (field + GP("curve", axes=axes) for axes in (["a"], [*PLACE, "a"]))
    assert nsgp.Model(table, "z", PLACE, covariance=crossed).likelihood.inducing == 128
    assert nsgp.Model(table, "z", PLACE, covariance=nested).likelihood.inducing == 0


def test_a_network_with_gaps_is_exact_by_default():
    table = rows(3000, stations=30).sample(frac=0.9, random_state=1)
    model = nsgp.Model(table, "z", PLACE, replicates="year")
    values = {"mean": 0.0, "sd": 1.0, "nugget": 0.5, "anisotropy.squared_range": 0.04}
    expected = 0
    for _, own in table.groupby("year"):
        matrix = parts(own, own)["lasting"] + 0.25 * np.eye(len(own))
        expected += stats.multivariate_normal(cov=matrix).logpdf(own.z)
    u = (density := model.log_posterior()).unconstrain(values)
    assert repr(model.likelihood) == "Exact()" and density(u) == pytest.approx(expected - u @ u / 2)


def test_the_units_of_a_covariate_and_of_by_do_not_matter():
    table, covariance = drawn(rows(80)), GP("slope", by="a") + GP("curve", axes=["b", "kind"])
    found = []
    for each in (table, table.assign(a=1000 * table.a, b=5 + table.b / 1000)):
        density = nsgp.Model(each, "z", PLACE, covariance=covariance).log_posterior()
        found.append(density(density.initial))
    assert found[0] == pytest.approx(found[1])


def test_a_new_replicate_has_the_prior_and_one_row_is_enough_for_an_old_one():
    table = pd.concat([rows(40, stations=20), rows(1, 2).assign(year=1990)], ignore_index=True)
    values = {"mean": 1.0, "sd": 2.0, "nugget": 1.0, "anisotropy.squared_range": 0.04}
    fit, lone = at(nsgp.Model(table, "z", PLACE, replicates="year"), values), table[-1:]
    with warnings.catch_warnings(action="error"):
        found = fit.predict(pd.concat([lone, lone.assign(year=3000)]), target="process")
    np.testing.assert_allclose(found.mean, [1 + 0.8 * (lone.z.item() - 1), 1])
    np.testing.assert_allclose(found.sd**2, [0.8, 4])
    twins = pd.concat([lone.assign(year=year) for year in (3000, 3000, 3001)])
    draws = fit.predict(twins, target="process", joint=True, draws=200, seed=1).draws
    assert np.allclose(draws[:, 0], draws[:, 1]) and abs(np.corrcoef(draws.T)[0, 2]) < 0.3


def test_replicates_may_be_dates_or_text_and_a_misspelt_one_is_noticed():
    table = rows(60, stations=20)
    dated = table.assign(year=pd.to_datetime(table.year.astype(str)))
    named, found = table.assign(year="Y" + table.year.astype(str)), []
    for each in (table, dated, named):
        fit = nsgp.Model(each, "z", PLACE, replicates="year").approximate(10, seed=1)
        found.append(fit.predict(each[::7]).mean)
    np.testing.assert_allclose(found[1:], [found[0]] * 2)
    with pytest.warns(nsgp.DataWarning, match="'y2001' is predicted as a new level"):
        fit.predict(named[:1].assign(year="y2001"))
    for trained, given in [(table, dated), (dated, table)]:
        fit = nsgp.Model(trained, "z", PLACE, replicates="year").approximate(5, seed=1)
        with pytest.warns(nsgp.DataWarning, match="'year' holds .* predicted as new ones"):
            fit.predict(given[:1])


def test_auto_recovers_a_range_that_varies_sixfold_from_replicates():
    table, rng = rows(2400, stations=80), np.random.default_rng(0)
    reach = 0.08 * 6 ** (sites := table[:80]).x.to_numpy()
    square = np.add.outer(reach**2, reach**2) / 2
    matrix = (
        np.outer(reach, reach) / square * np.exp(-cdist(sites[PLACE], sites[PLACE]) / square**0.5)
    )
    table["z"] = rng.multivariate_normal(np.zeros(80), matrix + 0.09 * np.eye(80), 30).ravel()
    fit = nsgp.Model.auto(table, "z", PLACE, replicates="year").approximate(200, seed=1)
    logs = np.linalg.slogdet(fit.fields(sites[PLACE]).anisotropy[0])[1].mean(axis=0) / 4
    assert 3.5 < np.exp(np.polyfit(sites.x, logs, 1)[0]) < 9
    assert np.corrcoef(logs, sites.x)[0, 1] > 0.85


def test_auto_kriges_what_lasts_through_the_replicates():
    table = drawn(rows(1200, stations=60).assign(a=0.0))
    known, new = table[(old := np.arange(1200) % 60 < 45)], table[~old]
    fit = nsgp.Model.auto(known, "z", PLACE, replicates="year").approximate(200, seed=1)
    mean, matrix = kriged(known, new)
    found = fit.predict(new, target="process")
    assert np.mean((found.mean - 1 - mean) ** 2 / matrix.diagonal()) < 0.1
    assert np.mean(found.sd / np.sqrt(matrix.diagonal())) == pytest.approx(1, abs=0.2)
    assert "A lasting field" in fit.describe()
    # What the stations leave of it is not white noise: two near sites share most of it.
    pair = pd.DataFrame({"x": [0.5, 0.505], "y": 0.5})
    fit = nsgp.Model.auto(known[(known.x - 0.5).abs() > 0.25], "z", PLACE, replicates="year")
    fit = fit.approximate(200, seed=1)
    draws = fit.term(fit.terms[0], pair, joint=True, seed=1).draws
    assert np.corrcoef(draws.T)[0, 1] > 0.6


@pytest.mark.parametrize("kind", [nsgp.Multiscale, nsgp.BoundedMultiscale])
def test_a_trend_keeps_the_contract_of_a_process(kind):
    nsgp.testing.check_process(kind(levels=1, trend=True))


def test_auto_keeps_the_processes_that_it_is_given():
    model = nsgp.Model.auto(drawn(rows(150)), "z", PLACE, ["b"], covariance=THREE)
    assert {"slope.sd", "nugget.scales", "mean.scales"} <= model.priors.keys()
    assert np.isfinite(model.approximate(20, seed=1).predict(rows(5, 1)).sd).all()


def test_a_process_may_have_the_name_of_a_term_of_the_mean():
    covariance = GP("field") + GP("a", by="a")
    model = nsgp.Model(drawn(rows(80)), "z", PLACE, mean=nsgp.Linear("a"), covariance=covariance)
    fit, new = model.approximate(20, seed=1), rows(6, 1)
    assert fit.terms == ["Intercept", "mean.a", "field", "a"]
    total = sum(fit.term(name, new).mean for name in fit.terms)
    np.testing.assert_allclose(total, fit.predict(new, target="process").mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": GP("p", axes=["x", "yy"])}, r"GP\('p'\), the axis 'yy' is not a column"),
        ({"covariance": GP("p", by="slope")}, "by 'slope' is not a column"),
        ({"replicates": "years"}, "'years' is not a column.*'year'"),
        ({"covariance": GP("p", by="gap")}, "'gap' has missing or infinite values.*3"),
        ({"replicates": "gap"}, "'gap' has missing"),
        ({"covariance": GP("p", axes="gap")}, "'gap' has missing"),
        ({"covariance": GP("p", by="kind")}, "categorical.*within='kind'"),
        ({"covariance": GP("p", by="date")}, "holds dates"),
        ({"covariance": GP("p", by="zero")}, "zero in every row"),
        ({"covariance": GP("p", axes="z")}, "the response 'z' is also"),
        ({"covariance": GP("p"), "sd": 2}, "sd= describes a model's only process"),
        ({"covariance": GP("p"), "smoothness": 1.5}, "smoothness= describes"),
        ({"covariance": GP("p", axes="a", anisotropy=1)}, "does not run over the coordinates"),
        ({"covariance": GP("p", time_range=1)}, "does not run over the model's time"),
        ({"covariance": GP("p", axes="x", anisotropy=nsgp.MatrixLog())}, "only some of the coord"),
        ({"covariance": THREE, "likelihood": "sgv"}, r"SGV\(\) serves one process.*nsgp.NNGP"),
        ({"covariance": THREE, "likelihood": nsgp.NNGP(pool_repeats=True)}, "pool_repeats serves"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(options, message):
    table = rows(20).assign(gap=np.where(np.arange(20) == 3, np.nan, 1), zero=0)
    table["date"] = pd.Timestamp("2020")
    with pytest.raises(ValueError, match=message):
        nsgp.Model(table, "z", PLACE, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GP("sd"), "cannot name a GP"),
        (lambda: GP("a.b"), "cannot name a GP"),
        (lambda: GP(nsgp.Constant()), "first argument is its name"),
        (lambda: GP("p") + GP("p"), "two processes are named 'p'"),
        (lambda: GP("p") + nsgp.Linear("x"), "a covariance is an nsgp.GP"),
        (lambda: GP("p", axes=[]), "axes takes the name of a column"),
        (lambda: GP("p", axes=["a", "a"]), "distinct columns"),
        (lambda: GP("p", by=["a"]), "one column"),
        (lambda: GP("p", by=np.ones(9)), "by takes the name of a column"),
        (lambda: sum(GP(f"p{i}") for i in range(17)), "1 to 16 processes"),
    ],
)
def test_a_bad_process_is_refused_with_its_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_missing_by_in_a_prediction(small):
    new = rows(3, 1).assign(a=[1, np.nan, 0])
    with pytest.warns(nsgp.DataWarning, match="1 of 3 rows get NaN.*'a'"):
        found = at(small).term("slope", new)
    assert found.sd[0] > 0 and np.isnan(found.mean[1]) and found.mean[2] == found.sd[2] == 0
    with pytest.raises(ValueError, match=r"no column 'a'.*the value 1"):
        at(small).term("slope", new[PLACE])


class OwnBinding(nsgp.NNGP):
    def bind(self, coords, smoothness=0.5):
        return super().bind(coords, smoothness)


class OwnMoments(nsgp.ExactKriging):
    def moments(self, problem, rng):
        return super().moments(problem, rng)


def test_plugins_serve_one_process_and_refuse_a_sum(small):
    one = nsgp.Model(rows(30), "z", PLACE, covariance=GP("only"), likelihood=OwnBinding())
    assert np.isfinite(one.approximate(5, seed=1).predict(predictor=OwnMoments()).sd).all()
    with pytest.raises(ValueError, match=r"OwnBinding\(\) serves one process"):
        nsgp.Model(rows(30), "z", PLACE, covariance=THREE, likelihood=OwnBinding())
    for predictor in (OwnMoments(), nsgp.JointVecchia()):
        with pytest.raises(ValueError, match=r"\(\) serves one process.*AdaptiveKriging"):
            at(small).predict(predictor=predictor)


def test_a_file_keeps_the_neighbours_that_the_fit_chose(large, tmp_path):
    large.save(tmp_path / "fit.h5")
    models = nsgp.load(tmp_path / "fit.h5").model, large.model
    unfitted = nsgp.Model(large.model.data, "z", PLACE, covariance=THREE)
    loaded, fitted, first = map(left_out, (*models, unfitted))
    assert np.array_equal(loaded, fitted) and not np.allclose(first, fitted)


@pytest.mark.parametrize(
    "damage",
    [
        lambda table: table[1:],
        lambda table: table + 1,
        lambda table: np.where(np.arange(table.shape[1]) == 4, 1e9, table),
        lambda table: np.where(table == 7, np.nan, table),
        lambda table: table[:, [0, 1, 2, 2]],
    ],
)
def test_damaged_neighbours_are_refused(large, damage, tmp_path):
    large.save(path := tmp_path / "fit.h5")
    with h5py.File(path, "r+") as file:
        edits.change(file, "model", ["memory", "likelihood.graph.1"], damage)
    with pytest.raises(nsgp.FileFormatError, match="neighbours are not an ordering"):
        nsgp.load(path)


def test_a_file_of_format_12():
    path = Path(__file__).parent / "data/format12.h5"
    fit, expected = nsgp.load(path), pd.read_csv(path.with_suffix(".csv"))
    found = fit.predict(expected, predictor=nsgp.ExactKriging())
    np.testing.assert_allclose([found.mean, found.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    np.testing.assert_allclose(
        fit.loo().pointwise["mean"][: len(expected)], expected.loo, rtol=1e-6
    )
    assert fit.extend(2, workers=1, **QUIET).draws["curve.ranges"].shape == (1, 32, 2)
