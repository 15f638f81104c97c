"""Dates count as days in a model, and stay dates in its results."""

import datetime

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp.data.columns import read_numbers

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
HOURS = np.arange(40) * 7
NAIVE = pd.Series(pd.Timestamp("2024-03-25") + pd.to_timedelta(HOURS, "h"))
PARIS = NAIVE.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")  # across a change of the clocks
DAYS = 19_807 + HOURS / 24
FORMS = {
    "seconds": NAIVE.dt.as_unit("s"),
    "nanoseconds": NAIVE.dt.as_unit("ns"),
    "zoned": PARIS,
    "objects": PARIS.astype(object),
    "objects with two offsets": PARIS.map(lambda t: t.isoformat()).map(
        datetime.datetime.fromisoformat
    ),
    "arrow": NAIVE.astype("timestamp[ms][pyarrow]"),
    "periods": NAIVE.dt.to_period("h"),
    "categorical": PARIS.astype("category"),
    "text": NAIVE.astype(str),
    "text with offsets": PARIS.map(lambda t: t.isoformat()),
}


def table(when):
    return pd.DataFrame({"when": when, "z": np.sin(HOURS / 20) + 0.2 * np.cos(HOURS**2)})


@pytest.fixture(scope="module")
def in_days():
    return tables.laplace(nsgp.Model(table(DAYS), "z", "when")).predict().mean


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_date_is_the_same_day_and_stays_a_date(form, in_days, tmp_path):
    given = table(FORMS[form])
    fit = tables.laplace(nsgp.Model(given, "z", "when"), 30)
    fit.save(tmp_path / "fit.h5")
    loaded = nsgp.load(tmp_path / "fit.h5")
    np.testing.assert_allclose(loaded.predict(given).mean, in_days, atol=0.02)
    results = [fit.model.data, loaded.model.data, fit.model.simulate(seed=1)]
    results += [loaded.predict(new).to_frame() for new in (None, given, table(DAYS))]
    for result in results:
        assert (pd.to_datetime(result["when"], utc=True) == PARIS).all()
        assert result["when"].dtype.kind == "M"
        assert str(result["when"].dt.tz) == str(results[0]["when"].dt.tz)


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_zones_durations_and_covariates_reach_every_result():
    given = table(PARIS).assign(age=NAIVE - NAIVE[0], sown=NAIVE[::-1].dt.date.to_numpy())
    model = nsgp.Model(
        given, "z", ["when", "age"], mean=nsgp.Linear("sown"), anisotropy=nsgp.Axiswise()
    )
    assert model.data.sown.dt.date.equals(given.sown)
    folds = nsgp.cross_validate(model, 2, method="laplace", draws=5, seed=1, workers=1)
    fit = tables.laplace(model, 30)
    for result in (folds, fit.loo(), fit.predict()):
        pd.testing.assert_frame_equal(result.coords, given[["when", "age"]])


@pytest.mark.parametrize("year", [1400, 2300, 9000])
def test_distant_dates_count_as_days(year):
    first = datetime.date(year, 1, 1)
    expected = (first - datetime.date(1970, 1, 1)).days + np.array([0, np.nan, 2])
    objects = [first, None, first + datetime.timedelta(2)]
    for column in (pd.Series(objects), pd.Series(np.array(objects, "M8[s]"))):
        np.testing.assert_array_equal(read_numbers(column), expected)


@pytest.mark.parametrize("form", [pd.DataFrame, pd.Series, pd.Index, np.asarray, list])
@pytest.mark.parametrize("dates", [NAIVE, PARIS], ids=["naive", "zoned"])
def test_knots_may_be_dates(form, dates):
    def model(when, knots):
        return nsgp.Model(table(when), "z", "when", sd=nsgp.KnotGP(knots)).log_posterior()

    found, expected = model(dates, form(dates[::10])), model(DAYS, DAYS[::10])
    u = np.random.default_rng(0).normal(size=found.size)
    assert found(u) == pytest.approx(expected(u))


def test_mixed_time_zones_are_right_or_named():
    zoned, naive = (tables.laplace(nsgp.Model(table(x), "z", "when")) for x in (PARIS, NAIVE))
    elsewhere = table(PARIS.dt.tz_convert("Asia/Tokyo"))
    np.testing.assert_array_equal(zoned.predict(elsewhere).mean, zoned.predict().mean)
    for fit, new in ((zoned, NAIVE), (naive, PARIS)):
        with pytest.warns(nsgp.DataWarning, match="'when' has .* time zone.*tz_localize"):
            fit.predict(table(new))
    mixed = pd.concat([PARIS[:38].astype(object), NAIVE[38:].astype(object)])
    for column in (mixed, mixed.map(str)):
        with pytest.raises(ValueError, match=r"'when' mixes .* time zone \(rows 38, 39"):
            nsgp.Model(table(column), "z", "when")


def test_dates_with_two_readings_are_refused_as_coordinates():
    with pytest.raises(ValueError, match=r"'when'.*'25/03/2024'.*to_datetime"):
        nsgp.Model(table(NAIVE.dt.strftime("%d/%m/%Y")), "z", "when")


def test_dates_as_categories_are_named_by_date():
    model = nsgp.Model(table(NAIVE.dt.floor("7D")), "z", "when", mean=nsgp.Linear("C(when)"))
    assert "C(when)[T.2024-03-28" in model.log_posterior().names[1]
