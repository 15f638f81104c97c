"""Coordinates and a CRS from a table's geometry, and predictions that go back into one."""

import importlib
import shutil
import sys
from pathlib import Path

import edits
import geopandas
import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import surveys
import tables
from surveys import UTM, points

import nsgp
from nsgp.common import extras

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
DATA = Path(__file__).parent / "data"
TABLE = surveys.table()
NEW = TABLE[:7].assign(x=TABLE.x[:7] + 150).set_axis(list("abcdefg"))


def same(first, second):
    np.testing.assert_allclose([first.mean, first.sd], [second.mean, second.sd], atol=1e-6)


def test_the_geometry_gives_the_model_of_the_columns():
    table = points()
    model = nsgp.Model(table, "z")
    assert model.crs == UTM and "EPSG:32632" in repr(model)
    pd.testing.assert_frame_equal(model.data, tables.model(TABLE).data)
    pd.testing.assert_frame_equal(table, points())
    tables.assert_same_draws(surveys.fit(), tables.laplace(tables.model(TABLE)))
    assert "Range (m)" in surveys.fit().describe()
    assert tables.model(TABLE).crs is None


@pytest.mark.parametrize("build", [nsgp.Model, nsgp.Model.auto])
def test_a_geographic_crs_means_the_sphere(build):
    table = points().to_crs("EPSG:4326")
    columns = {"longitude": table.geometry.x, "latitude": table.geometry.y, "z": table.z}
    expected = build(columns, "z", ["longitude", "latitude"], geometry="sphere")
    model = build(table, "z")
    u = np.full(len(expected.log_posterior().initial), 0.1)
    assert model.log_posterior()(u) == expected.log_posterior()(u)
    assert "sphere" in repr(model) and model.crs == expected.crs == "EPSG:4326"


def test_a_geometry_that_is_asked_for_is_kept():
    table = points().to_crs("EPSG:4326")
    assert "sphere" not in repr(nsgp.Model(table, "z", geometry="euclidean"))
    named = table.assign(lon=table.geometry.x, lat=table.geometry.y)
    assert "sphere" not in repr(nsgp.Model(named, "z", ["lon", "lat"]))
    curved = nsgp.Model(points(), "z", geometry="sphere")
    np.testing.assert_allclose(curved.data.latitude, table.geometry.y)


def test_grads_become_degrees():
    degrees = points().to_crs("EPSG:4326")
    model = nsgp.Model(degrees.to_crs("EPSG:4807"), "z")
    np.testing.assert_allclose(model.data.latitude, degrees.geometry.y, atol=1e-4)


@pytest.mark.parametrize(
    ("columns", "response", "expected"),
    [
        ({"east": TABLE.x, "north": TABLE.y}, "z", ["east", "north"]),
        ({"y": TABLE.z}, "y", ["easting", "northing"]),
        ({"x": TABLE.x / 1000, "y": TABLE.y / 1000}, "z", ["easting", "northing"]),
    ],
)
def test_no_column_is_overwritten_or_mistaken_for_a_coordinate(columns, response, expected):
    data = nsgp.Model(points().assign(**columns), response).data
    assert list(data) == [*expected, response]
    np.testing.assert_array_equal(data, TABLE[["x", "y", "z"]])


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3035", "EPSG:32633", None])
def test_other_crss_are_reprojected(crs):
    fit = surveys.fit("elevation")
    new = points(NEW, None) if crs is None else points(NEW).to_crs(crs)
    same(fit.predict(new), fit.predict(NEW))
    # Columns that an earlier CRS left behind do not count.
    same(fit.predict(new.assign(x=1.0, y=2.0)), fit.predict(NEW))
    np.testing.assert_allclose(fit.fields(new).mean, fit.fields(NEW).mean)


def test_a_geoseries_is_a_table():
    same(surveys.fit().predict(points(NEW).geometry.to_crs(3035)), surveys.fit().predict(NEW))


def test_a_model_on_the_sphere_reads_any_geometry():
    lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(TABLE.x, TABLE.y)
    table = TABLE.assign(a=lon, b=lat)
    fit = tables.laplace(nsgp.Model(table, "z", ["a", "b"], geometry="sphere"))
    same(fit.predict(points()), fit.predict(table))
    assert fit.predict(table).to_geopandas().crs == "EPSG:4326"


def test_a_model_without_a_crs_says_so():
    fit = tables.laplace(nsgp.Model(points(crs=None), "z"))
    assert fit.model.crs is None
    with pytest.warns(nsgp.DataWarning, match="training data had none"):
        same(fit.predict(points(NEW)), fit.predict(NEW))
    with pytest.raises(ValueError, match="geometry cannot be matched"):
        tables.laplace(tables.model(TABLE)).predict(points(NEW))


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        (None, "empty or missing in row 3"),
        (shapely.Point(), "empty or missing in row 3"),
        (shapely.Point(np.inf, 0), "not finite.*row 3"),
        (surveys.REGION, "is a Polygon in row 3.*representative_point"),
        (shapely.MultiPoint([(0, 0), (1, 1)]), "is a MultiPoint in row 3.*explode"),
    ],
)
def test_geometry_that_is_no_point_is_refused(shape, cause):
    table = points()
    table.loc[3, "geometry"] = shape
    for call in (lambda: nsgp.Model.auto(table, "z"), lambda: surveys.fit().predict(table)):
        with pytest.raises(ValueError, match=cause):
            call()
    # It does no harm in a row that is left out, or beside columns that are named.
    with pytest.warns(nsgp.DataWarning, match="1 of 50 rows are left out"):
        assert len(nsgp.Model(table.assign(z=table.z.drop(3)), "z").data) == 49
    assert tables.model(table.assign(x=TABLE.x, y=TABLE.y)).crs is None


def test_other_tables_that_cannot_be_placed():
    with pytest.raises(TypeError, match="coords must name"):
        nsgp.Model(TABLE, "z")
    with pytest.raises(ValueError, match=r"not a latitude.*set_crs"):
        nsgp.Model(points(crs="EPSG:4326"), "z")
    with pytest.raises(ValueError, match="geocentric"):
        nsgp.Model(points(crs="EPSG:4978"), "z")
    with pytest.raises(ValueError, match="no place in the model's CRS"):
        surveys.fit().predict(points(crs="EPSG:4326"))
    with pytest.warns(nsgp.DataWarning, match="Multiply every range in km by 0.533"):
        nsgp.Model(points(tables.stations(), "+proj=longlat +R=3396190"), "z")


def test_heights_matter_only_where_they_tell_sites_apart():
    table = points()
    raised = table.set_geometry(table.geometry.force_3d(TABLE.elevation))
    pd.testing.assert_frame_equal(nsgp.Model(raised, "z").data, nsgp.Model(table, "z").data)
    with pytest.warns(nsgp.DataWarning, match="differ only in height"):
        nsgp.Model(pd.concat([raised, table.set_geometry(table.geometry.force_3d(9))]), "z")


def test_predictions_keep_the_callers_geometry(tmp_path):
    new, expected = points(NEW).to_crs(4326), surveys.fit().predict(NEW)
    surveys.fit().predict(new).to_geopandas([0.05]).to_file(tmp_path / "a.gpkg")
    found = geopandas.read_file(tmp_path / "a.gpkg")
    assert found.crs == new.crs and found.geom_equals(new.geometry, align=False).all()
    columns = ["mean", "sd", "q0.05"]
    np.testing.assert_allclose(found[columns], expected.to_frame([0.05])[columns], rtol=1e-6)
    plain = expected.to_geopandas()
    assert plain.crs == UTM and plain.geom_equals(points(NEW).geometry).all()
    assert list(plain.index) == list("abcdefg")


def test_latitude_may_come_first():
    table = tables.stations().rename(columns={"x": "lon", "y": "lat"})
    found = tables.laplace(nsgp.Model(table, "z", ["lat", "lon"])).predict().to_geopandas()
    np.testing.assert_array_equal(found.geometry.x, table.lon)


def test_the_crs_is_saved_and_loads_without_the_extra(tmp_path, monkeypatch):
    own = "+proj=laea +lat_0=48 +lon_0=11.6 +units=km"  # it has no code to look it up by
    fit = tables.laplace(nsgp.Model(points().to_crs(own), "z"))
    fit.save(tmp_path / "a")
    with monkeypatch.context() as patch:
        for name in ("geopandas", "pyproj", "shapely", "xarray"):
            patch.setitem(sys.modules, name, None)
        loaded = nsgp.load(tmp_path / "a")
        assert "Range (km)" in loaded.describe()
        same(loaded.predict(fit.model.data), fit.predict())
    assert loaded.model.crs == own
    same(loaded.predict(points(NEW)), fit.predict(points(NEW).to_crs(own)))


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_format_8_opens():
    tables.assert_goes_on_as_released(DATA / "format8.h5")
    fit, expected = nsgp.load(DATA / "format8.h5"), pd.read_csv(DATA / "format8.csv")
    found = fit.predict(points(expected).to_crs(4326))
    np.testing.assert_allclose(found.mean, expected["mean"], rtol=1e-6)
    assert nsgp.load(DATA / "format2.h5").model.crs is None


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [("crs.source", "else", "cannot come from"), ("crs.wkt", 1.0, "neither doubles nor text")],
)
def test_a_damaged_crs_is_refused(key, value, cause, tmp_path):
    with h5py.File(path := shutil.copy(DATA / "format8.h5", tmp_path), "r+") as file:
        edits.change(file, "model", ("memory", key), value)
    with pytest.raises(nsgp.FileFormatError, match=cause):
        nsgp.load(path)


def test_cross_validation_needs_no_geometry():
    options = {"method": "laplace", "draws": 10, "seed": 1, "workers": 1, "progress": False}
    found, expected = (
        nsgp.cross_validate(model, 2, **options)
        for model in (surveys.fit().model, tables.model(TABLE))
    )
    pd.testing.assert_frame_equal(found.pointwise, expected.pointwise)


@pytest.mark.parametrize(
    ("library", "call"),
    [
        ("xarray", lambda: nsgp.grid(TABLE, 1000)),
        ("xarray", lambda: surveys.fit().predict(NEW).to_xarray()),
        ("rioxarray", lambda: surveys.fit().predict(NEW).to_xarray()),
        ("geopandas", lambda: surveys.fit().predict(NEW).to_geopandas()),
        ("pyproj", lambda: surveys.fit().model.crs),
    ],
)
def test_a_missing_extra_gets_its_command(library, call, monkeypatch):
    surveys.fit()
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf'needs {library}.*pip install "nsgp\[geo\]"'):
        call()


def test_a_broken_library_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "broken_library.py").write_text("import its_absent_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.invalidate_caches()
    with pytest.raises(ModuleNotFoundError, match="its_absent_dependency"):
        extras.require("broken_library", "This")
