"""Tables, time zones and arguments come back from a file as they were."""

import datetime as dt
import decimal
import fractions
import io
import pickle
import uuid
import zoneinfo
from importlib import resources

import numpy as np
import pandas as pd
import pytest
import tables
from dateutil import tz

import nsgp
from nsgp.storage import codec, zones
from nsgp.storage.tables import table_from_plain, table_to_plain

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")


def trip(value):
    return codec.decode({name: array.copy() for name, array in codec.encode(value).items()})


def table_trip(table):
    return table_from_plain(trip(table_to_plain(table)))


def sydney():
    for folder in zoneinfo.TZPATH:
        try:
            with open(f"{folder}/Australia/Sydney", "rb") as file:
                return io.BytesIO(file.read())
        except OSError:
            continue
    return io.BytesIO(resources.files("tzdata").joinpath("zoneinfo/Australia/Sydney").read_bytes())


ZONES = {
    "utc": lambda: dt.UTC,
    "zoneinfo": lambda: zoneinfo.ZoneInfo("America/Argentina/Buenos_Aires"),
    "text": lambda: "Europe/Paris",
    "pytz": lambda: pytest.importorskip("pytz").timezone("Europe/Paris"),
    "pytz offset": lambda: pytest.importorskip("pytz").FixedOffset(330),
    "dateutil": lambda: tz.gettz("Europe/Paris"),
    "dateutil utc": tz.tzutc,
    "dateutil offset": lambda: tz.tzoffset("A", -3661),
    "local": tz.tzlocal,
    "offset": lambda: dt.timezone(dt.timedelta(hours=5, minutes=45)),
    "named offset": lambda: dt.timezone(dt.timedelta(hours=-8), "PST"),
    "offset named as a zone": lambda: dt.timezone(dt.timedelta(hours=1), "CET"),
    "no name": lambda: zoneinfo.ZoneInfo.from_file(sydney()),
    "dateutil, no name": lambda: tz.tzfile(sydney()),
}


def clock(times):
    return [time.isoformat() for time in times]


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize(("unit", "year"), [("ns", 2020), ("s", 2300), ("ms", 1850)])
def test_every_zone_keeps_its_local_times(zone, unit, year):
    summer = tz.tzfile(sydney()).dst(dt.datetime(2300, 1, 1))
    if "no name" in zone and year > 2037 and not summer:
        pytest.skip("this dateutil reads a zone only up to 2037")
    utc = np.datetime64(f"{year}-01-01", unit) + np.arange(400) * np.timedelta64(23, "h")
    utc += np.timedelta64(1, unit)
    utc[7] = "NaT"
    times = pd.DatetimeIndex(utc, tz="UTC").tz_convert(ZONES[zone]())
    once = table_trip(pd.DataFrame({"t": times}, index=times))
    for found in (once, table_trip(once), pickle.loads(pickle.dumps(once))):
        assert clock(found.index) == clock(found.t) == clock(times)
        assert found.index.unit == found.t.dt.unit == unit
        if "no name" not in zone and zone != "local" and year == 2020:
            assert found.index.equals(times)
    assert clock(trip(list(times[:200:20]))) == clock(times[:200:20])


def test_a_zone_with_no_name_serves_at_other_dates():
    times = pd.date_range("2020-01-01", periods=3, tz=ZONES["no name"]())
    hours = pd.date_range("2023-01-01", "2024-01-01", freq="h", tz="UTC")
    found = hours.tz_convert(trip(times).tz).tz_localize(None)
    assert found.equals(hours.tz_convert("Australia/Sydney").tz_localize(None))


@pytest.mark.parametrize("key", ["Asia/Tokyo", "Nowhere/Known", "dateutil//etc/passwd", "../UTC"])
def test_local_times_outlast_a_change_of_the_database(key):
    times = pd.date_range("2020-03-01", periods=60, tz="Europe/Paris")
    utc = times.tz_convert(None).to_numpy()
    zone = zones.from_plain(zones.to_plain(times.tz, utc) | {"key": key}, utc)
    assert clock(times.tz_convert(zone)) == clock(times)


def test_a_zone_is_sought_only_in_the_database(tmp_path):
    (path := tmp_path / "zone").write_bytes(sydney().read())
    for key in (str(path), f"dateutil/{path}", "../" * 9 + str(path)):
        assert not list(zones.named({"library": "dateutil", "key": key}))


DAYS = pd.date_range("2020-01-30", periods=4)
INDEXES = {
    "range": pd.RangeIndex(10, 2, -2, name=3),
    "floats": pd.Index([0.5, np.nan, np.inf, 2], dtype="float32"),
    "unsigned": pd.Index([2**64 - 1, 0, 1, 2], dtype="uint64"),
    "booleans": pd.Index([True, False, True, True], name=("a", 1)),
    "text": pd.Index(["a", None, "nan", "\udc80"], dtype=object),
    "inferred text": pd.Index(["a", None, "nan", "é"]),
    "string": pd.Index(["a", None, "b", ""], dtype="string"),
    "nullable": pd.Index([2**60 + 1, None, 3, 4], dtype="Int64"),
    "nullable booleans": pd.Index([True, None, False, True], dtype="boolean"),
    "dates": DAYS.rename(dt.date(2020, 1, 1)),
    "zoned dates": DAYS.tz_localize("Asia/Tokyo"),
    "business days": pd.bdate_range("2020-01-02", periods=4),
    "far dates": pd.Index(np.array(["-5000", "2300", "NaT", "20000"], "M8[s]")),
    "date objects": pd.Index(DAYS.date),
    "periods": pd.PeriodIndex(["2020Q1", None, "2021Q3", "1066Q4"], freq="Q-NOV"),
    "months": pd.period_range("2020-01", periods=4, freq="2M"),
    "durations": pd.to_timedelta([1, None, -3, 4], unit="ns"),
    "categories": pd.CategoricalIndex([3, 1, None, 3], [3, 2, 1], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([1, 2, 3, 9], [0, 2, 4])),
    "intervals": pd.interval_range(DAYS[0].tz_localize("Asia/Tokyo"), periods=4, closed="left"),
    "tuples": pd.Index([(1, "a"), (2, "b"), (1, (2, 3)), ()], tupleize_cols=False),
    "mixed": pd.Index([1, "1", pd.NA, pd.NaT], dtype=object),
    "objects": pd.Index([uuid.UUID(int=5), decimal.Decimal("1.10"), b"a", dt.time(3, 4)]),
    "levels": pd.MultiIndex.from_arrays(
        [DAYS.to_period("M"), ["b", None, "a", "b"], DAYS.tz_localize("Asia/Tokyo")],
        names=[0, None, "t"],
    ),
    "one level": pd.MultiIndex.from_arrays([[4, 3, 2, 1]]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_indexes_columns_and_their_names_stay_what_they_were(name):
    index = INDEXES[name]
    table = pd.DataFrame(np.eye(4), index=index, columns=index)
    pd.testing.assert_frame_equal(table_trip(table), table, check_index_type=True)
    column = pd.Series(index.to_flat_index(), dtype=index.dtype).to_frame(7)
    pd.testing.assert_frame_equal(table_trip(column), column)
    assert [*map(type, table_trip(table).index)] == [*map(type, index)]


def test_arrow_columns_load_without_arrow():
    pytest.importorskip("pyarrow")
    table = pd.DataFrame({"t": DAYS.tz_localize("Asia/Tokyo"), "d": DAYS - DAYS[0], "n": range(4)})
    found = table_trip(table.convert_dtypes(dtype_backend="pyarrow"))
    pd.testing.assert_frame_equal(found, table)


def test_labels_of_other_classes_become_text_but_arguments_are_refused():
    table = pd.DataFrame({"a": [1, 2]}, index=[pd.offsets.Day(), 3])
    assert list(table_trip(table).index) == ["<Day>", 3]
    with pytest.raises(TypeError, match="cannot be stored"):
        codec.encode(table)


@pytest.mark.parametrize(
    "value",
    [
        dt.date(2020, 2, 29),
        dt.datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=zoneinfo.ZoneInfo("Europe/Paris")),
        dt.timedelta(-1, 2, 3),
        pd.Timestamp("2020-01-01 00:00:00.000000001"),
        pd.Timestamp("2300-07-01", tz="Asia/Tokyo"),
        pd.Timedelta(1, "ns"),
        pd.Period("2020-03", "M"),
        pd.Interval(0.5, np.inf),
        np.datetime64("2020-03"),
        np.timedelta64(3, "D"),
        np.array([["2020-01-01", "NaT"]], "M8[D]"),
        np.array([[0.5, pd.Timestamp("2020-01-01")]], object),
        np.array(["a", "bc"]),
        pd.Series([1.5, 2], ["a", "b"], name="depth"),
        pd.DataFrame({0: [0.5] * 4, "t": DAYS.tz_localize("Asia/Tokyo")}),
        fractions.Fraction(3, 2),
        1 + 2j,
        np.float32(0.1),
        np.array(2.5),
        np.array(np.datetime64("2020")),
        np.ma.MaskedArray([1.0, -9999.0], [False, True]),
        np.array([nsgp.Normal(1, 2), None]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_arguments_stay_what_they_were(value):
    found = trip(value)
    assert type(found) is type(value)
    assert repr(found) == repr(value)


@pytest.mark.parametrize("zone", ["dateutil", "named offset", "no name"])
def test_a_fit_keeps_its_index_and_the_names_of_its_columns(tmp_path, zone):
    table = tables.stations().rename(columns={"x": 0, "y": 1, "z": 2.5})
    table.index = pd.date_range("2020-03-01", periods=60, tz=ZONES[zone]())
    fit = tables.laplace(nsgp.Model(table, 2.5, [0, 1]))
    fit.save(tmp_path / "a")
    found = nsgp.load(tmp_path / "a").model.data
    assert clock(found.index) == clock(table.index)
    pd.testing.assert_frame_equal(*(x.reset_index(drop=True) for x in (found, fit.model.data)))
