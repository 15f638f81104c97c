"""Cells of every shape count by their areas on the ground, against integrals that are known."""

from contextlib import nullcontext

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import scenes
import shapely
import surveys
import xarray
from affine import Affine
from scenes import EAST, NORTH, POLE, curvilinear, globe, mapped, moved
from surveys import DATES, SOUTH, WEST

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")


def joint(grid, fit=None):
    return (fit or globe()).predict(grid, target="mean", joint=True, draws=2, seed=1)


def mean_latitude(south, north):
    a = np.radians([south, north])
    return np.degrees(np.diff(a * np.sin(a) + np.cos(a)) / np.diff(np.sin(a))).item()


def check(grid, west, south, east, north, tolerance=0.05):
    region = geopandas.GeoSeries([shapely.box(west, south, east, north)], crs=4326)
    found = joint(grid).average_over(region).iloc[0]
    assert found["mean"] == pytest.approx(mean_latitude(south, north), abs=tolerance)
    assert found["covered"] == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("shift", [0, 180])
def test_a_bent_grid(shift):
    lon, lat = np.meshgrid(np.arange(-58.0, 60, 4), np.arange(1, 88, 2))
    lon, lat = lon + 3 * np.sin(lat / 20), lat + 0.4 * np.cos(lon / 9)
    grid = curvilinear((lon + shift + 180) % 360 - 180, lat)
    check(grid, shift - 40, 3, shift + 40, 81)
    check(grid.transpose("i", "j"), shift - 40, 3, shift + 40, 81)


@pytest.mark.parametrize("size", [30, 31], ids=["a corner at the pole", "a centre at the pole"])
def test_a_grid_over_the_pole(size):
    axis = np.linspace(-3e6, 3e6, size)
    grid = curvilinear(*moved(*np.meshgrid(axis, axis), 3413))
    check(grid, -180, 70, 180, 90)
    # Near the pole, it has the same cells as the projected grid that it came from.
    cap = geopandas.GeoSeries([shapely.box(-180, 86, 180, 90)], crs=4326)
    plane = mapped(axis, axis, pyproj.CRS(3413).to_cf())
    found, expected = (joint(x).average_over(cap)[["mean", "covered"]] for x in (grid, plane))
    np.testing.assert_allclose(found, expected, atol=0.005)


def test_a_rotated_pole():
    check(mapped(np.arange(-40.0, 40), np.arange(-30.0, 35), POLE), 0, 35, 30, 70)


def test_uneven_rows_and_a_seam():
    lat = np.r_[np.arange(-45.0, -10, 3), np.arange(-9.0, 10)]
    lon = (np.arange(150.0, 211, 3) + 180) % 360 - 180
    grid = xarray.Dataset(coords={"lat": lat, "lon": lon})
    for table in (grid, grid.to_dataframe().reset_index()):
        check(table, 160, -42, 200, 5, 0.1)


def test_columns_that_were_dropped_are_a_gap():
    grid = xarray.Dataset(coords={"lat": np.arange(0.5, 9), "lon": [0.5, 1.5, 2.5, 8.5, 9.5]})
    with pytest.warns(nsgp.DataWarning, match="as little as 50%"):
        joint(grid).average_over(shapely.box(0, 0, 10, 9))


def bounded():
    """Its centres are far from the middles of its cells."""
    edges, lon = np.array([0.0, 30, 40, 90]), np.array([0.0, 120, 240])
    grid = xarray.Dataset(
        {"height": (("lat", "lon"), np.array([[1.0, 2, 4]]).T.repeat(3, 1))},
        {"lat": ("lat", [2.0, 31, 85], {"bounds": "a"}), "lon": ("lon", lon, {"bounds": "b"})},
    )
    grid["a"], grid["b"] = (
        (("lat", "nv"), np.c_[edges[:-1], edges[1:]]),
        (("lon", "nv"), (lon[:, None] + [-60, 60]) % 360),
    )
    return grid, np.diff(np.sin(np.radians(edges))) @ [1, 2, 4]


def test_bounds_give_the_edges():
    grid, expected = bounded()
    joined = grid.assign(a=grid.a.expand_dims(time=DATES[:1])).transpose()
    for same in (grid, joined):
        found = joint(same, globe("height"))
        np.testing.assert_allclose(found.area_average(), expected, rtol=1e-5)
        np.testing.assert_allclose(
            found.area_average(shapely.box(-9, 0, 9, 90)), expected, rtol=1e-5
        )


def test_bounds_that_an_axis_has_left_behind_are_not_used():
    grid = bounded()[0]
    shifted = grid.assign_coords(lat=("lat", [-60.0, -40, -20], grid.lat.attrs))
    weights = np.diff(np.sin(np.radians([-70, -50, -30, -10])))
    found = joint(shifted, globe("height")).area_average()
    np.testing.assert_allclose(found, np.average([1, 2, 4], weights=weights), rtol=1e-5)


def test_a_mesh_of_triangles():
    lon, lat = np.array([[0, 1, 0], [1, 4, 0]]) / 10, np.array([[0, 0, 1], [0, 1, 1]]) / 10
    variables = {
        "height": ("cell", [0.0, 10]),
        "a": (("cell", "k"), lon),
        "b": (("cell", "k"), lat),
    }
    coords = {
        "clon": ("cell", lon.mean(axis=1), EAST | {"bounds": "a"}),
        "clat": ("cell", lat.mean(axis=1), NORTH | {"bounds": "b"}),
    }
    found = joint(xarray.Dataset(variables, coords), globe("height")).area_average()
    np.testing.assert_allclose(found, 8, rtol=1e-4)


def test_a_rotated_raster_and_one_row_of_it(tmp_path):
    transform = Affine(400, 300, WEST + 2000, 300, -400, SOUTH + 6000)
    raster = scenes.geotiff(transform, tmp_path)[0]
    corners = [transform @ corner for corner in [(1, 2), (2.5, 2), (2.5, 3), (1, 3)]]
    for cells, first in ((raster, 13), (raster[2:3], 1)):
        found = joint(cells, surveys.fit())
        expected = found.draws[:, first : first + 2] @ [2 / 3, 1 / 3]
        np.testing.assert_allclose(
            found.area_average(shapely.Polygon(corners)), expected, rtol=1e-5
        )
    xs, ys = transform @ np.array([[0, 6, 6, 0], [0, 0, 5, 5]])
    assert nsgp.grid(raster, 100).rio.bounds() == (xs.min(), ys.min(), xs.max(), ys.max())


def test_a_grid_covers_a_raster_to_its_edges():
    coarse = nsgp.grid(surveys.region(), 1000)
    for raster in (coarse, coarse.isel(y=[3]), coarse.isel(x=slice(1, None, 2))):
        assert nsgp.grid(raster, 100).rio.bounds() == pytest.approx(raster.rio.bounds(recalc=True))
    world = xarray.Dataset(coords={"lon": np.arange(5.0, 360, 10), "lat": np.arange(-90.0, 91, 10)})
    assert nsgp.grid(world, 2).rio.bounds() == (0, -90, 360, 90)
    ellipse = mapped(
        np.arange(-17e6, 18e6, 2e6), np.arange(-8e6, 9e6, 2e6), pyproj.CRS("ESRI:54009").to_cf()
    )
    assert nsgp.grid(ellipse, 10, crs=4326).sizes["x"] >= 34


def test_by_default_and_under_a_mask_a_grids_cells_count_by_area():
    grid = nsgp.grid((0, 0, 40, 90), (10, 1), crs=4326)
    found, north = joint(grid), grid.inside & (grid.y > 30)
    np.testing.assert_allclose(found.area_average(), mean_latitude(0, 90), atol=0.01)
    np.testing.assert_allclose(found.area_average(north), mean_latitude(30, 90), atol=0.01)
    np.testing.assert_allclose(found.area_exceedance(30), 0.5)
    np.testing.assert_allclose(found.area_average(np.ones(len(found))), 45, atol=1e-4)


def test_times_are_not_pooled_in_silence():
    found = joint(nsgp.grid(surveys.region(), 2000, time=DATES[:2]), surveys.fit_with_time())
    for call in (found.area_average, lambda region: found.area_exceedance(0, region)):
        for region in (None, shapely.box(WEST, SOUTH, WEST + 4000, SOUTH + 4000)):
            with pytest.warns(nsgp.DataWarning, match="pools all values of 'time'.*average_over"):
                call(region)
    np.testing.assert_allclose(found.area_average(1.0), np.nanmean(found.draws, axis=1))


@pytest.mark.parametrize("noise", [1e-5, 0.5])
def test_a_table_of_cells_may_be_rounded_unevenly(noise):
    cells = nsgp.grid(surveys.points(), 500).to_dataframe().reset_index()[["x", "y"]]
    shaken = cells + noise * np.random.default_rng(0).integers(-1, 2, cells.shape)
    found, expected = (joint(x, surveys.fit()) for x in (shaken, cells))
    assert found.to_xarray()["mean"].shape == expected.to_xarray()["mean"].shape
    field = shapely.box(WEST + 1000, SOUTH + 1000, WEST + 4200, SOUTH + 3000)
    assert found.average_over(field).covered.item() == pytest.approx(1)
    twice = joint(pd.concat([cells, cells]), surveys.fit())
    assert twice.average_over(field).covered.item() == pytest.approx(1)


def test_bounds_that_outlasted_a_change_of_resolution_are_not_used():
    import cf_xarray  # noqa: F401

    grid = xarray.Dataset(coords={"lat": np.arange(60.0), "lon": np.arange(20.0)})
    grid = grid.cf.add_bounds(["lon", "lat"])
    coarse = grid.coarsen(lat=2, lon=2).mean(keep_attrs=True)
    finer = grid.reset_coords().interp(lat=np.arange(0, 59, 0.25))
    for changed in (grid, coarse, finer, grid.isel(lat=slice(None, None, 2))):
        check(changed, 2, 3, 15, 50, 0.1)


def test_places_that_are_repeated_for_each_time():
    lon, lat = np.meshgrid(np.arange(0.0, 20, 2), np.arange(1.0, 80, 2))
    flat = curvilinear(lon + lat / 50, lat).assign(z=(("j", "i"), np.sin(lon) + np.cos(lat)))
    for count in (1, 3):
        grid = flat.expand_dims(Time=count).assign_coords(
            {
                name: x.variable.set_dims({"Time": count, **x.sizes})
                for name, x in flat.coords.items()
            }
        )
        with pytest.warns(nsgp.DataWarning, match="'Time'") if count > 1 else nullcontext():
            found = joint(grid).average_over(shapely.box(3, 12, 15, 76))
        np.testing.assert_allclose(found["mean"], count * [mean_latitude(12, 76)], atol=0.05)
    for name in ("xc", "yc"):
        turn = {"xc": [-1, 1, 1, -1], "yc": [-1, -1, 1, 1]}[name]
        grid[f"{name}_ends"] = grid[name].variable + xarray.Variable("corner", turn)
        grid[name].attrs["bounds"] = f"{name}_ends"
    with pytest.warns(nsgp.DataWarning, match="'Time'"):
        assert len(joint(grid).average_over(shapely.box(3, 12, 15, 76))) == 3
    with pytest.warns(nsgp.DataWarning, match="'Time', so its 3 layers are pooled"):
        nsgp.Model(grid, "z")


def test_cells_that_overlap_are_noticed():
    lon, lat = np.meshgrid(np.arange(20.0, 40), np.arange(30.0, 50))
    land = (abs(lon - 30) < 2) & (abs(lat - 40) < 2)
    grid = curvilinear(*np.where(land, 0, [lon + lat / 50, lat])).assign(inside=(("j", "i"), ~land))
    with pytest.warns(nsgp.DataWarning, match="cells overlap"):
        joint(grid).average_over(shapely.box(22, 31, 28, 38))
