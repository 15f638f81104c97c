"""Plots of models with time, and of directions on the sphere, show what is known to be so."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tables
from matplotlib import dates

import nsgp
from nsgp import plot

pytestmark = [
    pytest.mark.filterwarnings("error::nsgp.DataWarning"),
    pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning"),
]
DAYS = pd.date_range("2005-03-01", periods=15)
RANGE, TIME_RANGE = 0.4, 3.0
KNOWN = {"anisotropy": RANGE**2, "time_range": TIME_RANGE}
PLACES = pd.DataFrame(np.random.default_rng(0).uniform(size=(7, 2)), columns=["x", "y"])
SITE = PLACES.iloc[2]


def record(times=DAYS, places=PLACES):
    table = places.merge(pd.DataFrame({"t": times}), how="cross").sample(frac=1, random_state=0)
    rng = np.random.default_rng(1)
    return table.assign(z=np.exp(rng.normal(size=len(table))), w=rng.uniform(1, 2, len(table)))


def fitted(table, coords=("x", "y"), **options):
    return tables.laplace(nsgp.Model(table, "z", list(coords), time="t", **KNOWN | options), 10)


def at_site(table):
    return table[table.x == SITE.x].sort_values("t")


def shown(ax):
    return np.asarray(ax.collections[0].get_array())


def where(ax):
    return np.asarray(ax.collections[0].get_offsets())


def band(ax):
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return np.array([corners.min(), corners.max()])


def dots(ax, label="observed"):
    found = [line.get_xydata() for line in ax.lines if line.get_label() == label]
    return found[0][np.argsort(found[0][:, 0])] if found else None


def timed_coords(table, names=("x", "y")):
    coords = table[[*names, "t"]]
    coords.attrs["time"] = "t"
    return coords


@pytest.fixture(scope="module")
def fit():
    return fitted(record())


@pytest.fixture(scope="module")
def trend():
    """The SD is exp(a + b t), for t from 0 to 14."""
    table = record(np.arange(15.0))
    return fitted(table.assign(z=np.log(table.z) * np.exp(table.t / 5)), sd=nsgp.Linear("t"))


@pytest.mark.parametrize("name", ["mean", "sd"])
def test_a_list_of_times_gives_panels_on_one_scale(fit, name):
    prediction = fit.predict()
    frame, asked = prediction.to_frame(), ["2005-03-09", DAYS[1], datetime.date(2005, 3, 4)]
    axes = getattr(plot, name)(prediction, time=asked)
    parts = [frame[frame.t == DAYS[i]] for i in (8, 1, 3)]
    every = pd.concat(parts)[name]
    assert [ax.get_title() for ax in axes] == ["2005-03-09", "2005-03-02", "2005-03-04"]
    for ax, part in zip(axes, parts, strict=True):
        np.testing.assert_array_equal(shown(ax), part[name])
        np.testing.assert_array_equal(where(ax), part[["x", "y"]])
        assert ax.collections[0].get_clim() == (every.min(), every.max())
    (bar,) = set(axes[0].figure.axes) - set(axes)
    assert bar.get_ylabel().endswith("of z")


def test_given_axes_and_styles():
    table = record()
    coords, given = timed_coords(table), plt.subplots(2, 2)[1]
    assert plot.values(coords, table.z, time=DAYS[:4], ax=given, s=table.w, vmax=9) is given
    np.testing.assert_array_equal(
        given[1, 0].collections[0].get_sizes(), table.w[table.t == DAYS[2]]
    )
    assert given[1, 1].collections[0].get_clim() == (table.z[table.t < DAYS[4]].min(), 9)
    assert plot.values(coords, table.z, time=[DAYS[0]]).shape == (1,)
    with pytest.raises(ValueError, match="must hold 3 Axes"):
        plot.values(coords, table.z, time=DAYS[:3], ax=given)


HOURS = pd.date_range("2005-03-01", periods=5, freq="h", tz="Asia/Tokyo")


@pytest.mark.parametrize(
    ("times", "asked", "title"),
    [
        (HOURS, "2005-03-01 03:00", "2005-03-01 03:00"),
        (HOURS, pd.Timestamp("2005-02-28 18:00", tz="UTC"), "2005-03-01 03:00"),
        (DAYS.as_unit("s"), np.datetime64("2005-03-04"), "2005-03-04"),
        (DAYS, "4 March 2005", "2005-03-04"),
        (pd.to_timedelta(range(5), "D"), "3 days", "t = 3 days"),
        (0.1 * np.arange(5), 0.3, "t = 0.3"),
    ],
)
def test_kinds_of_time(times, asked, title):
    table = record(times)
    ax = plot.values(timed_coords(table), table.z, time=asked)
    np.testing.assert_array_equal(shown(ax), table.z[table.t == times[3]])
    assert ax.get_title() == title
    ax = plot.field(fitted(table, nugget="constant", sd=nsgp.Linear("t")), "sd", time=asked)[0]
    assert ax.get_title() == title


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("2005-03-04 12:00", "nearest are 2005-03-04 and 2005-03-05"),
        ("2006-01-01", "nearest is 2005-03-15"),
        (2005, "holds dates"),
        ("soon", "holds dates"),
        ("01/03/2005", "ambiguous"),
        (pd.NaT, "cannot read"),
        ([], "empty"),
    ],
)
def test_times_that_cannot_be_shown(time, message):
    table = record()
    with pytest.raises(ValueError, match=message):
        plot.values(timed_coords(table), table.z, time=time)


def test_a_model_without_time_refuses_one():
    plain = tables.laplace(tables.model(tables.stations(20)))
    for draw, *given in [
        (plot.mean, plain.predict()),
        (plot.residuals, plain.predict(), plain.model.data.z),
        (plot.field, plain, "sd"),
        (plot.ellipses, plain),
        (plot.correlation, plain, [0, 0]),
        (plot.series, plain, [0, 0]),
    ]:
        with pytest.raises(ValueError, match="needs a model with time"):
            draw(*given, time=1)


def test_the_rows_decide_when_no_time_is_given():
    def draw(table):
        return plot.values(timed_coords(table), table.z)

    assert draw(record(DAYS[:1])).get_title() == "2005-03-01"
    assert [ax.get_title() for ax in draw(record(range(12)))] == [f"t = {i}" for i in range(12)]
    with pytest.warns(nsgp.DataWarning, match="6 of the 16 times.*time=0"):
        axes = draw(record(range(16)))
    assert [ax.get_title() for ax in axes] == [f"t = {i}" for i in range(0, 16, 3)]
    floats = record().assign(x=np.linspace(0, 1, 105))
    floats.iloc[1, :2] = floats.iloc[0, :2]
    np.testing.assert_array_equal(shown(draw(floats)), floats.z)
    unshared = record().assign(t=np.arange(105))
    with pytest.warns(nsgp.DataWarning, match="average"):
        np.testing.assert_allclose(
            shown(draw(unshared)), unshared.groupby("x", sort=False).z.mean()
        )


def test_one_coordinate_is_drawn_against_time():
    table = record(np.arange(4.0), pd.DataFrame({"x": np.arange(5.0)}))
    ax = plot.values(timed_coords(table, "x"), 10 * table.x + table.t)
    np.testing.assert_array_equal(shown(ax), 10 * np.arange(5) + np.arange(4)[:, None])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("x", "t", "auto")
    ax = plot.correlation(fitted(table, "x"), [1, 2], {"x": np.arange(5.0)})
    distances = np.hypot((np.arange(5) - 1) / RANGE, (np.arange(4)[:, None] - 2) / TIME_RANGE)
    np.testing.assert_allclose(shown(ax), np.exp(-distances), atol=1e-6)


def test_residuals_of_a_long_record(fit):
    prediction, table = fit.predict(), fit.model.data
    standard = (table.z - prediction.mean) / prediction.sd
    spread, bias = plot.residuals(prediction, table.z)
    squares = (standard**2).groupby(table.x).mean()
    np.testing.assert_allclose(shown(spread), np.sqrt(squares[where(spread)[:, 0]]))
    np.testing.assert_allclose(shown(bias), standard.groupby(table.x).mean()[where(bias)[:, 0]])
    day = plot.residuals(prediction, table.z, time="2005-03-05")
    np.testing.assert_allclose(shown(day), standard[table.t == DAYS[4]])


def test_a_field_is_evaluated_at_any_time(trend):
    for ax, t in zip(plot.field(trend, "sd", PLACES, time=[2.5, 20]), [2.5, 20], strict=True):
        np.testing.assert_allclose(shown(ax), trend.fields(PLACES.assign(t=t)).sd.mean(axis=(0, 1)))
    with pytest.warns(nsgp.DataWarning, match="6 of the 15 times"):
        assert [len(shown(ax)) for ax in plot.field(trend, "sd")] == [7] * 6


def test_a_steady_field_is_one_map(fit, trend):
    for each, unit in [(fit, "days"), (trend, "units of t")]:
        ax = plot.field(each, "time_range", statistic="mean")
        np.testing.assert_allclose(shown(ax), np.full(7, TIME_RANGE))
        assert ax.collections[0].colorbar.ax.get_ylabel() == f"range in time ({unit})"
        assert len(plot.ellipses(each).collections[0].get_segments()) == 7


def test_a_change_within_the_uncertainty_is_one_map():
    half = record(np.arange(8.0))
    mirrored = pd.concat([half, half.assign(t=16 - half.t)], ignore_index=True)
    model = nsgp.Model(mirrored, "z", ["x", "y"], time="t", mean=nsgp.Linear("t"), **KNOWN)
    assert plot.field(tables.laplace(model, 100), "mean", statistic="mean").get_title() == "t = 9"


def test_a_table_in_another_zone():
    table = PLACES.merge(pd.DataFrame({"t": HOURS.tz_convert("UTC")}), how="cross")
    ax = plot.correlation(fitted(record(HOURS)), [*SITE, "2005-03-01 01:00"], table)[3]
    assert ax.get_title() == "2005-03-01 03:00 (lag 2 hours)"
    assert shown(ax).max() == pytest.approx(np.exp(-2 / 24 / TIME_RANGE), abs=1e-6)


def test_a_changing_covariate_is_taken_at_the_time():
    table = record()
    fit, day = fitted(table, anisotropy=nsgp.Fixed("w")), table[table.t == DAYS[4]]
    np.testing.assert_allclose(shown(plot.field(fit, "range", time=DAYS[4])[0]), np.sqrt(day.w))
    outlines = plot.ellipses(fit, time=DAYS[3:5], scale=2)[1].collections[0].get_segments()
    widths = sorted(np.ptp(outline[:, 0]) for outline in outlines)
    np.testing.assert_allclose(widths, np.sort(4 * np.sqrt(day.w)))
    with pytest.raises(ValueError, match=r"nearest is 2005-03-15.*'w'"):
        plot.field(fit, "range", time="2005-04-01")


@pytest.mark.parametrize("site", [[*SITE, "2005-03-03"], {"t": DAYS[2], **SITE}])
def test_correlation_at_lags(fit, site):
    def expected(ax, lag):
        return np.exp(-np.hypot(np.hypot(*(where(ax) - SITE.values).T) / RANGE, lag / TIME_RANGE))

    axes = plot.correlation(fit, site, time=["2005-03-02", "2005-03-20"])
    assert axes[1].get_title() == "2005-03-20 (lag 17 days)"
    dated = plot.correlation(fit, site, PLACES.assign(t="2005-03-05").set_index("t"))
    same = plot.correlation(fit, site), plot.correlation(fit, SITE)
    for ax, lag in zip([*axes, dated, *same], [1, 17, 2, 0, 0], strict=True):
        np.testing.assert_allclose(shown(ax), expected(ax, lag), atol=1e-6)
        np.testing.assert_array_equal(ax.lines[0].get_xydata(), [SITE])


def test_a_series_has_the_quantiles_and_the_observations():
    table = record()
    fit, own = fitted(table, transform="log"), at_site(table)
    ax = plot.series(fit, {"y": SITE.y, "x": SITE.x + 1e-9}, level=0.8)
    prediction, days = fit.predict(own), dates.date2num(DAYS)
    np.testing.assert_allclose(dots(ax, "mean"), np.column_stack([days, prediction.mean]))
    np.testing.assert_allclose(
        [prediction.cdf(y) for y in band(ax)], [[0.1] * 15, [0.9] * 15], 1e-3
    )
    np.testing.assert_allclose(dots(ax), np.column_stack([days, own.z]))
    assert isinstance(ax.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    assert dots(plot.series(fit, SITE, target="process")) is None
    ax = plot.series(fit, [0.5, 0.5], time=["2005-03-20", "2005-03-10"])
    later = fit.predict({"x": [0.5] * 2, "y": [0.5] * 2, "t": ["2005-03-10", "2005-03-20"]})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), later.mean)
    assert dots(ax) is None


def test_a_series_takes_its_columns_from_the_station_or_the_table():
    table = record().drop(33).assign(z=lambda x: np.rint(3 * x.z), height=lambda x: x.x**2)
    fit = fitted(table, mean=nsgp.Linear("height"), family=nsgp.Poisson(exposure="w"))
    own = at_site(table)
    for ax in (plot.series(fit, SITE), plot.series(fit, SITE, table)):
        np.testing.assert_array_equal(band(ax), fit.predict(own).interval())
    rate = plot.series(fit, SITE, target="mean")
    assert len(dots(rate, "mean")) == len(DAYS) > len(own)
    np.testing.assert_allclose(dots(rate)[:, 1], own.z / own.w)
    known = {"height": 0.3, "w": 1.5}
    expected = fit.predict(pd.DataFrame({"x": 0.5, "y": 0.5, "t": DAYS} | known)).mean
    np.testing.assert_allclose(dots(plot.series(fit, [0.5, 0.5], known), "mean")[:, 1], expected)
    for message, site, options in [
        ("needs 'height' and 'w', but the site is not", [0.5, 0.5], {}),
        ("table with 'w' at that time", SITE, {"time": "2005-04-01"}),
        ("no row at the site", [0.5, 0.5], {"table": table}),
        ("needs a column 't'", SITE, {"table": table[["height", "w"]]}),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.series(fit, site, **options)


def test_a_series_marks_limits():
    table = record().assign(low=lambda x: x.z < 0.7, z=lambda x: x.z.clip(0.7))
    ax, own = plot.series(fitted(table, family=nsgp.Censored("low")), SITE), at_site(table)
    np.testing.assert_array_equal(
        dots(ax, "below this limit")[:, 0], dates.date2num(own.t[own.low])
    )
    np.testing.assert_array_equal(dots(ax)[:, 1], own.z[~own.low])


@pytest.mark.parametrize("time", [None, "t"])
def test_directions_on_the_sphere(time):
    places = pd.DataFrame({"lon": [170, -175, 150, -160, 179], "lat": [0, 40, -55, 70, 20]})
    known = nsgp.MatrixLog(nsgp.Fixed(50.0**2), nsgp.Fixed(0.6))
    model = nsgp.Model(
        record(range(3), places),
        "z",
        ["lon", "lat"],
        geometry="sphere",
        anisotropy=known,
        time=time,
    )
    fit = tables.laplace(model, 4)
    ratio = np.exp(np.hypot(0.6, 0.6) * (1 - np.sin(np.radians(places.lat)) ** 16))
    major, minor = 50 * np.sqrt(ratio), 50 / np.sqrt(ratio)
    fields = {
        "angle": 22.5,
        "ratio": ratio,
        "range": 50,
        "major_range": major,
        "minor_range": minor,
    }
    for name, value in fields.items():
        np.testing.assert_allclose(shown(plot.field(fit, name, places, statistic="mean")), value)
    # An ellipse of one range is where the kernel, which knows no east or north, falls to 1 / e.
    for outline in plot.ellipses(fit, scale=1).collections[0].get_segments():
        points = np.vstack([centre := outline[:-1].mean(axis=0), outline[:-1:5]])
        ax = plot.correlation(fit, centre, {"lon": points[:, 0], "lat": points[:, 1]})
        np.testing.assert_allclose(shown(ax)[1:], np.exp(-1), rtol=0.03)
