"""The adapter for GeoPandas and Shapely: points and polygons, checked."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows, require_rows
from nsgp.common.extras import require
from nsgp.data.crs import Locations

_POLYGONS = ("Polygon", "MultiPolygon")


def geometry_of(table: Any) -> Any:
    """A GeoSeries, or a GeoDataFrame's active one; otherwise None."""
    # Whoever holds such a table has imported GeoPandas, and no one else should wait for that.
    if (geopandas := sys.modules.get("geopandas")) is None:
        return None
    if isinstance(table, geopandas.GeoDataFrame):
        return table.geometry if table.active_geometry_name in table.columns else None
    return table if isinstance(table, geopandas.GeoSeries) else None


def is_shape(value: Any) -> bool:
    """Whether it is a Shapely geometry or a list of them, a GeoSeries or a GeoDataFrame."""
    if isinstance(value, list | tuple) and value:
        return is_shape(value[0])
    shapely = sys.modules.get("shapely")
    bare = shapely is not None and isinstance(value, shapely.Geometry)
    return bare or geometry_of(value) is not None


def as_shapes(value: Any, name: str) -> Any:
    """A GeoSeries of what `is_shape`, or of a list of geometries, with nothing empty in it."""
    if (shapes := geometry_of(value)) is None:
        listed = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
        if not all(map(is_shape, listed)):
            raise TypeError(
                f"{name} must be a GeoDataFrame, a GeoSeries or Shapely geometries, not "
                f"{type(value).__name__}. geopandas.read_file reads them from a file"
            )
        shapes = require("geopandas", "Working with shapes").GeoSeries(listed)
    if not len(shapes):
        raise ValueError(f"{name} has no rows. Check the selection that made it")
    _require_present(shapes)
    mixed = (shapes.geom_type == "GeometryCollection").to_numpy()
    if mixed.any():
        shapes = shapes.copy()
        shapes.array[mixed] = [_polygons_within(shape) for shape in shapes.array[mixed]]
    return shapes


def _polygons_within(collection: Any) -> Any:
    """A collection's polygons, if it has any, less the lines and points that clipping leaves."""
    shapely, parts = require("shapely", "Working with shapes"), np.array([collection])
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    polygons = parts[shapely.area(parts) > 0]
    return shapely.union_all(polygons) if len(polygons) else collection


def _absent(shapes: Any) -> Array:
    return (shapes.isna() | shapes.is_empty).to_numpy()


def _require_present(shapes: Any) -> None:
    if (absent := _absent(shapes)).any():
        raise ValueError(
            f"the geometry is empty or missing in {list_rows(absent, shapes.index)}. Leave such "
            "rows out, with table[~(table.geometry.isna() | table.geometry.is_empty)]"
        )


def _require_kind(shapes: Any, kinds: tuple[str, ...], advice: str) -> None:
    if (other := ~shapes.geom_type.isin(kinds).to_numpy()).any():
        raise ValueError(
            f"the geometry must be {kinds[0].lower()}s, but is a {shapes[other].geom_type.iloc[0]} "
            f"in {list_rows(other, shapes.index)}. {advice}"
        )


def are_points(shapes: Any) -> bool:
    return bool((shapes.geom_type == "Point").all()) and not _absent(shapes).any()


def are_polygons(shapes: Any) -> Array:
    return shapes.geom_type.isin(_POLYGONS).to_numpy()


def points_in(shapes: Any) -> Locations:
    """The locations of a GeoSeries, which must be all points. Any height is left out."""
    _require_present(shapes)
    advice = (
        "Use table.explode() for multipoints, or table.set_geometry(table.representative_point()) "
        "for a point in each shape. To predict over polygons, see nsgp.grid and "
        "Prediction.average_over"
    )
    _require_kind(shapes, ("Point",), advice)
    x, y = shapes.x.to_numpy(dtype=float), shapes.y.to_numpy(dtype=float)
    message = "the geometry's coordinates are not finite. Leave such rows out, or check its CRS"
    require_rows(np.isfinite(x) & np.isfinite(y), message, shapes.index)
    if shapes.crs is not None and shapes.crs.is_geocentric:
        raise ValueError(
            f"the CRS {shapes.crs.name!r} is geocentric, so x and y are no place on a map. "
            "Reproject with table.to_crs('EPSG:4326')"
        )
    return Locations(x, y, shapes.crs)


def stacked(shapes: Any) -> bool:
    """Whether some points differ in height alone."""
    if not shapes.has_z.all():
        return False
    points = pd.DataFrame({"x": shapes.x.array, "y": shapes.y.array, "z": shapes.z.array})
    return bool(points.drop_duplicates().duplicated(["x", "y"]).any())


def require_polygons(shapes: Any) -> None:
    _require_kind(shapes, _POLYGONS, "shapes.buffer(distance) makes polygons of points and lines")
    message = "a polygon is not valid. Mend it with shapes.make_valid()"
    require_rows(shapes.is_valid.to_numpy(), message, shapes.index)
