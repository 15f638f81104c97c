"""Files that the first release wrote. Never regenerate them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nsgp
from nsgp.storage.migrations import migrate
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
        assert file.format == 2
        assert file.value("model")["memory"]["format1"] == 1
