"""The calendars of climate models, against the same fit with their days as plain numbers."""

import copy
import functools
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import tables
import xarray

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")


def days(calendar, start="2001-02-25", periods=8):
    return xarray.date_range(start, periods=periods, calendar=calendar, use_cftime=True)


def network(times):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, 10))
    z = np.sin(3 * x) + np.sin(np.arange(len(times)) / 2)[:, None]
    coords = {"time": times, "x": ("station", x), "y": ("station", y)}
    return xarray.Dataset({"z": (("time", "station"), z + rng.normal(0, 0.1, z.shape))}, coords)


@functools.cache
def fit(calendar="360_day", start="2001-02-25"):
    times = np.arange(8.0) if calendar is None else days(calendar, start)
    return tables.laplace(nsgp.Model(network(times), "z", time="time"))


@pytest.mark.parametrize(
    ("calendar", "start"),
    [
        ("360_day", "2001-02-25"),
        ("noleap", "2004-02-25"),
        ("all_leap", "0001-02-25"),
        ("julian", "1900-02-25"),
        ("standard", "1582-10-01"),
        ("proleptic_gregorian", "2500-12-28"),
    ],
)
def test_each_calendar_counts_its_own_days(calendar, start, tmp_path):
    times, box = days(calendar, start, 11)[[2, 6, 10]], (0, 0, 1, 1)
    expected = fit(None).predict(nsgp.grid(box, 0.5, time=[2, 6, 10]))
    fit(calendar, start).save(tmp_path / "fit.h5")
    for same in (fit(calendar, start), nsgp.load(tmp_path / "fit.h5")):
        found = same.predict(xarray.Dataset(coords={"time": times, **nsgp.grid(box, 0.5).coords}))
        np.testing.assert_allclose([found.mean, found.sd], [expected.mean, expected.sd], rtol=1e-5)
        assert str(same.model.data.time.iloc[0]).startswith(start)
        assert "Range in time (days)" in same.describe()
        assert list(same.model.data.index) == list(fit(calendar, start).model.data.index)
    found.to_xarray().to_netcdf(tmp_path / "a.nc")
    coder = xarray.coders.CFDatetimeCoder(use_cftime=True)
    assert list(xarray.load_dataset(tmp_path / "a.nc", decode_times=coder).time) == list(times)


def test_results_keep_the_calendars_dates():
    thirtieth = cftime.Datetime360Day(2001, 2, 30)
    grid = nsgp.grid((0, 0, 1, 1), 0.5, time=[thirtieth])
    found = copy.deepcopy(fit().predict(grid, joint=True, draws=3))
    assert set(found.coords.time) == set(found.to_geopandas().time) == {thirtieth}
    assert thirtieth in set(fit().model.data.time)
    assert fit().predict(found.coords.reset_index(drop=True)).to_xarray().time == thirtieth
    options = {"hold_out": "last", "horizon": "2D", "method": "laplace", "draws": 10, "workers": 1}
    assert len(nsgp.cross_validate(fit().model, 1, **options).pointwise) == 20


def test_dates_of_another_calendar_are_taken_by_their_names():
    real = pd.to_datetime(["2001-02-27", "2001-03-01"])
    for trained, own in (("360_day", [2, 6]), ("proleptic_gregorian", [2, 4])):
        expected = fit(None).predict(network(own)).mean
        for times in (real, days("noleap")[[2, 4]], days("360_day")[[2, 6]]):
            np.testing.assert_allclose(fit(trained).predict(network(times)).mean, expected, 1e-5)
    with pytest.raises(ValueError, match=r"2001-03-31.*dates of the 360_day calendar"):
        fit().predict(network(pd.to_datetime(["2001-03-31"])))
    with pytest.raises(ValueError, match=r"2001-02-29.*convert_calendar"):
        fit("proleptic_gregorian").predict(network(days("360_day")))


def test_a_column_has_one_calendar_and_no_gap():
    mixed = fit().model.data.reset_index(drop=True)
    mixed.loc[5, "time"] = days("noleap")[0]
    with pytest.raises(ValueError, match="mixes dates of the 360_day calendar with"):
        nsgp.Model(mixed, "z", ["x", "y"], time="time")
    mixed.loc[5, "time"] = None
    with pytest.raises(ValueError, match="'time' has missing"):
        nsgp.Model(mixed, "z", ["x", "y"], time="time")


def test_such_dates_serve_in_a_formula():
    rows = fit().model.data.reset_index(drop=True)
    model = nsgp.Model(rows, "z", ["x", "y"], mean=nsgp.Linear("C(time)"))
    assert any("2001-02-30" in name for name in tables.laplace(model).summary().index)


def test_plots_read_and_name_the_calendars_dates():
    found = fit().predict(nsgp.grid((0, 0, 1, 1), 0.25, time=days("360_day")[4:7]))
    ax = nsgp.plot.mean(found, time="2001-02-30", observations=True)
    assert "2001-02-30" in ax.get_title(loc="left") + ax.get_title()
    line = nsgp.plot.series(fit(), [0.5, 0.5]).lines[0]
    np.testing.assert_allclose(line.get_xdata(), 2001 + (54 + np.arange(8)) / 360)
    with pytest.raises(ValueError, match="holds dates of the 360_day calendar"):
        nsgp.plot.mean(found, time="2001-03-31")


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_a_file_of_format_10_goes_on_as_it_was_written():
    path = Path(__file__).parent / "data" / "format10.h5"
    tables.assert_goes_on_as_released(path, time=days("360_day")[[1, 5, 7]])
    loaded = nsgp.load(path)
    assert loaded.model.data.time.max() == cftime.Datetime360Day(2001, 3, 2)
    assert "NNGP(neighbors=7)" in repr(loaded.model)
