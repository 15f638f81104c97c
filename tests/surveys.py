"""A small survey in southern Germany, for the tests of GeoPandas and xarray."""

import functools

import geopandas
import numpy as np
import pandas as pd
import shapely
import tables

import nsgp

UTM, WEST, SOUTH, SIZE = "EPSG:32632", 690_000, 5_300_000, 10_000
# Lopsided, so that a map which is flipped or transposed cannot pass.
REGION = shapely.Polygon(
    [WEST, SOUTH] + SIZE * np.array([[0, 0], [1, 0], [1, 0.3], [0.45, 0.8], [0, 0.62]])
)
DATES = pd.date_range("2024-03-01", periods=4, freq="2D")


def table():
    rows = tables.stations(50)
    return rows.assign(x=WEST + SIZE * rows.x, y=SOUTH + SIZE * rows.y)


def points(rows=None, crs=UTM):
    """The rows with their coordinates in the geometry alone."""
    rows = table() if rows is None else rows
    geometry = geopandas.points_from_xy(rows.x, rows.y)
    return geopandas.GeoDataFrame(rows.drop(columns=["x", "y"]), geometry=geometry, crs=crs)


def region():
    return geopandas.GeoSeries([REGION], crs=UTM)


@functools.cache
def fit(mean="constant"):
    mean = mean if mean == "constant" else nsgp.Linear(mean)
    return tables.laplace(nsgp.Model(points(), "z", mean=mean))


@functools.cache
def fit_with_time():
    rows = table()[:20].merge(pd.Series(DATES, name="date"), how="cross")
    rows["z"] += np.sin(rows.date.dt.day) + np.random.default_rng(0).normal(0, 0.2, len(rows))
    return tables.laplace(nsgp.Model(points(rows), "z", time="date"))
