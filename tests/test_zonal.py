"""Averages over polygons, against sums and integrals that are known."""

import geopandas
import numpy as np
import oracles
import pandas as pd
import pytest
import shapely
import surveys
import tables
from surveys import DATES, SOUTH, UTM, WEST

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")


def box(west, south, east, north):
    return shapely.box(WEST + west, SOUTH + south, WEST + east, SOUTH + north)


def joint(fit, table, draws=30):
    return fit.predict(table, joint=True, target="mean", draws=draws, seed=1)


def shares(centres, low, high):
    """Of each cell of 1,000 m, within an interval."""
    return (np.minimum(centres + 500, high) - np.maximum(centres - 500, low)).clip(0) / 1000


GRID = nsgp.grid(box(0, 0, 6000, 5000), 1000, crs=UTM)
BOUNDS = {"farm": (300, 1000, 2600, 3500), "pond": (4100, 4100, 4300, 4200)}
FIELDS = geopandas.GeoDataFrame(
    {"owner": ["a", "b"]}, list(BOUNDS), geometry=[box(*x) for x in BOUNDS.values()], crs=UTM
)


def weights(name):
    west, south, east, north = BOUNDS[name]
    found = np.outer(shares(GRID.y - SOUTH, south, north), shares(GRID.x - WEST, west, east))
    return found.ravel() / found.sum()


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_cells_count_by_their_overlap(crs):
    prediction = joint(surveys.fit(), GRID)
    found = prediction.average_over(FIELDS.to_crs(crs), quantiles=[0.1])
    assert found.crs == crs and list(found.owner) == ["a", "b"] and list(found.index) == [*BOUNDS]
    for name, row in found.iterrows():
        draws = prediction.draws @ weights(name)
        expected = [draws.mean(), draws.std(), np.quantile(draws, 0.1), 1]
        np.testing.assert_allclose([*row[["mean", "sd", "q0.1", "covered"]]], expected, atol=1e-4)
        np.testing.assert_allclose(prediction.area_average(FIELDS.loc[[name]]), draws, atol=1e-4)
    assert crs != UTM or list(found.sites) == [9, 1]


def test_the_uncertainty_is_block_krigings():
    table, count = surveys.table(), 1500
    known = {"mean": 2.0, "sd": 1.0, "anisotropy": nsgp.Isotropic(nsgp.Fixed(3000.0**2))}
    fit = tables.laplace(nsgp.Model(surveys.points(), "z", **known))
    fit.draws["nugget"][:] = 0.5
    cells = GRID.to_dataframe().reset_index()
    coords = np.vstack([table[["x", "y"]], cells[["x", "y"]]])
    ones, ranges = np.ones(len(coords)), np.tile(3000.0**2 * np.eye(2), (len(coords), 1, 1))
    matrix, w = (
        oracles.covariance(coords, nsgp.Fields(ones, ones, ones, ranges), 0.5),
        weights("farm"),
    )
    cross = matrix[:50, 50:] @ w
    kriging = np.linalg.solve(matrix[:50, :50] + 0.25 * np.eye(50), cross)
    sd = np.sqrt(w @ matrix[50:, 50:] @ w - kriging @ cross)
    found = joint(fit, GRID, count).average_over(FIELDS).loc["farm"]
    assert found["mean"] == pytest.approx(2 + kriging @ (table.z - 2), abs=4 * sd / count**0.5)
    assert found["sd"] == pytest.approx(sd, rel=4 / (2 * count) ** 0.5)


@pytest.mark.parametrize(("crs", "spacing"), [("EPSG:4326", 2), ("EPSG:3857", 3e5)])
def test_weights_are_areas_on_the_ground(crs, spacing):
    table = tables.stations(30)
    table = table.assign(lon=360 * table.x, lat=80 * table.y)
    fixed = {"mean": nsgp.Fixed("height"), "sd": 1e-6, "anisotropy": 1.0, "geometry": "sphere"}
    fit = tables.laplace(nsgp.Model(table.assign(height=table.lat), "z", ["lon", "lat"], **fixed))
    wedge = geopandas.GeoSeries([shapely.box(-10, 0, 4, 70)], crs=4326)
    grid = nsgp.grid(wedge, spacing, crs=crs).drop_vars("inside")
    mercator = np.degrees(np.arctan(np.sinh(grid.y / 6378137)))
    grid["height"] = grid.y if crs == "EPSG:4326" else mercator
    if crs == "EPSG:4326":  # from 0 to 360, unlike the polygon
        grid = nsgp.grid((0, 0, 360, 70), (20, 2), crs=crs).assign(height=grid.y)
    top = np.radians(70)
    expected = np.degrees((top * np.sin(top) + np.cos(top) - 1) / np.sin(top))
    found = joint(fit, grid, 2).average_over(wedge).iloc[0]
    assert found["mean"] == pytest.approx(expected, abs=0.1)
    assert found["covered"] == pytest.approx(1)


def test_each_time_has_its_own_average():
    prediction = joint(surveys.fit_with_time(), GRID.expand_dims(date=DATES[:3]))
    found = prediction.average_over(FIELDS)
    assert list(found.date) == 2 * list(DATES[:3]) and list(found.owner) == list("aaabbb")
    expected = [prediction.draws.mean(0).reshape(3, -1) @ weights(name) for name in BOUNDS]
    np.testing.assert_allclose(found["mean"], np.ravel(expected), rtol=1e-4)


def test_a_table_of_cells_is_a_grid_and_scattered_sites_count_equally():
    prediction = joint(surveys.fit(), GRID.to_dataframe().reset_index())
    found = prediction.average_over(list(FIELDS.geometry))["mean"][0]
    assert found == pytest.approx(prediction.mean @ weights("farm"), rel=1e-4)
    table, prediction = surveys.table(), joint(surveys.fit(), None)
    found, west = prediction.average_over(box(0, 0, 5000, 1e4)).iloc[0], table.x < WEST + 5000
    assert found["mean"] == pytest.approx(prediction.mean[west].mean())
    assert found["sites"] == west.sum() and pd.isna(found["covered"])


def test_what_is_not_covered_is_said():
    prediction = joint(surveys.fit(), GRID.where(GRID.x < WEST + 1000))
    with pytest.warns(nsgp.DataWarning) as caught:
        found = prediction.average_over(FIELDS)
    first, second = (str(warning.message) for warning in caught)
    assert "No predicted site lies in the polygon of row pond" in first
    assert "30% of the polygon of row farm" in second
    assert list(found["mean"].isna()) == [False, True]
    with pytest.raises(ValueError, match="no predicted site lies in the region"):
        prediction.area_average(FIELDS[1:])


def test_what_cannot_be_averaged():
    with pytest.raises(ValueError, match="joint=True"):
        surveys.fit().predict(GRID).average_over(FIELDS)
    prediction = joint(surveys.fit(), GRID, 2)
    with pytest.raises(ValueError, match="must be polygons, but is a Point"):
        prediction.average_over(surveys.points())
    with pytest.raises(ValueError, match=r"already have the columns \['mean'\]"):
        prediction.average_over(FIELDS.assign(mean=1))
    with pytest.raises(TypeError, match="read_file"):
        prediction.average_over("fields.shp")


@pytest.fixture(scope="module")
def globe():
    """A fit whose prediction is a grid's own `height`."""
    table = tables.stations(30)
    table = table.assign(lon=360 * table.x, lat=170 * table.y - 85, height=90 * table.elevation)
    fixed = {"mean": nsgp.Fixed("height"), "sd": 1e-6, "anisotropy": 1.0, "geometry": "sphere"}
    return tables.laplace(nsgp.Model(table, "z", ["lon", "lat"], **fixed))


def test_polygons_may_cross_the_antimeridian_and_hold_a_pole(globe):
    grid = nsgp.grid((-180, -90, 180, 90), (10, 2), crs=4326)
    prediction = joint(globe, grid.assign(height=grid.x % 360 / 4 + 0 * grid.y), 2)
    framed = shapely.box(160, -30, 210, 10) - shapely.box(170, -20, 200, 0)
    pacific = geopandas.GeoSeries([framed], crs=4326).to_crs(3832)
    cap = geopandas.GeoSeries([shapely.Point(0, 0).buffer(2e6, 64)], crs=3413)
    for shape, expected in ((pacific, 185 / 4), (cap, 180 / 4)):
        found = prediction.average_over(shape).iloc[0]
        np.testing.assert_allclose([found["mean"], found["covered"]], [expected, 1], rtol=1e-3)
    assert nsgp.grid(pacific, 10, crs=4326).inside.sum() == 5 * 4 - 3 * 2
    arctic = nsgp.grid(
        geopandas.GeoSeries([shapely.box(-180, 70, 180, 90)], crs=4326), 3e5, crs=3413
    )
    np.testing.assert_array_equal(arctic.inside, np.hypot(arctic.y, arctic.x) < 2_187_928)
    with pytest.raises(ValueError, match=r"crosses the edge of the map.*Split it"):
        nsgp.grid(pacific, 5e5, crs=6933)


def test_a_repeated_meridian_counts_once(globe):
    grid = nsgp.grid((-185, 0, 185, 20), 10, crs=4326).assign_coords(x=np.arange(-190, 190, 10))[
        ["inside"]
    ]
    prediction = joint(globe, grid.assign(height=1.0), 2)
    assert prediction.average_over([shapely.box(160, 0, 200, 20)]).covered[0] == pytest.approx(1)
    assert prediction.area_average([shapely.box(160, 0, 200, 20)]) == pytest.approx(1, abs=1e-4)
