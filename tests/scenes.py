"""Grids as satellites, climate models and GIS write them, and fits that show where a cell is."""

import functools

import numpy as np
import pyproj
import rasterio
import rioxarray
import tables
import xarray
from surveys import UTM

import nsgp

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
HEIGHT = 35_786_023.0
VIEW = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "semi_major_axis": 6_378_137.0,
    "semi_minor_axis": 6_356_752.31414,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@functools.cache
def globe(column="lat"):
    """A fit on the sphere whose prediction is a column: a coordinate, or a grid's `height`."""
    table = tables.stations(30)
    table = table.assign(lon=360 * table.x - 180, lat=170 * table.y - 85)
    table["height"] = 200 * table.elevation
    fixed = {"mean": nsgp.Fixed(column), "sd": 1e-6, "anisotropy": 1.0, "geometry": "sphere"}
    return tables.laplace(nsgp.Model(table, "z", ["lon", "lat"], **fixed))


def moved(x, y, source, target=4326):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def mapped(x, y, mapping, **attrs):
    """An image whose axes have these `attrs`, with a CF grid mapping."""
    image = ("y", "x"), np.ones((len(y), len(x))), {"grid_mapping": "crs"}
    coords = {"x": ("x", x, attrs), "y": ("y", y, attrs), "crs": ((), 0, mapping)}
    return xarray.Dataset({"image": image}, coords)


def curvilinear(lon, lat):
    coords = {"xc": (("j", "i"), lon, EAST), "yc": (("j", "i"), lat, NORTH)}
    return xarray.Dataset(coords=coords)


def geotiff(transform, folder, **options):
    profile = {"driver": "GTiff", "width": 6, "height": 5, "count": 1, "dtype": "float32"}
    with rasterio.open(folder / "in.tif", "w", crs=UTM, transform=transform, **profile) as file:
        file.write(np.ones((1, 5, 6), "float32"))
    with rioxarray.open_rasterio(folder / "in.tif", **options) as raster:
        return raster.load()
