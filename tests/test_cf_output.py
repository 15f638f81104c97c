"""What `to_xarray` gives is valid CF, and GDAL finds each value where it was predicted."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import scenes
import surveys
import xarray
from affine import Affine
from scenes import POLE, VIEW, globe, mapped, moved
from surveys import SOUTH, UTM, WEST

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
GRID = nsgp.grid(surveys.points(), 1000)
TURNED = Affine(400, 300, WEST + 2000, 300, -400, SOUTH + 6000)
SHEARED = Affine(400, 100, WEST + 2000, 30, -400, SOUTH + 6000)
GRIDS = {
    "a row": lambda _: GRID.isel(y=[3]),
    "a column": lambda _: GRID.isel(x=[2]),
    "a cell": lambda _: GRID.isel(x=[2], y=[4]),
    "every third column": lambda _: GRID.isel(x=slice(1, None, 3)),
    "south first": lambda _: GRID.sortby("y"),
    "rotated": lambda folder: scenes.geotiff(TURNED, folder),
    "a part of a sheared one": lambda folder: scenes.geotiff(SHEARED, folder)[0, 1:, 2:].T,
    "km": lambda _: mapped(
        np.arange(400.0, 500, 20), [5000.0, 4900], pyproj.CRS(UTM).to_cf(), units="km"
    ),
    "small metres": lambda _: nsgp.grid((200, 200, 500, 500), 100, crs=3857),
    "scan angles": lambda _: mapped(np.linspace(-0.06, 0, 4), [0.1, 0.08, 0.06], VIEW, units="rad"),
    "packed": lambda _: mapped(
        np.int16([0, 1, 2]), np.int16([9, 8]), VIEW, units="rad", scale_factor=0.01
    ),
    "rotated pole": lambda _: mapped(np.arange(4.0), np.arange(3.0), POLE),
}


@pytest.mark.filterwarnings("ignore:Transform that is non-rectilinear")
@pytest.mark.parametrize("name", GRIDS)
def test_gdal_finds_each_value_in_its_place(name, tmp_path):
    grid = GRIDS[name](tmp_path)
    for axis in ("lon", "lat"):
        maps = globe(axis).predict(grid).to_xarray()
        maps["mean"].rio.to_raster(tmp_path / "a.tif")
        maps.to_netcdf(tmp_path / "a.nc")
        for path in (tmp_path / "a.tif", f"netcdf:{tmp_path / 'a.nc'}:mean"):
            with rasterio.open(path) as file:
                rows, columns = np.indices(file.shape).reshape(2, -1)
                place = moved(*file.xy(rows, columns), file.crs.to_wkt())[axis == "lat"]
                np.testing.assert_allclose(file.read(1).ravel(), place, atol=1e-5)
        again = globe(axis).predict(xarray.load_dataset(tmp_path / "a.nc"))
        np.testing.assert_allclose(again.mean, maps["mean"].to_numpy().ravel())


def test_a_row_keeps_its_height():
    found = surveys.fit().predict(GRID.isel(y=[3])).to_xarray()
    assert found.rio.resolution() == (1000, -1000)


def test_a_map_that_is_cropped_keeps_its_place(tmp_path):
    maps = surveys.fit().predict(GRID).to_xarray().isel(x=slice(3, 6), y=slice(2, 8, 2))
    maps.to_netcdf(tmp_path / "a.nc")
    assert "GeoTransform" not in maps.spatial_ref.attrs  # which GDAL 3.12 would believe
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:mean") as file:
        assert file.xy(1, 1) == (maps.x[1], maps.y[1])


def written(maps, folder):
    maps.to_netcdf(folder / "a.nc")
    return netCDF4.Dataset(folder / "a.nc")


@pytest.mark.parametrize("kind", ["grid", "cells", "sites", "curvilinear"])
def test_a_file_follows_cf(kind, tmp_path):
    bent = scenes.curvilinear(*moved(*np.meshgrid(GRID.x, GRID.y), UTM))
    tables = {"grid": GRID, "cells": GRID.to_dataframe().reset_index(), "curvilinear": bent}
    with written(surveys.fit().predict(tables.get(kind)).to_xarray(), tmp_path) as file:
        assert file.Conventions.startswith("CF-")
        assert file[file["mean"].grid_mapping].grid_mapping_name
        assert np.isnan(file["mean"]._FillValue)
        names = [*file["mean"].dimensions, *getattr(file["mean"], "coordinates", "").split()]
        coordinates = [file[name] for name in names if name in file.variables]
        assert not any("_FillValue" in x.ncattrs() for x in coordinates)
        placed = {x.standard_name: x.units for x in coordinates if "units" in x.ncattrs()}
    expected = {"longitude": "degrees_east", "latitude": "degrees_north"}
    plane = {"projection_x_coordinate": "m", "projection_y_coordinate": "m"}
    assert placed == (expected if kind == "curvilinear" else plane)


def test_a_rotated_poles_axes_are_not_called_longitude_and_latitude():
    found = globe().predict(mapped(np.arange(4.0), np.arange(3.0), POLE)).to_xarray()
    assert found.x.attrs == {"standard_name": "grid_longitude", "units": "degrees", "axis": "X"}


def test_a_grid_with_bounds_gives_plain_maps(tmp_path):
    coords = {"lat": ("lat", [1.0, 3], {"bounds": "edges"}), "lon": [1.0, 2]}
    grid = xarray.Dataset({"edges": (("lat", "nv"), [[0.0, 2], [2, 4]])}, coords)
    maps = globe().predict(grid).to_xarray()
    maps.rio.to_raster(tmp_path / "a.tif")
    with written(maps, tmp_path) as file:
        assert "bounds" not in file["lat"].ncattrs() and len(file.dimensions) == 2


def test_an_axis_that_is_out_of_order_is_noticed():
    found = globe().predict(xarray.Dataset(coords={"lat": [1.0, 2], "lon": [178.0, 179, -180]}))
    with pytest.warns(nsgp.DataWarning, match="'lon' is not in order"):
        found.to_xarray()


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.Index([11, 12], dtype="Int64"), [11, 12]),
        (pd.Index([11, None], dtype="Int64"), [11, np.nan]),
        (pd.Index([11, 12], dtype="int64[pyarrow]"), [11, 12]),
        (pd.Index(["a", None], dtype="string"), ["a", ""]),
        (pd.CategoricalIndex(["b", "a"]), ["b", "a"]),
        (pd.Index([1, "a"]), ["1", "a"]),
        (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        (pd.period_range("2020", periods=2, freq="Y"), np.array(["2020", "2021"], "M8[s]")),
    ],
)
def test_sites_of_any_index_are_written(index, expected, tmp_path):
    sites = surveys.points()[:2].set_axis(index)
    surveys.fit().predict(sites).to_xarray().to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(xarray.load_dataset(tmp_path / "a.nc").site, expected)
