"""Files that the first release wrote. Never regenerate them."""

import warnings
from pathlib import Path

import edits
import h5py
import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp.storage.migrations import migrate, translate_keys
from nsgp.storage.reader import opened
from nsgp.storage.tables import table_from_plain

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
DATA = Path(__file__).parent / "data"
UTC = pd.date_range("2020-03-01", periods=60, tz="UTC", unit="us")


def migrated(columns, index, memory):
    data = {"columns": columns, "index": index, "index_names": [None] * len(index)}
    data, model = migrate(1, data, {"specification": {"coords": tuple(columns)}, "memory": memory})
    return table_from_plain(data), model["memory"]


def zoned(text):
    return migrated({}, [{"ticks": UTC.asi8, "unit": "us", "zone": text}], {})[0].index


@pytest.mark.parametrize(
    ("text", "zone"),
    [
        ("Europe/Paris", "Europe/Paris"),
        ("tzutc()", "UTC"),
        ("tzfile('/usr/share/zoneinfo/Europe/Paris')", "Europe/Paris"),
        ("tzfile('C:\\\\zones\\\\America\\\\Indiana\\\\Knox')", "America/Indiana/Knox"),
        ("tzoffset('A', -12600)", "-03:30"),
        ("tzoffset(None, 3600)", "+01:00"),
        ("pytz.FixedOffset(330)", "+05:30"),
        ("UTC-03:30", "-03:30"),
    ],
)
def test_the_text_of_a_zone_is_understood(text, zone):
    assert [t.isoformat() for t in zoned(text)] == [t.isoformat() for t in UTC.tz_convert(zone)]


@pytest.mark.parametrize("text", ["PST", "tzfile('/etc/custom')", "dateutil//etc/localtime"])
def test_a_zone_that_was_lost_keeps_the_instants(text):
    with pytest.warns(nsgp.DataWarning, match="same instants, in UTC"):
        assert zoned(text).equals(UTC)


def test_days_become_the_dates_that_they_were():
    texts = ["1969-12-31T23:59:59.999999", "2020-02-29T01:02:03.000001"]
    texts += [f"2900-01-01T00:00:0{second}" for second in range(10)]
    dates = np.array(texts, "M8[us]")
    days = dates.view(np.int64) / 1e6 / 86400
    index = [{"values": np.arange(len(days))}]
    table, memory = migrated({"x": days, "t": days}, index, {"dates": np.array([0.0, 1.0])})
    assert table.t.dtype == dates.dtype
    np.testing.assert_array_equal(table.t, dates)
    np.testing.assert_array_equal(table.x, days)
    assert list(memory) == ["format1"]


def test_dates_zones_and_levels_of_a_real_file():
    fit = nsgp.load(DATA / "format1-dates.h5")
    expected = pd.read_csv(DATA / "format1-dates.csv", parse_dates=["t"])
    found = fit.predict().to_frame()
    assert [time.isoformat() for time in found.index.get_level_values(0)] == list(expected.label)
    assert list(found.index.get_level_values("station")) == list(expected.station)
    assert list(found.t) == list(expected.t)
    np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=1e-6)
    assert fit.extend(2, progress=False, workers=1).draws["nugget"].shape == (1, 7)


def test_the_mark_of_format_1_outlasts_another_save(tmp_path):
    nsgp.load(DATA / "format1.h5").save(tmp_path / "a")
    with opened(tmp_path / "a") as file:
        assert file.format == 12
        assert file.value("model")["memory"]["format1"] == 1


@pytest.mark.parametrize("number", [1, 2])
def test_an_earlier_format_has_no_transform_and_no_outliers(number):
    with opened(DATA / f"format{number}.h5") as file:
        assert file.format == number
        _, model = migrate(number, file.value("data", objects=False), file.value("model"))
    assert [model["specification"][key] for key in ("transform", "outliers")] == [None, None]


@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_earlier_format_has_no_family(number):
    with opened(DATA / f"format{number}.h5") as file:
        _, model = migrate(number, file.value("data", objects=False), file.value("model"))
    assert model["specification"]["family"] is None


@pytest.mark.parametrize(
    "name", ["format1", "format1-dates", "format1-formulas", "format2", "format3", "format4"]
)
def test_a_run_that_was_saved_with_other_keys_goes_on_as_a_new_one_would(name):
    with warnings.catch_warnings(action="ignore", category=nsgp.DataWarning):
        fit = nsgp.load(DATA / f"{name}.h5")
    resumed = fit.extend(60, progress=False, workers=1).stats["lp"][0, -60:]
    fresh = tables.sample(fit.model, 60, warmup=40, chains=1).stats["lp"][0]
    assert abs(resumed.mean() - fresh.mean()) < 1.5 * fresh.std()
    assert resumed.std() > 0.3 * fresh.std()


def test_a_run_that_keeps_only_its_mode():
    fit, expected = nsgp.load(DATA / "format11.h5"), pd.read_csv(DATA / "format11.csv")
    found = fit.predict(expected).to_frame()
    np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=1e-6)
    assert fit.extend(2, progress=False, workers=1).draws["nugget"].shape == (1, 6)


class Inheriting(nsgp.NUTS):
    pass


class Holding(nsgp.Sampler):
    def start(self, x, covariance, warmup):
        return {"inner": nsgp.NUTS().start(x, covariance, warmup), "pace": 1}

    def step(self, target, x, state, rng):
        return nsgp.NUTS().step(target, x, state["inner"], rng) * state["pace"]


@pytest.mark.parametrize(("cls", "inner"), [(Inheriting, ()), (Holding, ("inner",))])
def test_a_plugins_nuts_state_is_stored_with_the_released_keys(cls, inner, tmp_path, monkeypatch):
    monkeypatch.setattr("nsgp.registry._registered", {})
    nsgp.register(cls)
    model, path = tables.model(tables.stations(20)), tmp_path / "a"
    tables.sample(model, 2, warmup=3, samplers=cls()).save(path)
    with h5py.File(path) as file:
        where = ("chains", 0, "state", "samplers", 0, 0, *inner)
        holder, key = edits.place(edits.read_json(file, "run"), where)
    keys = dict(holder[key]["dict"]).keys()
    assert keys & {"looks", "pace", "substeps", "frequencies"} == {"looks", "pace"}
    assert keys & {"anchor", "first_log_step"} == {"anchor"}
    resumed = nsgp.resume(path, 4, progress=False, workers=1)
    tables.assert_same_draws(resumed, tables.sample(model, 4, warmup=3, samplers=cls()))


def test_translation_loses_no_key_and_touches_no_other_dict():
    state = nsgp.NUTS().start(np.zeros(1), np.eye(1), 0) | {"pace": "a subclass's own"}
    assert translate_keys(translate_keys(state)) == state
    assert translate_keys({"pace": 1, "substeps": 2}) == {"pace": 1, "substeps": 2}
