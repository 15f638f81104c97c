"""Grids, predictions on them, and the files that those make."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import surveys
import tables
import xarray
from matplotlib.path import Path as Outline
from surveys import DATES, REGION, SOUTH, UTM, WEST

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
# Centres of cells of 1,000 m: three within the region, and one outside it.
KNOWN = pd.DataFrame(
    {
        "x": WEST + np.array([500, 8500, 4500, 9500.0]),
        "y": SOUTH + np.array([500, 1500, 7500, 7500.0]),
    }
)


def at(dataset, places):
    return dataset.sel(
        {name: xarray.DataArray(x.to_numpy(), dims="row") for name, x in places.items()}
    )


def test_a_grid_covers_its_polygon():
    grid = nsgp.grid(surveys.region(), 1000)
    np.testing.assert_array_equal(grid.x, WEST + 500 + 1000 * np.arange(10))
    np.testing.assert_array_equal(grid.y, SOUTH + 7500 - 1000 * np.arange(8))
    cells = grid.to_dataframe().reset_index()
    expected = Outline(np.array(REGION.exterior.coords)).contains_points(cells[["x", "y"]])
    np.testing.assert_array_equal(cells.inside, expected)
    assert grid.rio.crs == UTM and grid.rio.bounds() == REGION.bounds
    assert nsgp.grid(REGION, 1000, crs=UTM).identical(grid)


def test_every_kind_of_region_gives_the_same_cells():
    table, expected = surveys.table(), nsgp.grid(surveys.points(), (500, 250))
    assert expected.inside.all() and expected.rio.resolution() == (500, -250)
    west, south, east, north = expected.rio.bounds()
    assert 0 <= table.x.min() - west < 500 and 0 <= north - table.y.max() < 250
    moved = surveys.points().to_crs(4326)
    for region in (table, surveys.fit(), surveys.fit().model, moved, (west, south, east, north)):
        assert nsgp.grid(region, (500, 250), crs=UTM).equals(expected)
    renamed = table.rename(columns={"x": "east", "y": "north"})
    assert nsgp.grid(renamed, 500, coords=["east", "north"]).inside.dims == ("north", "east")
    assert nsgp.grid((0, 0, 0.3, 0.7), 0.1).inside.shape == (7, 3)
    assert abs(nsgp.grid((-180, -90, 180, 90), 25, crs=4326).y).max() <= 90


@pytest.mark.parametrize(
    ("region", "spacing", "options", "cause"),
    [
        (surveys.points().to_crs(4326), 40, {}, "in degrees.*projected crs="),
        (REGION, 1e-3, {}, "GB of memory.*Widen"),
        (REGION, 0, {}, "positive"),
        (REGION, [1, 2, 3], {}, "positive"),
        (REGION, 500, {"crs": "Bavaria"}, "not a coordinate reference system"),
        (REGION, 500, {"time": []}, "one or more times"),
        (REGION, 500, {"coords": "x"}, "two columns"),
        (shapely.Polygon(), 1, {}, "empty"),
        (surveys.region()[:0], 1, {}, "no rows"),
        (shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)]), 1, {}, "make_valid"),
        (shapely.box(0, 0, 10, 0.1), 1, {}, "smaller spacing"),
        ((1, 0, 0, 1), 0.1, {}, "west, south, east, north"),
        ({"a": [0, 1], "b": [0, 1], "c": [0, 1]}, 0.1, {}, "Name them"),
    ],
)
def test_a_grid_that_cannot_be_made(region, spacing, options, cause):
    with pytest.raises(ValueError, match=cause):
        nsgp.grid(region, spacing, **options)


@pytest.mark.parametrize("crs", [UTM, "EPSG:3035", "EPSG:4326"])
def test_a_geotiff_has_each_value_in_its_place(crs, tmp_path):
    fit, grid = surveys.fit(), nsgp.grid(surveys.region(), 0.01 if "4326" in crs else 1000, crs=crs)
    fit.predict(grid).to_xarray(quantiles=[0.05, 0.95])["mean"].rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert np.isnan(file.nodata)
        assert file.crs == crs and file.res[0] == pytest.approx(file.res[1])
        rows, columns = np.indices(file.shape).reshape(2, -1)
        values, centres = file.read(1)[rows, columns], file.xy(rows, columns)
    x, y = pyproj.Transformer.from_crs(crs, UTM, always_xy=True).transform(*centres)
    expected = np.where(
        shapely.contains_xy(REGION, x, y), fit.predict({"x": x, "y": y}).mean, np.nan
    )
    assert 0.4 < np.isfinite(expected).mean() < 0.9
    np.testing.assert_allclose(values, expected, rtol=1e-6)


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_a_netcdf_file_has_each_value_in_its_place_and_time(engine, tmp_path):
    fit, grid = surveys.fit_with_time(), nsgp.grid(surveys.region(), 1000, time=DATES[1:])
    fit.predict(grid).to_xarray([0.05]).to_netcdf(tmp_path / "a.nc", engine=engine)
    found = xarray.load_dataset(tmp_path / "a.nc", engine=engine, decode_coords="all")
    assert found["mean"].dims == ("time", "y", "x") and found.rio.crs == UTM
    places = KNOWN.assign(time=DATES[[1, 3, 2, 1]])
    expected = fit.predict(places.rename(columns={"time": "date"})).to_frame([0.05])
    for name in ("mean", "sd", "q0.05"):
        np.testing.assert_allclose(at(found, places)[name], [*expected[name][:3], np.nan])


def test_time_may_be_given_in_many_ways():
    fit, flat = surveys.fit_with_time(), nsgp.grid(surveys.region(), 2000)
    expected = fit.predict(flat.expand_dims(date=DATES[:2])).to_xarray()["mean"]
    for time in ({"date": DATES[:2]}, ["2024-03-01", "2024-03-03"]):
        found = fit.predict(nsgp.grid(surveys.region(), 2000, time=time)).to_xarray()["mean"]
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(
        fit.predict(flat.assign_coords(date=DATES[1])).mean, expected[1].values.ravel()
    )
    with pytest.raises(ValueError, match=r"nsgp.grid\(..., time=times\)"):
        fit.predict(flat)
    cells = fit.predict(nsgp.grid(surveys.region(), 2000, time=DATES[:2])).to_geopandas()
    assert list(cells) == ["time", "mean", "sd", "geometry"] and cells.within(REGION).all()
    places = pd.DataFrame({"x": cells.geometry.x, "y": cells.geometry.y, "date": cells.time})
    np.testing.assert_allclose(cells["mean"], fit.predict(places).mean)


def test_covariates_are_variables_and_their_gaps_are_a_mask():
    fit, grid = surveys.fit("elevation + soil"), nsgp.grid(surveys.region(), 1000)
    grid["elevation"] = ((grid.x - WEST) - 2 * (grid.y - SOUTH)) / 1e4  # its dimensions are (x, y)
    grid["soil"] = xarray.where(grid.inside, "loam", "lake")  # which no masked cell is read for
    places = at(grid, KNOWN[:3])[["elevation", "soil"]].to_dataframe()
    expected = [*fit.predict(places).mean, np.nan]
    for same in (
        grid,
        grid.transpose("x", "y"),
        grid.sortby("y"),
        grid[["elevation", "soil", "inside"]],
    ):
        found = fit.predict(same).to_xarray()
        assert found["mean"].dims == ("y", "x")
        np.testing.assert_allclose(at(found, KNOWN)["mean"], expected)
    west = grid.x < WEST + 8000
    for masked in (grid.where(west), grid.assign(elevation=grid.elevation.where(west))):
        found = at(fit.predict(masked).to_xarray(), KNOWN)["mean"]
        np.testing.assert_allclose(found, [expected[0], np.nan, *expected[2:]])
    with pytest.warns(nsgp.DataWarning, match="missing in 'elevation'"):
        assert np.isnan(fit.predict(grid.assign(elevation=np.nan)).mean).all()
    with pytest.raises(ValueError, match="must be True or False"):
        fit.predict(grid.assign(inside=grid.elevation))


def test_a_masked_cell_needs_no_exposure():
    counts = surveys.points().assign(n=np.arange(50) % 7, area=2.0)
    fit = tables.laplace(nsgp.Model(counts, "n", family=nsgp.Poisson("area")))
    grid = nsgp.grid(surveys.region(), 1000)
    found = fit.predict(grid.assign(area=xarray.where(grid.inside, 2.0, -1)), target="mean")
    expected = fit.predict(KNOWN[:3].assign(area=2.0), target="mean").mean
    np.testing.assert_allclose(at(found.to_xarray(), KNOWN)["mean"], [*expected, np.nan])


def test_a_climate_files_grid_is_read_as_it_comes():
    lon, lat = np.linspace(11.55, 11.65, 4), np.linspace(47.83, 47.9, 3)
    grid = xarray.Dataset(
        {"lat_bnds": (("lat", "nv"), lat[:, None] + [-1, 1])}, {"lon": lon, "lat": lat}
    )
    grid.lat.attrs["bounds"] = "lat_bnds"
    found = surveys.fit().predict(grid).to_xarray()
    x, y = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform(*np.meshgrid(lon, lat))
    expected = surveys.fit().predict({"x": x.ravel(), "y": y.ravel()}).mean.reshape(3, 4)
    np.testing.assert_allclose(found["mean"], expected)
    assert found.rio.crs == "EPSG:4326" and grid.lat.attrs == {"bounds": "lat_bnds"}
    # Curvilinear: longitude and latitude each depend on both dimensions.
    coords = dict(zip(("lon", "lat"), np.meshgrid(lon, lat), strict=True))
    curved = xarray.Dataset(coords={name: (("j", "i"), x) for name, x in coords.items()})
    np.testing.assert_allclose(surveys.fit().predict(curved).to_xarray()["mean"], expected)


def test_a_raster_can_be_fitted_and_its_gaps_filled():
    truth = surveys.fit().predict(nsgp.grid(surveys.region(), 1000)).to_xarray()["mean"]
    model = nsgp.Model(truth, "mean")
    assert model.crs == UTM
    np.testing.assert_array_equal(at(truth, model.data[["x", "y"]]), model.data["mean"])
    assert tables.laplace(model).predict(truth).to_xarray()["mean"].notnull().all()


def test_a_table_of_cells_becomes_a_grid_with_its_gaps():
    fit, grid = surveys.fit(), nsgp.grid(surveys.region(), 1000)
    grid["inside"] = grid.inside & (grid.x != WEST + 2500)  # a whole column is absent
    cells = grid.to_dataframe().reset_index().query("inside").sample(frac=1, random_state=1)
    expected = fit.predict(grid).to_xarray()
    for table in (cells, surveys.points(cells)):
        found = fit.predict(table).to_xarray()
        xarray.testing.assert_allclose(found, expected)
        assert found.rio.transform() == grid.rio.transform() and found.rio.crs == UTM
    timed = cells.merge(pd.Series(DATES[:2], name="date"), how="cross")
    found = surveys.fit_with_time().predict(timed)
    np.testing.assert_allclose(at(found.to_xarray(), found.coords)["mean"], found.mean)


def test_scattered_rows_stay_a_list():
    table = surveys.table().round().set_index(np.arange(50) + 100)
    found = (prediction := surveys.fit().predict(table)).to_xarray()
    assert found["mean"].dims == ("site",) and found.rio.crs == UTM
    assert found.sel(site=103).x == table.x[103] and found["mean"][3] == prediction.mean[3]
    line = tables.laplace(nsgp.Model(table, "z", "x")).predict()
    np.testing.assert_array_equal(line.to_xarray().x, table.x)
    with pytest.raises(ValueError, match="needs two coordinates"):
        line.to_geopandas()


def test_a_model_of_plain_columns_makes_a_raster_too(tmp_path):
    table = surveys.table().rename(columns={"x": "east", "y": "north"})
    fit = tables.laplace(nsgp.Model(table, "z", ["east", "north"]))
    found = fit.predict(nsgp.grid(surveys.region(), 1000, coords=["east", "north"])).to_xarray()
    found["sd"].rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        values = np.ravel(list(file.sample(KNOWN.to_numpy())))
        assert file.crs == UTM
    np.testing.assert_allclose(values, [*surveys.fit().predict(KNOWN[:3]).sd, np.nan])
    assert fit.predict(nsgp.grid(fit, 2000)).to_xarray()["mean"].dims == ("north", "east")


def packed(grid):
    """A raster as rioxarray opens one: whole numbers with a scale, and a code for no data."""
    counts = xarray.where(grid.inside, (grid.x - WEST) // 1000 + 1, 0).astype("uint8")
    return counts.rio.write_crs(UTM).assign_attrs(_FillValue=0, scale_factor=0.1, add_offset=-0.5)


def test_no_data_codes_and_scales_are_decoded():
    grid = nsgp.grid(surveys.region(), 1000)
    raster, fit = packed(grid).rename("elevation"), surveys.fit("elevation")
    expected = fit.predict(KNOWN[:3].assign(elevation=[-0.4, 0.4, 0])).mean
    prediction = fit.predict(raster)
    np.testing.assert_allclose(at(prediction.to_xarray(), KNOWN)["mean"], [*expected, np.nan])
    assert len(nsgp.Model(raster, "elevation").data) == grid.inside.sum()
    everywhere = surveys.fit().predict(raster)
    assert everywhere.scores(raster).crps.count() == grid.inside.sum()
    assert raster.attrs["_FillValue"] == 0 and raster.dtype == "uint8"


def test_a_training_grid_has_one_row_for_each_value_inside():
    grid = nsgp.grid(surveys.region(), 1000)
    grid["z"] = np.sin(grid.y / 900) * np.cos(grid.x / 1700)
    grid["other"] = grid.z.expand_dims(month=3)
    assert len(nsgp.Model(grid, "z").data) == grid.inside.sum()


def test_a_list_of_sites_is_no_mask():
    sites = KNOWN.assign(elevation=[0, np.nan, 0, 0], inside=[2, 0, 0, 1]).to_xarray()
    with pytest.warns(nsgp.DataWarning, match="1 of 4 rows get NaN"):
        assert np.isfinite(surveys.fit("elevation").predict(sites).mean).sum() == 3


def test_a_crs_that_was_lost_is_noticed(tmp_path):
    fit, grid = surveys.fit(), nsgp.grid(surveys.region(), 1000, crs="EPSG:23032")
    (expected := fit.predict(grid).to_xarray()).to_netcdf(tmp_path / "a.nc")
    opened = xarray.load_dataset(tmp_path / "a.nc")
    with pytest.warns(nsgp.DataWarning, match=r"lost its CRS.*decode_coords"):
        fit.predict(opened["mean"])
    two = xarray.Dataset({"first": ((), 0, pyproj.CRS(UTM).to_cf())}).merge(opened)
    found = fit.predict(two).to_xarray()["mean"]
    np.testing.assert_allclose(found.where(grid.inside), expected["mean"])


@pytest.mark.parametrize("named", [True, False])
def test_a_rotated_pole(named):
    mapping = {"grid_mapping_name": "rotated_latitude_longitude"}
    mapping |= {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    crs, (x, y) = pyproj.CRS.from_cf(mapping), KNOWN.to_numpy().T
    rlon, rlat = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform(x, y)
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(
        *np.meshgrid(rlon, rlat)
    )
    coords = {"lon": (("rlat", "rlon"), lon), "lat": (("rlat", "rlon"), lat)}
    for name, values, standard in (("rlon", rlon, "longitude"), ("rlat", rlat, "latitude")):
        coords[name] = name, values, {"standard_name": f"grid_{standard}"} if named else {}
    found = surveys.fit().predict(xarray.Dataset({"pole": ((), 0, mapping)}, coords))
    np.testing.assert_allclose(found.coords[::5], KNOWN, atol=0.01)


def test_a_region_keeps_its_place():
    moved = nsgp.grid(nsgp.grid(surveys.region(), 500), 0.01, crs=4326)
    np.testing.assert_allclose(
        moved.rio.bounds(), surveys.region().to_crs(4326).total_bounds, atol=0.02
    )
    pacific = surveys.points(pd.DataFrame({"x": [172, 179, -175.5], "y": [0, 1, 2]}), "EPSG:4326")
    assert nsgp.grid(pacific, 1).rio.bounds() == (172, 0, 185, 2)


def test_one_row_and_one_cell(tmp_path):
    row = nsgp.grid((WEST, SOUTH, WEST + 9000, SOUTH + 400), (1000, 500), crs=UTM)
    (found := surveys.fit().predict(row).to_xarray()["mean"]).rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert tuple(file.bounds) == (WEST, SOUTH, WEST + 9000, SOUTH + 500)
    assert surveys.fit().predict(row.isel(x=2, y=0)).mean == pytest.approx(found[0, 2].item())


def test_cells_off_the_globe_are_masked():
    fit = tables.laplace(nsgp.Model(surveys.points().to_crs(4326), "z"))
    world = nsgp.grid((-18e6, -9e6, 18e6, 9e6), 3e6, crs="ESRI:54009")
    with pytest.warns(nsgp.DataWarning, match="far outside"):
        found = fit.predict(world).to_xarray()["mean"]
    ellipse = (world.y / 9.02e6) ** 2 + (world.x / 18.04e6) ** 2 < 1
    np.testing.assert_array_equal(found.notnull(), ellipse)


def test_output_lies_where_it_was_predicted():
    fit = tables.laplace(nsgp.Model(surveys.table(), "z", ["x", "y"]))
    elsewhere = surveys.points(KNOWN + 300).assign(x=KNOWN.x, y=KNOWN.y)
    np.testing.assert_array_equal(fit.predict(elsewhere).to_xarray().x, KNOWN.x)
    renamed = surveys.table().rename(columns={"x": "easting", "y": "northing"})
    fit = tables.laplace(nsgp.Model(renamed, "z", ["northing", "easting"]))
    values = {"easting": (("y", "x"), [KNOWN.x]), "northing": (("y", "x"), [KNOWN.y])}
    found = fit.predict(xarray.Dataset(values, {"x": range(4), "y": [0]})).to_geopandas()
    np.testing.assert_array_equal(found.get_coordinates(), KNOWN)


def test_zones_become_utc_and_one_time_is_kept(tmp_path):
    rows = surveys.fit_with_time().model.data
    rows["date"] = rows.date.dt.tz_localize("Europe/Berlin")
    fit = tables.laplace(nsgp.Model(surveys.points(rows), "z", time="date"))
    grid = nsgp.grid(surveys.region(), 2000, time=rows.date[:2])
    fit.predict(grid).to_xarray().to_netcdf(tmp_path / "a.nc")
    assert xarray.load_dataset(tmp_path / "a.nc").time[0] == np.datetime64("2024-02-29T23:00")
    one = fit.predict(nsgp.grid(surveys.region(), 2000).assign_coords(date=rows.date[1]))
    assert set(one.to_geopandas().date) == {rows.date[1]}
    assert one.to_xarray().date == np.datetime64("2024-03-02T23:00")
    assert fit.predict(rows[:1]).to_xarray().date[0] == np.datetime64("2024-02-29T23:00")


def test_values_are_mapped_on_a_grid():
    grid = nsgp.grid(surveys.region(), 1000)
    maps = (prediction := surveys.fit().predict(grid)).to_xarray()
    for values in (prediction.mean, maps["mean"].T):
        mesh = nsgp.plot.values(grid, values).collections[0]
        np.testing.assert_array_equal(mesh.get_array().filled(np.nan), maps["mean"][::-1])
