"""Models with `time=`: the covariance, its derivatives, units, and bad input."""

import networks
import numpy as np
import oracles
import pandas as pd
import pytest
import tables
from networks import XY, readings
from scipy import special, stats

import nsgp
from nsgp.posterior.density import Posterior
from nsgp.posterior.information import information
from nsgp.posterior.problem import problem_of

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
SMALL = readings(6, 8)
SPACES = {
    "round": {},
    "turned": {"anisotropy": nsgp.Componentwise(nsgp.Linear("x"))},
    "axes": {"anisotropy": "axiswise"},
    "sphere": {"geometry": "sphere", "anisotropy": nsgp.MatrixLog()},
}


def varying(space, table=SMALL, **options):
    table = table.assign(x=100 * table.x, y=70 * table.y)
    parts = {"time_range": nsgp.Linear("y + date"), "sd": nsgp.Multiscale(levels=0, time_levels=1)}
    return networks.model(table, **parts, **SPACES[space], **options)


def embedded(table, sphere):
    places = table[XY].to_numpy()
    if sphere:
        lon, lat = np.radians(places.T)
        places = 6371.0088 * np.column_stack(
            [*np.cos(lat) * [np.cos(lon), np.sin(lon)], np.sin(lat)]
        )
    return np.column_stack([places, (table.date - SMALL.date[0]) / pd.Timedelta(days=1)])


def test_time_is_one_more_axis_with_its_own_range():
    h = [np.subtract.outer(*[SMALL[name].to_numpy()] * 2) for name in ("x", "y", "day")]
    matrix = np.exp(-np.sqrt((h[0] ** 2 + h[1] ** 2) / 0.4**2 + (h[2] / 2.5) ** 2))
    fixed = {"mean": nsgp.Constant(nsgp.Normal()), "sd": 1, "nugget": 0.2, "anisotropy": 0.4**2}
    expected = stats.multivariate_normal(cov=matrix + 0.04 * np.eye(len(SMALL))).logpdf(SMALL.z)
    for likelihood in (nsgp.Exact(), nsgp.NNGP(50), nsgp.SGV(50)):
        model = networks.model(SMALL, time_range=2.5, likelihood=likelihood, **fixed)
        assert model.log_posterior()([0.0]) == pytest.approx(expected, rel=1e-10)


@pytest.fixture(scope="module", params=SPACES)
def fitted(request):
    return request.param, tables.laplace(varying(request.param, likelihood=nsgp.NNGP(60)), 1)


@pytest.mark.parametrize("predictor", [None, nsgp.LocalKriging(60), nsgp.JointVecchia(60)])
def test_new_places_new_times_and_the_future_are_dense_kriging(fitted, predictor):
    space, fit = fitted
    hours = pd.to_timedelta([36, 36, 24 * 7 + 5, 24 * 12], "h")
    new = pd.DataFrame({"x": [100 * SMALL.x[0], 40, 50, 60], "y": [70 * SMALL.y[0], 9, 30, 50]})
    both = pd.concat([fit.model.data, new.assign(date=SMALL.date[0] + hours)], ignore_index=True)
    fields = networks.first_draw(fit.fields(both))
    points = embedded(both, space == "sphere")
    mean, covariance = oracles.kriging(points, SMALL.z.to_numpy(), fields, 0.5)
    p = fit.predict(both[-4:], target="process", predictor=predictor)
    np.testing.assert_allclose([p.mean, p.sd**2], [mean, covariance.diagonal()], atol=1e-7)
    assert list(p.coords) == ["x", "y", "date"] and p.coords.date.dtype.kind == "M"


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("likelihood", tables.LIKELIHOODS, ids=repr)
def test_the_gradient_agrees_with_differences(space, likelihood):
    posterior = varying(space, likelihood=likelihood).log_posterior()
    u, step = 0.5 * np.random.default_rng(0).normal(size=(2, posterior.size))
    expected = (posterior(u + 1e-5 * step) - posterior(u - 1e-5 * step)) / 2e-5
    assert posterior.value_and_grad(u)[1] @ step == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("space", ["turned", "sphere"])
def test_the_information_on_the_range_in_time_is_fishers_on_average(space):
    priors = {"mean": 0, "sd": 1, "nugget": 0.2, "time_range": nsgp.Linear("y", nsgp.Normal())}
    table = readings(8, 12).assign(x=lambda t: 100 * t.x)
    points, rng = embedded(table, space == "sphere"), np.random.default_rng(0)

    def posterior(z):
        problem = problem_of(networks.model(table.assign(z=z), **priors, **SPACES[space]))
        shear = np.pad(np.ones((points.shape[1] - 1,) * 2), (0, 1))
        return Posterior(problem.in_metric(problem.metric.stretch + shear), None)

    def covariance(x):
        fields = first.fields(first.layout.constrain(x))
        return oracles.covariance(points, fields, 0.5) + np.diag(fields.nugget**2)

    first = posterior(table.z)
    x = 0.3 * rng.normal(size=first.size)
    changes = [(covariance(x + s) - covariance(x - s)) / 2e-5 for s in 1e-5 * np.eye(len(x))]
    slopes = np.linalg.solve(covariance(x), changes)
    fisher = np.einsum("aij,aji->a", slopes, slopes) / 2
    draws = rng.multivariate_normal(np.zeros(len(table)), covariance(x), 30)
    found = np.array([information(posterior(z), x).dense.diagonal() for z in draws])
    error = found.std(axis=0) / np.sqrt(len(found))
    assert np.all(np.abs(found.mean(axis=0) - fisher) < 4 * error)
    assert np.all(error[-2:] < 0.1 * fisher[-2:])


def test_the_ranges_are_recovered_by_both_engines():
    model = networks.model(readings(20, 25), likelihood=nsgp.NNGP())
    for fit in (tables.laplace(model, 300), tables.sample(model, 100, warmup=60, chains=1)):
        logs = np.log(fit.draws["time_range"] / np.sqrt(fit.draws["anisotropy.squared_range"]))
        assert abs(logs.mean() - np.log(3 / 0.5)) < 3 * logs.std() < 0.6
    assert "Range in time (days): " in fit.describe() and "over date" in repr(model)


CLOCKS = {
    "seconds": lambda t: t.date.astype("M8[s]"),
    "nanoseconds": lambda t: t.date.astype("M8[ns]"),
    "a zone": lambda t: t.date.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"),
    "hours apart": lambda t: pd.Timestamp("1960-01-01") + pd.to_timedelta(t.day, "h"),
    "periods": lambda t: t.date.dt.to_period("D"),
    "objects": lambda t: t.date.dt.date,
    "durations": lambda t: pd.to_timedelta(t.day, "min"),
    "ISO text": lambda t: t.date.dt.strftime("%Y-%m-%d"),
    "day first": lambda t: t.date.dt.strftime("%d/%m/%Y"),
    "month first": lambda t: t.date.dt.strftime("%m-%d-%Y %H:%M"),
    "month names": lambda t: t.date.dt.strftime("%d %b %Y"),
    "Unix time": lambda t: 1_616_198_400 + 86_400 * t.day,
    "years": lambda t: 2021.2 + t.day / 365.25,
    "tiny": lambda t: 1e-9 * t.day - 3e-8,
}


@pytest.fixture(scope="module")
def by_days():
    table = readings(12, 24, offsets=0.5)

    def predicted(times):
        timed = table.assign(t=times(table))
        known, hidden = timed[(timed.day < 21) & (timed.station > 0)], timed[::7]
        p = tables.laplace(networks.auto(known, time="t")).predict(hidden)
        return np.array([p.mean, p.sd])

    return predicted, predicted(lambda t: t.day)


@pytest.mark.parametrize("clock", CLOCKS)
def test_no_result_depends_on_the_unit_or_origin_of_time(clock, by_days):
    predicted, expected = by_days
    np.testing.assert_allclose(predicted(CLOCKS[clock]), expected, atol=2e-4)


@pytest.mark.parametrize(
    "given", ["36h", pd.Timedelta("36h"), np.timedelta64(36 * 3600 * 10**9, "ns")]
)
def test_a_duration_fixes_the_range(given):
    fit = tables.laplace(networks.model(SMALL, time_range=given), 1)
    np.testing.assert_allclose(fit.fields().anisotropy[..., 2, 2], 1.5**2)
    with pytest.raises(TypeError, match="times are numbers"):
        networks.model(SMALL, time="day", time_range=given)


def test_columns_may_be_numbered():
    table = SMALL[["day", "x", "y", "z"]].set_axis(range(4), axis=1)
    fit = tables.laplace(nsgp.Model.auto(table, 3, [1, 2], time=0))
    np.testing.assert_allclose(
        fit.predict().mean, tables.laplace(networks.auto(SMALL)).predict().mean, atol=1e-4
    )


def test_irregular_times_are_not_rounded():
    table = SMALL.assign(t=SMALL.day + np.random.default_rng(0).uniform(size=len(SMALL)))
    sites = problem_of(networks.model(table, time="t")).data.sites
    np.testing.assert_allclose(
        sites.scaled_time * np.ptp(table.t) + table.t.min(), table.t, atol=1e-13
    )


def test_time_may_be_in_the_index_and_the_table_is_not_changed():
    table = SMALL.assign(date=SMALL.date.dt.strftime("%Y/%m/%d")).set_index(["station", "date"])
    before, fit = table.copy(), tables.laplace(networks.model(table))
    np.testing.assert_allclose(
        fit.predict(table).mean, tables.laplace(networks.model(SMALL)).predict().mean
    )
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("family", ["poisson", "binomial", "student_t", "censored", "log"])
def test_families_and_transforms_work_with_time(family):
    table, rng = readings(15, 20, ranges=(1, 1, 6)), np.random.default_rng(0)
    table["truth"], table["n"], table["low"] = table.z, 20, table.z < -0.7
    table["z"], options = {
        "poisson": (rng.poisson(np.exp(2 + table.z)), {"family": "poisson"}),
        "binomial": (rng.binomial(20, special.expit(table.z)), {"family": nsgp.Binomial("n")}),
        "student_t": (table.z + 0.1 * rng.standard_t(3, len(table)), {"family": "student_t"}),
        "censored": (table.z.clip(-0.7), {"family": nsgp.Censored(below="low")}),
        "log": (np.exp(table.z), {"transform": "log"}),
    }[family]
    known, hidden = table[table.index % 7 > 0], table[::7]
    plain = networks.model(known, likelihood=nsgp.NNGP(), **options)
    fits = (
        tables.laplace(networks.auto(known, **options)),
        tables.sample(plain, 15, warmup=20, chains=1),
    )
    for fit in fits:
        assert np.corrcoef(fit.predict(hidden, target="process").mean, hidden.truth)[0, 1] > 0.8
        assert np.isfinite(fit.predict(hidden).scores(hidden.z).crps).all()


def test_simulation_has_the_ranges_that_it_is_given():
    """Neighbours by extent would be those of a range in time that is fifty times as long."""
    day, station = np.divmod(np.arange(40 * 1500), 40)
    x, y = np.random.default_rng(0).uniform(size=(2, 40))[:, station]
    model = networks.model(pd.DataFrame({"x": x, "y": y, "date": day, "z": x}), likelihood="nngp")
    truth = {"mean": 0, "sd": 1, "nugget": 0.01, "anisotropy.squared_range": 1, "time_range": 1}
    z = model.simulate(truth, seed=1).z.to_numpy().reshape(-1, 40)
    expected = np.exp(-np.hypot(x[:40] - x[0], y[:40] - y[0]))
    np.testing.assert_allclose(np.corrcoef(z.T)[0], expected, atol=0.12)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"date": SMALL.date[0]}, {}, "is the same in every row"),
        ({}, {"time": "y"}, "also among coords"),
        ({}, {"time": "z"}, "is also the time"),
        ({}, {"time": "dates"}, "no column 'dates'.*date"),
        ({}, {"time": ["date"]}, "name of one column"),
        ({}, {"time": SMALL.date}, "name of one column"),
        ({}, {"time": None, "time_range": 3}, "time_range needs time="),
        ({}, {"time_range": -1}, r"time_range=Fixed\(-1\) must lie in"),
        ({}, {"time_range": nsgp.MatrixLog()}, "needs a scalar process"),
        ({"x": 1, "y": 2}, {}, r"for one series pass coords=\['date'\]"),
        ({"date": SMALL.date.where(SMALL.index != 3)}, {}, "'date' has missing.*row 3"),
        ({"date": [f"0{1 + d}/02/2021" for d in SMALL.day]}, {}, "ambiguous: '01/02/2021' may be"),
        ({"date": SMALL.date.dt.strftime("%d/%m/%y")}, {}, "four-digit year"),
        ({"date": "spring"}, {}, "'date' should hold numbers"),
    ],
)
@pytest.mark.parametrize("build", [networks.model, networks.auto])
def test_bad_input_is_named(build, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(SMALL.assign(**change), **options)


def test_bad_times_in_a_prediction_are_named():
    fit, new = tables.laplace(networks.model(SMALL)), SMALL[:3]
    with pytest.raises(ValueError, match="no column 'date', the model's time"):
        fit.predict(new[XY])
    with pytest.raises(ValueError, match="holds numbers here, but held dates"):
        fit.predict(new.assign(date=new.day))
    with pytest.raises(ValueError, match="ambiguous"):
        fit.predict(new.assign(date="04/03/2021"))
    with pytest.warns(nsgp.DataWarning, match="time 'date' lies far outside"):
        fit.predict(new.assign(date=pd.Timestamp("2031-01-01")))
    with pytest.warns(nsgp.DataWarning, match="Dates without one are taken as UTC"):
        fit.predict(new.assign(date=new.date.dt.tz_localize("Asia/Tokyo")))
    far = fit.predict(new.assign(date=pd.Timestamp("2021-05-20")))  # and no false alarm
    np.testing.assert_allclose(far.mean, fit.draws["mean"].mean(), atol=0.05)
