"""Coordinates from a table's own geometry: a GeoDataFrame's points, or an xarray's axes."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, require_rows
from nsgp.data import vectors
from nsgp.data.columns import column_names, get_column, with_column
from nsgp.data.crs import (
    COLUMNS,
    GEOMETRY,
    LONGITUDE_LATITUDE,
    Georeference,
    Locations,
    crs_of_model,
    is_geographic,
    read_crs,
    reproject,
    unit_of,
)
from nsgp.data.datasets import as_dataset, is_grid, is_raster
from nsgp.data.rasters import Raster
from nsgp.data.sites import Schema
from nsgp.data.space import EARTH_RADIUS_KM
from nsgp.errors import DataWarning, warn

# The coordinates take the first pair of names that the table has not used for something else.
_NAMES = {
    "euclidean": [("x", "y"), ("easting", "northing"), ("geometry_x", "geometry_y")],
    "sphere": [("longitude", "latitude"), ("lon", "lat"), ("geometry_x", "geometry_y")],
}
_EARTHLIKE = 0.01  # of its radius: every ellipsoid of the Earth is this near


def holds(frame: pd.DataFrame, name: Any, values: Array) -> bool:
    """Whether `name` is a numeric column with exactly these values."""
    column = get_column(frame, name) if name in column_names(frame) else None
    if column is None or column.dtype.kind not in "iuf":
        return False
    return np.array_equal(column.to_numpy(dtype=float, na_value=np.nan), values)


def _with_points(frame: pd.DataFrame, names: Any, x: Array, y: Array) -> pd.DataFrame:
    plain = pd.DataFrame(frame)  # no GeoDataFrame, since its geometry has been read
    return with_column(with_column(plain, names[0], x), names[1], y)


def _names(frame: pd.DataFrame, locations: Locations, geometry: str, response: Any) -> Any:
    taken, repeated = column_names(frame), set(frame.columns[frame.columns.duplicated()])
    others = [
        x for x in (*frame.index.names, *frame.columns) if x != response and x not in repeated
    ]
    own = [next((name for name in others if holds(frame, name, x)), None) for x in locations[:2]]
    if None not in own and own[0] != own[1]:
        return tuple(own)
    for names in _NAMES[geometry]:
        if taken.isdisjoint(names):
            return names
    raise ValueError(f"the table's own columns {list(names)} are not its geometry's. Rename them")


def _training_locations(table: Any, frame: pd.DataFrame, observed: Array) -> Locations:
    if (shapes := vectors.geometry_of(frame)) is not None:
        locations = vectors.points_in(shapes)
        if vectors.stacked(shapes):
            warn(
                "Some points differ only in height, which the model leaves out, so they count as "
                "repeats of one site. For three dimensions, put x, y and z in columns and name "
                "them in coords=",
                DataWarning,
            )
        return locations
    if is_raster(table) and (cells := Raster(table).locations(None)) is not None:
        return Locations(cells.x[observed], cells.y[observed], cells.crs)
    raise TypeError(
        "the table has no geometry, so coords must name its coordinate columns, as in "
        "coords=['x', 'y']. A GeoDataFrame of points needs none"
    )


def _in_degrees(locations: Locations, labels: Any) -> Locations:
    """Longitude and latitude, in their own CRS if that counts in degrees."""
    if (crs := locations.crs) is not None:
        radius = crs.ellipsoid.semi_major_metre / 1000 if crs.ellipsoid else EARTH_RADIUS_KM
        if abs(radius / EARTH_RADIUS_KM - 1) > _EARTHLIKE:
            warn(
                f"The CRS {crs.name!r} is not the Earth's, whose radius the sphere has. Multiply "
                f"every range in km by {radius / EARTH_RADIUS_KM:.4g}",
                DataWarning,
            )
        if not crs.is_geographic or unit_of(crs) != "degrees":
            locations = reproject(locations, read_crs(LONGITUDE_LATITUDE))
    message = (
        "the geometry's y is outside [-90, 90], so it is not a latitude. If x and y are swapped, "
        "make the points again with longitude first; if they are not degrees, give them their CRS "
        "with table.set_crs(..., allow_override=True)"
    )
    require_rows(np.abs(locations.y) <= 90, message, labels)
    return locations


def from_geometry(
    table: Any, frame: pd.DataFrame, observed: Array, response: Any, geometry: str | None
) -> tuple[pd.DataFrame, tuple[Any, ...], str, Georeference]:
    """For a model without `coords`. `frame` has the `observed` rows of the `table`.

    Returns `frame` with two coordinate columns, their names, their geometry and their CRS.
    """
    locations = _training_locations(table, frame, observed)
    if geometry is None:
        geometry = "sphere" if is_geographic(locations.crs) else "euclidean"
    if geometry == "sphere":
        locations = _in_degrees(locations, frame.index)
    names = _names(frame, locations, "sphere" if geometry == "sphere" else "euclidean", response)
    reference = Georeference.of(locations.crs, GEOMETRY)
    return _with_points(frame, names, locations.x, locations.y), names, geometry, reference


def _agreeing(frame: pd.DataFrame, columns: Any) -> Locations | None:
    """A GeoDataFrame's points, if these two columns are their x and y."""
    shapes = vectors.geometry_of(frame)
    if shapes is None or shapes.crs is None or len(columns) != 2 or not vectors.are_points(shapes):
        return None
    x, y = shapes.x.to_numpy(), shapes.y.to_numpy()
    same = holds(frame, columns[0], x) and holds(frame, columns[1], y)
    return Locations(x, y, shapes.crs) if same else None


def reference_of_columns(frame: pd.DataFrame, columns: Any) -> Georeference | None:
    """For a model with `coords`: the table's CRS, if they are its geometry's."""
    locations = _agreeing(frame, columns)
    return None if locations is None else Georeference.of(locations.crs, COLUMNS)


def _new_locations(table: Any, frame: pd.DataFrame, schema: Schema) -> Locations | None:
    """Where a new table's geometry places its rows, unless its columns are to be read instead."""
    space, reference = schema.space, schema.reference
    named = set(space.columns) <= column_names(frame)
    if reference is None and (named or space.geometry != "sphere"):
        return None
    if (shapes := vectors.geometry_of(frame)) is not None:
        by_columns = named and reference is not None and reference.source == COLUMNS
        return _agreeing(frame, space.columns) if by_columns else vectors.points_in(shapes)
    if not is_raster(table):
        return None
    # A dimension without coordinates only counts pixels.
    raster, named = Raster(table), named and set(space.columns) <= set(as_dataset(table).variables)
    if named and raster.axes != space.columns and not (schema.by_geometry and raster.crs):
        return None
    return raster.locations(crs_of_model(reference, space.geometry))


def in_model_crs(
    table: Any, frame: pd.DataFrame, schema: Schema, wanted: Array
) -> tuple[pd.DataFrame, Array]:
    """A new table's `frame`, with the model's coordinate columns if its geometry gives them.

    Also the `wanted` rows, less any of a grid's cells that lie off the globe.
    """
    if (locations := _new_locations(table, frame, schema)) is None:
        return frame, wanted
    crs = crs_of_model(schema.reference, schema.space.geometry)
    if crs is None and locations.crs is not None:
        warn(
            f"The table's CRS is {locations.crs.name!r}, but the training data had none, so its "
            "coordinates are used as they stand. To have them reprojected, fit again after "
            "training.set_crs(...)",
            DataWarning,
        )
    moved = reproject(locations, crs)
    placed = np.isfinite(moved.x + moved.y)
    if not (is_grid(table) and (placed & wanted).any()):
        message = "the geometry has no place in the model's CRS"
        require_rows(placed | ~wanted, message, frame.index, "Check that the table's own is right")
    x, y = (np.where(placed, values, np.nan) for values in moved[:2])
    return _with_points(frame, schema.space.columns, x, y), wanted & placed
