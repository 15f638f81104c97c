"""Lasting effects of stations, fields that vary in time, and folds of stations and of dates."""

import networks
import numpy as np
import pandas as pd
import pytest
import tables
from networks import XY, readings

import nsgp
from nsgp.spatial.stations import stations_of

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
QUIET = {"sd": 1e-3, "nugget": 0.1, "anisotropy": 0.01, "time_range": 0.1}
DAY = pd.Timedelta(days=1)


def test_a_new_station_has_the_variance_of_the_effects_and_keeps_one_through_time():
    table = readings()
    model = networks.model(table, mean=nsgp.Multiscale(levels=0, stations=True), **QUIET)
    values = {"mean.constant": 1, "mean.scales": [2], "mean.weights": np.arange(12)}
    fit, first = networks.fit_at(model, **values), table.sort_values("x").iloc[-1]
    new = pd.DataFrame({"x": [np.float32(first.x), 0.5, 0.5, 0.51], "y": [first.y, 0.5, 0.5, 0.5]})
    new["date"] = first.date + DAY * np.array([20, 20, 25, 20])
    p = fit.predict(new, target="process")
    np.testing.assert_allclose([p.mean, p.sd], [[23, 1, 1, 1], [0, 2, 2, 2]], atol=2e-3)
    draws = fit.predict(new, target="process", joint=True, draws=1500, seed=1).draws
    expected = [[0, 0, 0, 0], [0, 4, 4, 0], [0, 4, 4, 0], [0, 0, 0, 4]]
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=4 * 4 * np.sqrt(2 / 1500))


def test_a_new_stations_nugget_has_the_mean_square_of_the_others():
    nugget = nsgp.Multiscale(levels=0, stations=True)
    model = networks.model(**QUIET | {"mean": 0, "nugget": nugget})
    fit = networks.fit_at(model, **{"nugget.constant": 0, "nugget.scales": [0.5]})
    p = fit.predict({"x": [0.5], "y": [0.5], "date": ["2021-04-20"]})
    squares = np.exp(2 * 0.5 * np.random.default_rng(0).normal(size=400_000))
    assert p.sd[0] ** 2 == pytest.approx(squares.mean(), rel=0.01)


def test_a_forecast_makes_up_the_variance_of_the_bumps_that_fade():
    table = readings(4, 40)
    model = networks.model(table, mean=nsgp.Multiscale(levels=0, time_levels=1), **QUIET)
    weights = np.random.default_rng(0).normal(size=(1, 400, 8))
    draws = {"mean.constant": np.zeros((1, 400)), "mean.scales": np.full((1, 400, 1), 2.0)}
    fit = nsgp.Fit(model, draws | {"mean.weights": weights}, {})
    days = np.array([-60, -4, 39, 39.5, 42, 46, 90])
    p = fit.predict({"x": 0.5, "y": 0.5, "date": table.date[0] + DAY * days}, target="process")
    np.testing.assert_allclose(p.sd[[0, -1]], 2, rtol=1e-3)
    assert np.all((p.sd > 1.4) & (p.sd < 2.1))


def test_auto_recovers_the_stations_effects_and_is_honest_at_new_ones():
    table = readings(60, 20, ranges=(2, 2, 2), offsets=1.0)
    known, hidden = table[table.station < 30], table[table.station >= 30]
    fit = tables.laplace(networks.auto(known), 200)
    found = fit.fields(known[known.day == 0]).mean.mean(axis=(0, 1))
    assert np.corrcoef(found, known.offset[known.day == 0])[0, 1] > 0.95
    p = fit.predict(hidden)
    # Thirty stations give an SD to 13%, once in fitting and once in scoring.
    assert np.sqrt(np.mean(((hidden.z - p.mean) / p.sd) ** 2)) == pytest.approx(1, abs=0.4)
    assert "Stations: Their lasting effects have an SD of" in fit.describe()


def waves(stations, days, offsets, seed):
    """With a nugget of 0.3."""
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(rng.uniform(size=(stations, 2)), columns=XY)
    sites["offset"] = offsets * rng.normal(size=stations)
    table = sites.merge(pd.DataFrame({"date": range(days)}), how="cross")
    signal = table.offset + np.sin(3 * table.x + table.date / 2)
    return table.assign(z=signal + 0.3 * rng.normal(size=len(table)))


def held_out_error(table, change=lambda t: t, **options):
    fit = tables.laplace(networks.auto(table[table.index % 7 > 0], **options), 40)
    return np.sqrt(np.mean((fit.predict(change(table[::7])).mean - table.z[::7]) ** 2))


@pytest.mark.parametrize("seed", [2, 3])
def test_large_effects_do_not_pass_for_a_long_range_in_time(seed):
    assert held_out_error(waves(25, 30, 3, seed)) < 0.36


@pytest.mark.parametrize("seed", [0, 3])
def test_one_high_station_is_neither_outliers_nor_a_reason_to_transform(seed):
    table = waves(100, 10, 0.3, seed)
    table.loc[:9, "z"] += 30
    assert held_out_error(table) < 0.42


def test_a_station_is_known_despite_rounding_and_a_near_miss_is_noticed():
    city = waves(25, 16, 2, 0).assign(x=lambda t: 13.3 + 0.1 * t.x, y=lambda t: 52.4 + 0.1 * t.y)
    city.loc[city.date > 7, XY] = city[XY].astype(np.float32).astype(float)
    model = networks.auto(city, geometry="sphere")
    fit = tables.laplace(model, 40)
    assert sum("mean.weights[station" in name for name in fit.summary().index) == 25
    expected = fit.predict(city).mean
    np.testing.assert_allclose(fit.predict(city.round(5)).mean, expected, atol=0.1)
    with pytest.warns(nsgp.DataWarning, match="very near a station"):
        fit.predict(city.assign(x=city.x + 1e-4))
    fold = validate(city, 3, hold_out="stations").pointwise.fold
    assert (fold.groupby(city.offset).nunique() == 1).all()


def test_a_slow_track_is_no_station():
    steps = np.append(np.arange(50) * 1e-7, 1.0)
    assert len(stations_of(np.column_stack([steps, steps]))[0]) == 51


def test_auto_finds_an_sd_that_changes_over_time():
    table = readings(15, 60, ranges=(0.3, 0.3, 1))
    table["z"] *= np.where(table.day < 30, 1, 4)
    fit = tables.laplace(networks.auto(table, transform=None), 100)
    sd = fit.fields(table).sd.mean(axis=(0, 1))
    assert 2.8 < sd[table.day > 40].mean() / sd[table.day < 20].mean() < 5.5
    assert " as date goes from 2021-" in " ".join(fit.describe().split())


def test_auto_gives_no_stations_to_places_that_are_read_once():
    table = readings(150, 4).sample(frac=1, random_state=0).drop_duplicates("station")
    assert "stations" not in repr(
        networks.auto(pd.concat([table] * 3).assign(z=lambda t: t.z + np.arange(450) / 450))
    )
    assert "stations=True" in repr(networks.auto(readings(40, 4)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"sd": nsgp.Multiscale(stations=True)}, "for the mean or the nugget"),
        (lambda: {"mean": nsgp.Multiscale(stations="station")}, "True or False"),
        (lambda: {"sd": nsgp.Multiscale(time_levels=1), "time": None}, "has no time="),
    ],
)
def test_misplaced_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        networks.model(**options())


def test_stations_pass_the_conformance_checks():
    process = nsgp.Multiscale(levels=1, stations=True)
    nsgp.testing.check_process(process, readings(9, 4), slots=["mean", "nugget"])
    assert process.stations


def validate(table, folds, **options):
    model = networks.model(table, time=options.pop("time", "date"))
    quick = {"method": "laplace", "draws": 10, "seed": 1, "progress": False, "workers": 1}
    return nsgp.cross_validate(model, folds, **quick | options)


@pytest.mark.parametrize("options", [{"hold_out": "stations"}, {"blocked": True}])
def test_a_station_is_held_out_whole(options):
    table = readings(13, 7).sample(frac=0.9, random_state=0)
    fold = validate(table, 2, **options).pointwise.fold
    assert (fold.groupby(table.station).nunique() == 1).all()
    assert sorted(table.station.groupby(fold).nunique()) == [6, 7]
    ends = table[XY].groupby(fold).agg(["min", "max"])
    apart = any(ends[axis, "max"][0] < ends[axis, "min"][1] for axis in XY)
    assert apart == ("blocked" in options)


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({}, [16, 18]),
        ({"horizon": 3}, [14, 17]),
        ({"horizon": "72h"}, [14, 17]),
        ({"horizon": 3 / 365, "time": "year"}, [14, 17]),
    ],
)
def test_the_last_dates_are_forecast_from_the_past_alone(options, first):
    table = readings(6, 20).assign(year=lambda t: 2021 + t.day / 365).sample(frac=1, random_state=0)
    result = validate(table, 2, hold_out="last", **options)
    rows = table.loc[result.pointwise.index]
    assert list(rows.day.groupby(result.pointwise.fold).min()) == first
    assert len(rows) == 6 * (20 - first[0]) and result.coords.index.equals(rows.index)
    np.testing.assert_array_equal(result.pointwise.observed, rows.z)
    changed = validate(
        table.assign(z=table.z + 5 * (table.day >= first[0])), 2, hold_out="last", **options
    )
    same = np.isclose(changed.pointwise["mean"], result.pointwise["mean"])
    np.testing.assert_array_equal(same, result.pointwise.fold == 0)


@pytest.mark.parametrize(
    ("folds", "options", "message"),
    [
        (2, {"hold_out": "station"}, "cannot be 'station'.*stations"),
        (20, {"hold_out": "stations"}, "as many stations, but there are 12"),
        (np.arange(180) % 2, {"hold_out": "stations"}, "makes its own folds"),
        (2, {"hold_out": "last", "time": None}, "needs a model with time="),
        (2, {"hold_out": "last", "blocked": True}, "cannot be blocked"),
        (2, {"horizon": 3}, "with hold_out='last'"),
        (2, {"hold_out": "last", "horizon": "7D"}, "leave 1 of the 15 times"),
        (2, {"hold_out": "last", "horizon": "3"}, "such as '7D'"),
        (2, {"hold_out": "last", "horizon": 0}, "positive"),
        (2, {"hold_out": "last", "horizon": "3D", "time": "day"}, "times are numbers"),
    ],
)
def test_bad_folds_are_named(folds, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        validate(readings(), folds, **options)
