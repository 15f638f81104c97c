"""Reading a grid's axes, units, mappings and no-data values as CF and rioxarray define them."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import scenes
import shapely
import surveys
import tables
import xarray
from affine import Affine
from scenes import EAST, HEIGHT, NORTH, POLE, VIEW, globe, mapped, moved
from surveys import DATES, SOUTH, UTM, WEST

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
X, Y = WEST + np.array([500.0, 2500, 4500]), SOUTH + np.array([7000.0, 5000])
CELLS = np.reshape(np.meshgrid(X, Y), (2, -1)).T
LON, LAT = moved(*np.meshgrid(X, Y), UTM)
UTM_MAPPING = pyproj.CRS(UTM).to_cf()


def assert_at_the_cells(grid):
    np.testing.assert_allclose(surveys.fit().predict(grid).coords, CELLS, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("east", "north"),
    [
        (EAST, NORTH),
        ({"units": "degreeE"}, {"units": "degree_N"}),
        ({"standard_name": "longitude"}, {"standard_name": "latitude"}),
    ],
)
@pytest.mark.parametrize("declared", [True, False])
def test_longitude_and_latitude_are_known_by_their_attributes(east, north, declared):
    variables = {"a": (("y", "x"), LON, east), "b": (("y", "x"), LAT, north)}
    grid = xarray.Dataset(variables, {"x": range(3), "y": range(2)})  # x and y count pixels
    grid = grid.set_coords(["a", "b"]) if declared else grid
    assert_at_the_cells(grid)
    model = nsgp.Model(grid.assign(z=np.sin(1000 * grid.a)), "z")
    assert model.crs.is_geographic
    np.testing.assert_array_equal(model.data.a, LON.ravel())


def test_a_mesh_in_radians():
    coords = {
        name: ("cell", np.radians(values).ravel(), {"standard_name": name, "units": "radian"})
        for name, values in (("longitude", LON), ("latitude", LAT))
    }
    assert_at_the_cells(xarray.Dataset(coords=coords))


def test_projected_axes_are_known_by_their_attributes_or_names():
    grid = mapped(X, Y, UTM_MAPPING)
    assert_at_the_cells(grid.rename(x="easting", y="northing"))
    for key, values in (
        ("axis", "XY"),
        ("standard_name", [f"projection_{x}_coordinate" for x in "xy"]),
    ):
        marked = grid.assign_coords(x=("x", X, {key: values[0]}), y=("y", Y, {key: values[1]}))
        assert_at_the_cells(marked.rename(x="col", y="row"))
    # A name does not overrule a standard name.
    bare = xarray.DataArray(LON, marked.image.coords).drop_vars("crs")
    assert_at_the_cells(bare.rename(x="lon", y="lat"))


@pytest.mark.parametrize(
    ("units", "metres"),
    [("km", 1000), ("Kilometers", 1000), ("100 km", 1e5), ("US_survey_feet", 1200 / 3937)],
)
def test_axes_are_in_their_own_unit(units, metres):
    assert_at_the_cells(mapped(X / metres, Y / metres, UTM_MAPPING, units=units))
    # Without its WKT, CF gives the false easting in that unit too.
    bare = {key: x for key, x in UTM_MAPPING.items() if key != "crs_wkt"}
    bare["false_easting"] /= metres
    assert_at_the_cells(mapped(X / metres, Y / metres, bare, units=units))


@pytest.mark.parametrize(("units", "size"), [("rad", 1), ("microradian", 1e-6), ("m", 1 / HEIGHT)])
def test_a_satellites_scan_angles(units, size):
    x, y = np.linspace(-0.06, 0.16, 5), np.linspace(0.11, 0.02, 4)  # the last column is in space
    scene = mapped(x / size, y / size, VIEW, units=units)
    scene = scene.assign_coords(sub_lon=((), -75.0, EAST), sub_lat=((), 0.0, NORTH))
    _, lat = moved(*np.meshgrid(x * HEIGHT, y * HEIGHT), pyproj.CRS.from_cf(VIEW))
    found = globe().predict(scene).to_xarray()["mean"]
    np.testing.assert_allclose(found, np.where(np.isfinite(lat), lat, np.nan), atol=1e-3)
    assert found[:, -1].isnull().all() and found[:, 0].notnull().all()


def test_units_that_the_crs_cannot_have_are_refused():
    with pytest.raises(ValueError, match=r"'x' is in rad, but the CRS .* counts in m"):
        surveys.fit().predict(mapped(X, Y, UTM_MAPPING, units="rad"))
    with pytest.raises(ValueError, match=r"'x' is in km, but the CRS .* counts in degrees"):
        globe().predict(mapped(X, Y, {}, units="km").drop_vars(["crs", "image"]))


@pytest.mark.parametrize("text", ["utm: x y wgs: lat lon", "wgs: lat lon utm: y x", "utm:x y"])
@pytest.mark.parametrize("notes", ["attrs", "encoding"])
def test_a_grid_mapping_in_its_long_form(text, notes):
    coords = {"wgs": ((), 0, pyproj.CRS(4326).to_cf()), "utm": ((), 0, UTM_MAPPING)}
    coords |= {"x": X, "y": Y, "lon": (("y", "x"), LON.round(2)), "lat": (("y", "x"), LAT.round(2))}
    grid = xarray.Dataset({"image": (("y", "x"), LON)}, coords)
    getattr(grid["image"], notes)["grid_mapping"] = text
    assert_at_the_cells(grid)


def test_other_ways_to_give_a_crs():
    x, y = moved(*np.meshgrid(X, Y), UTM, 3035)
    coords = {"xc": (("y", "x"), x), "yc": (("y", "x"), y)}
    assert_at_the_cells(xarray.Dataset(coords=coords, attrs={"crs": "EPSG:3035"}))
    unknown = mapped(X, Y, {"grid_mapping_name": "home_made"})
    with pytest.raises(ValueError, match="mapping 'home_made' cannot be read"):
        surveys.fit().predict(unknown)
    assert_at_the_cells(unknown.assign_coords(lon=(("y", "x"), LON), lat=(("y", "x"), LAT)))
    mixed = mapped(X, Y, UTM_MAPPING).assign_coords(pole=((), 0, POLE))
    mixed["other"] = mixed.image.assign_attrs(grid_mapping="pole")
    with pytest.raises(ValueError, match="different grid mappings"):
        surveys.fit().predict(mixed)


@pytest.mark.parametrize("parsed", [True, False])
@pytest.mark.parametrize("turn", [0, 30, 90])
def test_a_transform_places_the_cells(turn, parsed, tmp_path):
    transform = Affine.translation(WEST + 3000, SOUTH + 5000) @ Affine.rotation(turn)
    transform @= Affine.scale(400, -300)
    raster = scenes.geotiff(transform, tmp_path, parse_coordinates=parsed)
    expected = transform @ np.meshgrid(np.arange(6) + 0.5, np.arange(5) + 0.5)
    np.testing.assert_allclose(
        surveys.fit().predict(raster).coords.T, np.reshape(expected, (2, -1))
    )


@pytest.mark.parametrize(
    ("dtype", "code", "attrs"),
    [
        ("uint8", 0, {"nodata": 0}),
        ("float32", -3.4e38, {"nodatavals": (-3.4e38,)}),
        ("int16", -5, {"fill_value": -5}),
        ("int16", -2, {"missing_value": [-1, -2]}),
        ("uint8", 254, {"valid_range": np.uint8([0, 100]), "_FillValue": 255}),
        ("int8", -1, {"_Unsigned": "true", "valid_range": np.int8([0, -6])}),
    ],
)
def test_no_data_is_missing(dtype, code, attrs):
    values = np.array([[code, 0, 1], [1, 0, 1]], dtype)
    values[values == 0] = 1 if code == 0 else 0
    values[0, 0] = code
    grid = xarray.Dataset({"elevation": (("y", "x"), values, attrs)}, {"x": X, "y": Y})
    fit = surveys.fit("elevation")
    rest = {"x": CELLS[1:, 0], "y": CELLS[1:, 1], "elevation": values.ravel()[1:]}
    np.testing.assert_allclose(fit.predict(grid).mean, [np.nan, *fit.predict(rest).mean])


def test_a_valid_range_is_of_the_stored_values_and_does_not_outlast_arithmetic(tmp_path):
    stored = np.int16(np.arange(36).reshape(6, 6) * 100)
    attrs = {"scale_factor": 0.02, "add_offset": 250.0, "valid_range": np.int16([100, 3300])}
    grid = xarray.Dataset({"z": (("y", "x"), stored, attrs)}, {"x": range(6), "y": range(6)})
    grid.to_netcdf(tmp_path / "a.nc")
    opened, expected = xarray.load_dataset(tmp_path / "a.nc"), 250 + 2 * np.arange(1, 34)
    np.testing.assert_allclose(nsgp.Model(grid, "z").data.z, expected)
    with pytest.warns(nsgp.DataWarning, match="3 values of 'z' lie beyond its valid_range"):
        np.testing.assert_allclose(nsgp.Model(opened, "z").data.z, expected)
    opened["z"] -= 273.15
    assert len(nsgp.Model(opened, "z").data) == 36
    opened["z"] += 273.15
    anomaly = (opened.z - 280).assign_attrs(valid_min=0.0, valid_range=[0.0, 99.0])
    assert len(nsgp.Model(anomaly, "z").data) == 36


def test_cells_with_no_coordinates_are_masked():
    grid = scenes.curvilinear(np.where(LON.min() == LON, -999, LON), LAT)
    grid.xc.attrs["_FillValue"] = -999
    found = surveys.fit().predict(grid).to_xarray()["mean"]
    np.testing.assert_array_equal(found.isnull(), LON.min() == LON)


@pytest.mark.parametrize("options", [{}, {"invert": True}, {"drop": False}])
def test_a_clipped_grid_is_predicted_within_its_clip(options, tmp_path):
    shape = shapely.Polygon([(WEST, SOUTH), (WEST + 6800, SOUTH), (WEST, SOUTH + 6800)])
    (grid := nsgp.grid(surveys.region(), 1000)).to_netcdf(tmp_path / "a.nc")
    for same in (grid, grid.inside, xarray.load_dataset(tmp_path / "a.nc", decode_coords="all")):
        found = surveys.fit().predict(same.rio.clip([shape], **options)).to_xarray()["mean"]
        within = shapely.contains_xy(shape, *np.meshgrid(found.x, found.y)) ^ ("invert" in options)
        np.testing.assert_array_equal(found.notnull(), grid.inside.reindex_like(found) & within)


def test_what_is_computed_from_the_mask_keeps_its_zeros():
    grid = nsgp.grid(surveys.region(), 1000)
    flat = grid.assign(elevation=xarray.full_like(grid.inside, 0, dtype=float))
    assert np.isfinite(surveys.fit("elevation").predict(flat).mean).sum() == grid.inside.sum()
    row = grid.isel(y=2)
    np.testing.assert_array_equal(np.isfinite(surveys.fit().predict(row).mean), row.inside)


@pytest.mark.parametrize("crs", ["EPSG:8857", "ESRI:54008", "ESRI:54030"])
def test_cells_beyond_the_edge_of_a_world_map_are_masked(crs):
    x, y = np.arange(-19e6, 20e6, 2e6), np.arange(-7e6, 8e6, 2e6)
    edge = moved(np.full(181, 180.0), np.arange(-90, 91.0), 4326, crs)
    expected = np.abs(x) < np.interp(y, edge[1], edge[0])[:, None]
    found = globe().predict(mapped(x, y, pyproj.CRS(crs).to_cf())).to_xarray()["mean"]
    np.testing.assert_array_equal(found.notnull(), expected)
    own = nsgp.grid((-20e6, -8e6, 20e6, 8e6), 2e6, crs=crs)
    np.testing.assert_array_equal(own.inside[::-1], expected)


def test_a_cylinder_goes_on_past_the_antimeridian():
    pacific = nsgp.grid((18e6, 0, 24e6, 2e6), 1e6, crs=3857)
    assert np.isfinite(globe().predict(pacific).mean).all()


def test_a_region_may_be_a_collection_or_split_at_the_antimeridian():
    county = shapely.Polygon([(0, 0), (8, 0), (8, 2), (2, 2), (2, 8), (0, 8)])
    clipped = county & shapely.box(1, 2, 9, 9)
    assert clipped.geom_type == "GeometryCollection"
    assert nsgp.grid(clipped, 0.5).inside.sum() == 24
    parts = [shapely.box(176, -20, 180, -15), shapely.box(-180, -20, -178, -15)]
    islands = geopandas.GeoSeries([shapely.MultiPolygon(parts)], crs=4326)
    area = islands.segmentize(0.1).to_crs(3460).area.item()
    assert nsgp.grid(islands, 2e4, crs=3460).inside.sum() * 4e8 == pytest.approx(area, rel=0.03)


def test_the_time_axis_may_have_any_name():
    fit, flat = surveys.fit_with_time(), nsgp.grid(surveys.region(), 2000)
    expected = fit.predict(flat.expand_dims(date=DATES[:2])).mean
    dated = flat.expand_dims(valid_time=DATES[:2])
    assert list(fit.predict(dated).to_geopandas())[:2] == ["valid_time", "mean"]
    np.testing.assert_allclose(fit.predict(dated).mean, expected)
    forecast = dated.assign_coords(issued=pd.Timestamp("2024-02-01"))
    with pytest.raises(ValueError, match=r"any of \['valid_time', 'issued'\] could be it"):
        fit.predict(forecast)
    forecast = forecast.rename(issued="time")
    forecast.valid_time.attrs["standard_name"] = "time"
    np.testing.assert_allclose(fit.predict(forecast).mean, expected)


def test_a_field_in_time_is_mapped_where_the_grid_is():
    grid = nsgp.grid(surveys.region(), 2000, crs=3035, time=DATES[:1])
    ax = np.ravel(nsgp.plot.field(surveys.fit_with_time(), "sd", grid))[0]
    assert WEST - 3000 < ax.get_xlim()[0] < WEST + 3000


def test_the_time_of_a_forecast_and_of_an_ocean_model():
    rows = surveys.fit_with_time().model.data.rename(columns={"date": "time"})
    fit = tables.laplace(nsgp.Model(surveys.points(rows), "z", time="time"))
    grid, marked = nsgp.grid(surveys.region(), 2000), {"standard_name": "time"}
    issued = (), DATES[0], {"standard_name": "forecast_reference_time"}
    with pytest.warns(nsgp.DataWarning, match="when a forecast was issued. For 'valid_time'"):
        fit.predict(grid.assign_coords(time=issued, valid_time=((), DATES[1], marked)))
    twice = {"counter": ("counter", DATES[:2], marked), "centred": ("counter", DATES[:2], marked)}
    assert len(fit.predict(grid.assign_coords(twice))) == 2 * grid.inside.size


def test_true_places_come_before_nominal_axes():
    grid = scenes.curvilinear(LON, LAT)
    assert_at_the_cells(grid.assign_coords(i=("i", LON[0], EAST), j=("j", LAT[:, 0], NORTH)))


def test_a_longitude_is_not_held_to_its_valid_range():
    grid = scenes.curvilinear(LON - 360, LAT)
    grid.xc.attrs["valid_range"] = [LON.max() - 360.01, 360]
    assert_at_the_cells(grid)
