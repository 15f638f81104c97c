"""A table that probably does not say what was meant gets a notice. An ordinary one gets none."""

import warnings

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp.machine.notices import recording

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")


def survey(seed=0):
    table = tables.stations(60, seed)
    return table.assign(
        x=20_000 * table.x,
        y=20_000 * table.y,
        year=2000 + np.arange(60) % 9,
        lon=6 + 8 * table.x,
        lat=47 + 7 * table.y,
        elevation=1500 + 400 * table.elevation,
        date=pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(60) * 7 % 10, "D"),
    )


TABLE, NEW = survey(), survey(1)


def fitted(table=TABLE, coords=("x", "y"), **options):
    return tables.laplace(nsgp.Model(table, "z", coords, **options), 5)


def notices(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught if each.category is nsgp.DataWarning]


def coded(table, column, code, rows=(7, 30)):
    return table.assign(**{column: table[column].mask(table.index.isin(rows), code)})


@pytest.fixture(scope="module")
def fit():
    return fitted(mean=nsgp.Linear("elevation"))


@pytest.mark.parametrize(
    ("column", "code"),
    [
        *[("z", code) for code in (-9999, -999.9, -99, 99.9, 9999, 1e20, 9.96921e36, -1234567)],
        *[("elevation", code) for code in (-9999, -99, -32768, 32767, -3.4028235e38)],
        ("x", -999),
    ],
)
@pytest.mark.parametrize("rows", [[7], [7, 30]])
def test_missing_value_codes(column, code, rows):
    table = coded(TABLE, column, code, rows).astype({column: "float32"})
    with pytest.warns(nsgp.DataWarning, match=f"'{column}' has .* in rows? 7.*missing-value code"):
        tables.model(table, mean=nsgp.Linear("elevation"))


def test_codes_at_prediction_and_in_scores(fit):
    (message,) = notices(lambda: fit.predict(coded(NEW, "elevation", -9999)))
    assert "'elevation' has -9999 in rows 7, 30" in message
    assert len(notices(lambda: fit.predict(NEW[:1].assign(elevation=-9999)))) == 1
    with pytest.warns(nsgp.DataWarning, match="`observed` has -9999"):
        fit.predict(NEW).scores(coded(NEW, "z", -9999).z)
    with pytest.warns(nsgp.DataWarning, match="'lon' and 'lat' are both 0 in rows 7, 30"):
        nsgp.Model(
            coded(coded(TABLE.assign(lon=TABLE.lon / 9), "lon", 0), "lat", 0), "z", ["lon", "lat"]
        )


@pytest.mark.parametrize(
    ("low", "high", "code"), [(0, 150, -666), (0, 150, 888), (30, 150, -999.25), (280, 290, 0)]
)
def test_codes_of_other_traditions(low, high, code):
    table = coded(TABLE.assign(z=np.linspace(low, high, 60)), "z", code)
    with pytest.warns(nsgp.DataWarning, match=f"'z' has {code} in rows 7, 30"):
        tables.model(table)


def test_dates_that_are_codes_or_numbers():
    with pytest.warns(nsgp.DataWarning, match="'date' has 1900-01-01 in rows 7, 30"):
        tables.model(coded(TABLE, "date", pd.Timestamp("1900-01-01")), mean=nsgp.Linear("date"))
    with pytest.warns(nsgp.DataWarning, match=r"'date' looks like dates \(20240301\)"):
        tables.model(TABLE.assign(date=TABLE.date.dt.strftime("%Y%m%d")), mean=nsgp.Linear("date"))


@pytest.mark.parametrize(
    ("formula", "alarms"),
    [("elevation", 1), ("log(elevation)", 0), ("sin(elevation)", 0), ("bs(elevation, df=4)", 0)],
)
def test_a_covariate_is_far_out_only_if_a_term_is(formula, alarms):
    fit = fitted(mean=nsgp.Linear(formula))
    assert len(notices(lambda: fit.predict(coded(NEW, "elevation", 8000)))) == alarms


def test_forecasts_and_blocked_folds_are_no_alarm():
    fit = fitted(coords=["x", "y", "date"], anisotropy=nsgp.Axiswise())
    assert np.isfinite(fit.predict(NEW.assign(date=NEW.date + pd.Timedelta(days=30))).mean).all()
    apart = tables.model(TABLE.assign(x=TABLE.x + 1e6 * (TABLE.index % 2)))
    options = {"blocked": True, "method": "laplace", "draws": 5, "workers": 1, "seed": 1}
    assert not notices(lambda: nsgp.cross_validate(apart, 2, **options))


@pytest.mark.parametrize("move", [lambda k: k / 1000, lambda k: k + 5e5])
def test_knots_that_miss_the_sites(move):
    with pytest.warns(nsgp.DataWarning, match="knots or locations do not fit"):
        tables.model(TABLE, sd=nsgp.KnotGP(move(TABLE[["x", "y"]][:9].to_numpy())))


def test_a_notice_is_given_once(tmp_path):
    def work():
        fit = fitted(coded(TABLE, "elevation", -99), mean=nsgp.Linear("elevation"))
        fit.save(tmp_path / "fit.h5")
        nsgp.load(tmp_path / "fit.h5").predict()
        nsgp.cross_validate(fit.model, np.arange(60) % 2, method="laplace", draws=5, workers=1)

    assert len(notices(work)) == 1


def test_recordings_nest():
    with recording() as outer:
        with recording() as inner:
            warnings.warn("within", nsgp.DataWarning, stacklevel=1)
        warnings.warn("after", nsgp.DataWarning, stacklevel=1)
    texts = [[notice.text for notice in log.values()] for log in (inner, outer)]
    assert texts == [["within"], ["after"]]


def test_readings_that_equal_a_code_are_no_alarm():
    rng = np.random.default_rng(0)
    for values in (
        np.r_[999, 999, rng.uniform(200, 980, 58)],
        np.r_[99, 99, 99, rng.integers(40, 98, 57)],
        np.r_[-9, -99, rng.normal(0, 50, 58)],
        np.r_[255, rng.integers(0, 200, 59)],
        np.r_[np.zeros(40), rng.lognormal(0, 3, 20)],
        rng.normal(1e8, 3, 60),
        rng.normal(3e19, 1e18, 60),
        10 ** rng.uniform(12, 17, 60),
    ):
        assert not notices(lambda values=values: tables.model(TABLE.assign(z=values)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.assign(x=t.x / 1000, y=t.y / 1000), "'x' .* other units or projection"),
        (lambda t: t.assign(x=t.x * 3.28, y=t.y * 3.28), "far outside .* 'x' and 'y'"),
        (lambda t: t.assign(y=t.y + 5e6), "60 of 60 sites lie far outside .* in 'y' "),
        (lambda t: t.assign(elevation=t.elevation / 1000), "'elevation' .* other units"),
        (lambda t: t.assign(elevation=t.elevation * 3.28), "'elevation' .* other units"),
        (lambda t: t.assign(elevation=t.elevation / 3.28), "'elevation' .* other units"),
        (lambda t: t.assign(x=t.x / 2500, y=t.y / 2500), "'x' .* other units or projection"),
        (lambda t: t[:3].assign(elevation=t.elevation / 1000), "'elevation' .* 1000 times"),
        (lambda t: t.assign(elevation=t.elevation / 25.4), "'elevation' .* 25.4 times"),
        (lambda t: t.assign(elevation=pd.to_timedelta(t.elevation, "D")), "holds durations"),
        (lambda t: coded(t, "elevation", 12_000), "'elevation' lies far outside .* rows 7, 30"),
    ],
)
def test_other_units_and_far_extrapolation(fit, change, cause):
    with pytest.warns(nsgp.DataWarning, match=cause) as caught:
        fit.predict(change(NEW))
    assert len(caught) == 1


def test_ordinary_predictions_are_no_alarm(fit):
    for new in (
        NEW.assign(x=1.6 * NEW.x - 6000, y=1.6 * NEW.y - 6000),
        NEW.assign(x=NEW.x + 20_000),
        NEW.assign(x=9000 + NEW.x / 1000, y=9000 + NEW.y / 1000),
        NEW.assign(x=NEW.x / 60, y=NEW.y / 60),
        NEW.assign(elevation=0),
        NEW.assign(elevation=NEW.elevation + 400),
        NEW[:1],
    ):
        assert np.isfinite(fit.predict(new).mean).all()


@pytest.mark.parametrize("geometry", ["sphere", "euclidean"])
@pytest.mark.parametrize("east", [0, 30])
def test_swapped_coordinates(geometry, east):
    table = TABLE.assign(lon=TABLE.lon + east)
    fit = fitted(table, ["lon", "lat"], geometry=geometry)
    with pytest.warns(nsgp.DataWarning, match="'lon' and 'lat' look swapped"):
        fit.predict(table.assign(lon=table.lat, lat=table.lon))


def test_swapped_names_on_the_sphere():
    with pytest.warns(nsgp.DataWarning, match="look swapped"):
        nsgp.Model(TABLE, "z", ["lat", "lon"], geometry="sphere")


@pytest.mark.parametrize("turns", [-2, -1, 1, 3])
def test_longitudes_wrap_on_the_sphere_even_as_a_covariate(turns):
    table = TABLE.assign(lon=TABLE.lon + 350)
    options = {"mean": nsgp.Linear("lon"), "sd": nsgp.KnotGP(4)}  # knots are kept in -180 to 180
    fit = fitted(table, ["lon", "lat"], geometry="sphere", **options)
    moved = table.assign(lon=table.lon % 360 + 360 * turns)
    found = fit.predict(moved)
    np.testing.assert_allclose(found.mean, fit.predict().mean, atol=1e-8)
    np.testing.assert_array_equal(found.coords.lon, moved.lon)
    with pytest.raises(ValueError, match="'lon', is too large to be in degrees; see rows 7, 30"):
        fit.predict(coded(table, "lon", -9999))


def test_longitudes_that_wrap_on_the_plane():
    world = TABLE.assign(lon=TABLE.x * 0.018)
    with pytest.warns(nsgp.DataWarning, match="'lon' .* do not wrap on the plane"):
        fitted(world, ["lon", "lat"]).predict(world.assign(lon=world.lon - 180))
    with pytest.warns(nsgp.DataWarning, match="'lon' wrap round"):
        nsgp.Model(split := TABLE.assign(lon=(TABLE.lon - 10) % 360), "z", ["lon", "lat"])
    nsgp.Model(split, "z", ["lon", "lat"], geometry="sphere")
    with pytest.warns(nsgp.DataWarning, match="'lon' wrap round, which as a covariate"):
        nsgp.Model(split, "z", ["lon", "lat"], geometry="sphere", mean=nsgp.Linear("lon"))


@pytest.mark.parametrize(
    ("coords", "cause"),
    [
        (["x", "y", "date"], "One day of 'date'"),
        (["x", "y", "year"], "One unit of 'year'"),
        (["lon", "lat", "elevation"], "of 'elevation'"),
    ],
)
def test_coordinates_in_unlike_units(coords, cause):
    with pytest.warns(nsgp.DataWarning, match=f"{cause}.*Axiswise"):
        nsgp.Model(TABLE, "z", coords)
    nsgp.Model(TABLE, "z", coords, anisotropy=nsgp.Axiswise())


def test_another_crs(tmp_path):
    import geopandas

    table = TABLE.assign(x=690_000 + TABLE.x, y=5_300_000 + TABLE.y)
    points = geopandas.points_from_xy(table.x, table.y)
    training = geopandas.GeoDataFrame(table, geometry=points, crs="EPSG:32632")
    fitted(training).save(tmp_path / "fit.h5")
    fit, moved = nsgp.load(tmp_path / "fit.h5"), training.to_crs("EPSG:32633")
    # Reprojection leaves the columns as they were.
    np.testing.assert_array_equal(fit.predict(moved).mean, fit.predict(table).mean)
    fit.predict(training.to_crs("+proj=utm +zone=32 +datum=WGS84 +units=m"))
    moved = moved.assign(x=moved.geometry.x, y=moved.geometry.y)
    np.testing.assert_allclose(fit.predict(moved).mean, fit.predict(table).mean, rtol=1e-6)
    # Columns that are not the geometry's own cannot be reprojected.
    with pytest.warns(nsgp.DataWarning, match="is EPSG:32633 here, but was EPSG:32632"):
        fit.predict(moved.assign(x=moved.x + 1))


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        *[
            (pd.date_range("2024-03-01", periods=6, freq="49D").strftime(form), "dates")
            for form in ("%Y-%m-%d", "%d/%m/%y", "%d.%m.%Y %H:%M", "%b %d, %Y", "%d-%b-%Y", "%Y-%m")
        ],
        (["08:30", "12:00", "17:45"], "dates or times"),
        ([f"USD {i / 7:.2f}" for i in range(60)], "numbers"),
        ([b"2020-01-01", b"2020-01-05"], "dates"),
        (["12 m", "15.5 m", "3 m"], "numbers"),
        (["5%", "12%", "40%"], "numbers"),
        (["$1,200", "$950", "$80"], "numbers"),
        (["<0.5", "<0.1", ">9", "1.2", "n.d."], "numbers"),
        (["0", "0", "0", "0", "trace", "none found"], "numbers"),
    ],
)
def test_text_that_looks_like_dates_or_numbers(values, kind):
    table = TABLE.assign(text=np.resize(np.array(values, object), 60))
    with pytest.warns(nsgp.DataWarning, match=f"'text' looks like {kind}"):
        tables.model(table, mean=nsgp.Linear("text"))
    tables.model(table, mean=nsgp.Linear("C(text)"))
    tables.model(table.astype({"text": "category"}), mean=nsgp.Linear("text"))


@pytest.mark.parametrize(
    "labels",
    [
        "A1 A2 B1",
        "1a 1b 2a 2b 3c",
        "1st 2nd 3rd 4th",
        "<5 5-10 >10",
        "jan feb may",
        "marsh 1km",
        "marsh-10 marine-12",
    ],
)
def test_ordinary_categories_are_no_alarm(labels):
    table = TABLE.assign(text=np.resize(labels.split(), 60))
    assert tables.model(table, mean=nsgp.Linear("text")).data.text.nunique() == len(labels.split())


def test_an_xarray_grid_is_a_table_of_its_cells(fit):
    import xarray

    x, y = np.linspace(0, 2e4, 5), np.linspace(0, 2e4, 4)
    heights = xarray.DataArray(1000 + np.add.outer(y, 2 * x) / 60, {"y": y, "x": x}, ("y", "x"))
    cells = {"x": np.tile(x, 4), "y": np.repeat(y, 5), "elevation": heights.values.ravel()}
    for grid in (heights.rename("elevation"), heights.to_dataset(name="elevation")):
        np.testing.assert_array_equal(fit.predict(grid).mean, fit.predict(cells).mean)


def colorado_grid(folder):
    grid = pd.read_csv(folder / "COpredDF.csv")
    return grid.rename(columns=str.title).assign(Slope10=grid.slope)


# The file, the response, the coordinates, the covariates, and any grid.
REAL = [
    ("COprecip1981.csv", "Precip", "Longitude Latitude", "Elevation + Slope10", colorado_grid),
    ("CONUS_WY2018.csv", "PR", "longitude latitude", "Xelevation + XlogElev", "CONUS_predGrid.csv"),
    ("CONUS_WY2018.csv", "logPR", "lcc_x lcc_y", "state", None),
    ("C20C_DJFtasRV20_trend.csv", "rv20", "longitude latitude", "ind_land", None),
    ("heaton_satellite.csv.gz", "MaskTemp", "Lon Lat", "1", None),
    ("panel/argo.csv.gz", "temp100", "lon lat", "day", None),
    ("panel/holes.csv.gz", "z", "x y", "cov_x + cov_y", None),
    ("panel/house.csv.gz", "price", "x y", "TLA + age + lotsize", None),
    ("panel/loaloa.csv.gz", "npos", "longitude latitude", "ntot + maxNDVI + elev1 + elev4", None),
    ("panel/meuse.csv.gz", "zinc", "x y", "dist + C(soil) + ffreq", "panel/meuse_grid.csv.gz"),
    ("panel/missouri.csv.gz", "tcdd", "x y", "transect + below_limit", None),
    ("panel/pcod.csv.gz", "density", "X Y", "year + depth", None),
    ("panel/pm10.csv.gz", "PM10", "x y date", "station", None),
    ("panel/rongelap.csv.gz", "count", "x y", "seconds", None),
    ("panel/sic2004.csv.gz", "joker", "x y", "dayx", None),
    ("panel/sic97.csv.gz", "rainfall", "x y", "1", None),
]


@pytest.mark.parametrize(("file", "response", "coords", "formula", "grid"), REAL)
def test_real_data_are_no_alarm(shared, file, response, coords, formula, grid):
    folder, coords = shared / "data", coords.split()
    table = pd.read_csv(folder / file).dropna(subset=response)
    held = table["test"] == 1 if "test" in table else np.arange(len(table)) % 5 == 1
    new = table[held]
    if grid:
        new = grid(folder) if callable(grid) else pd.read_csv(folder / grid)
    elif formula == "state":
        held = np.zeros(len(table), bool)
    options = {"mean": nsgp.Linear(formula), "likelihood": nsgp.NNGP(1)}
    options |= {"anisotropy": nsgp.Axiswise()} if len(coords) > 2 else {}
    for geometry in ("euclidean", "sphere")[: 1 + coords[0].lower().startswith("lon")]:
        model = nsgp.Model(table[~held], response, coords, geometry=geometry, **options)
        posterior = model.log_posterior()
        fit = nsgp.Fit(model, posterior.constrain(posterior.initial[None, None]), {})
        assert np.isfinite(fit.fields(new).mean).all()


def timed(times):
    return tables.model(TABLE.assign(t=np.resize(times, len(TABLE))), time="t")


@pytest.mark.parametrize(
    ("step", "form"),
    [
        ("MS", "%Y%m"),
        ("MS", "%Y.%m"),
        ("W", "%G%V"),
        ("D", "%Y%j"),
        ("D", "%y%m%d"),
        ("6h", "%Y%m%d%H"),
        ("30min", "%Y%m%d%H%M"),
    ],
)
def test_times_whose_digits_spell_dates(step, form):
    dates = pd.date_range("2023-12-28", periods=20, freq=step)
    with pytest.warns(nsgp.DataWarning, match="'t' looks like dates.*which jump"):
        timed(dates.strftime(form).astype(float))


def test_quarters_and_seasons():
    with pytest.warns(nsgp.DataWarning, match="jump at a year's end"):
        timed([20233, 20234, 20241, 20242, 20243])
    for mark in "/-":
        with pytest.raises(
            ValueError, match=f"seasons that span two years, such as '2005{mark}06'"
        ):
            timed([f"{year}{mark}{year - 1999:02}" for year in range(2005, 2009)])
    assert timed(["2005/06", "2005/07", "2006/07"]).data.t.max() == pd.Timestamp("2006-07-01")


@pytest.mark.parametrize(
    "times",
    [
        np.arange(2000, 2010, 0.5),
        np.arange(2000, 2010, 1 / 12),
        np.arange(1990, 2020),
        np.arange(19_000, 20_000, 30),
        np.arange(202301, 202313),
        np.arange(1_800_000_000, 1_803_000_000, 86_400),
    ],
)
def test_times_that_do_not_jump(times):
    assert timed(times).data.t.min() == times[0]
