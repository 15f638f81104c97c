"""Grids to predict on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, float_array, require_memory
from nsgp.common.extras import require
from nsgp.data import outlines, vectors
from nsgp.data.cf_output import georeferenced, with_transform
from nsgp.data.clock import with_dates
from nsgp.data.columns import as_frame, column_names, get_column, read_numbers
from nsgp.data.crs import (
    Locations,
    crs_of_model,
    is_geographic,
    on_the_globe,
    read_crs,
    reproject,
    unit_of,
)
from nsgp.data.datasets import INSIDE, MASK_ATTRS, is_raster
from nsgp.data.lattice import centres
from nsgp.data.rasters import Raster
from nsgp.data.space import in_one_piece, names_latitude, names_longitude
from nsgp.posterior.problem import HoldsProblem, problem_of

_AXES: tuple[Any, ...] = ("x", "y")
_DOUBLES_A_CELL = 12  # that a prediction on it holds, at the least


def grid(
    region: Any,
    spacing: float | tuple[float, float],
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    time: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Any:
    """Return an xarray Dataset of cells that cover a region, for `Fit.predict`.

    The coordinates are the cells' centres, `(i + 1/2) * spacing` for whole i, with y from north to
    south as in a raster. The variable `inside`, (y, x), marks the cells to predict; the others get
    NaN. Add covariates as variables. It needs the extra `geo`.

    Args:
        region: Polygons, as a GeoDataFrame, a GeoSeries or a Shapely geometry: a cell is `inside`
            if its centre is. Or points, a table, a `Model` or a `Fit`, whose bounding box is
            covered; or a raster, which is covered to the edges of its cells. Or the bounds (west,
            south, east, north).
        spacing: The cells' width, or their (width, height), in the units of the grid's CRS:
            degrees if that is geographic.
        coords: A plain table's two coordinate columns, by default "x" and "y", or those named for
            longitude and latitude. The grid's dimensions take these names, and otherwise "x", "y".
        crs: The grid's CRS, such as "EPSG:32632". By default, the region's. A region in another is
            reprojected, and one without any is taken to be in it.
        time: Times, (time,), for a first dimension "time", which serves as any model's time. A
            mapping such as `{"date": dates}` names it. By default there is none.
    """
    xarray = require("xarray", "nsgp.grid")
    if coords is not None and (isinstance(coords, str) or len(coords) != 2):
        raise ValueError(f"coords must name two columns, such as ['x', 'y'], not {coords!r}")
    crs, polygons = None if crs is None else read_crs(crs), None
    if vectors.is_shape(region):
        shapes = vectors.as_shapes(region, "the region")
        if masked := vectors.are_polygons(shapes).any():
            vectors.require_polygons(shapes)
        shapes, names, crs = outlines.in_crs(shapes, crs), _AXES, crs or shapes.crs
        polygons = shapes if masked else None
        x, y = (
            shapes.total_bounds.reshape(2, 2).T if masked else shapes.get_coordinates().to_numpy().T
        )
    else:
        names, points = _points(region, coords, crs)
        (x, y, _), crs = reproject(points, crs), crs or points.crs
        if is_raster(region) and (placed := np.isfinite(x + y)).any():
            x, y = x[placed], y[placed]  # a map of the world has corners off the globe
    if polygons is None and len(x) > 2 and is_geographic(crs):
        x = x if np.isclose(np.ptp(x), 360) else in_one_piece(x)
    names, times = tuple(coords or names), _times(time)
    bounds = np.array([x.min(), y.min(), x.max(), y.max()])
    steps = _steps(bounds, spacing, crs, sum(map(len, times.values())) or 1)
    x, y = map(centres, bounds[:2], bounds[2:], steps)
    y = (y[np.abs(y) <= 90] if crs is not None and unit_of(crs) == "degrees" else y)[::-1]
    inside = np.ones((len(y), len(x)), bool) if polygons is None else _inside(polygons, x, y)
    rows, columns = np.nonzero(inside)
    inside[inside] = on_the_globe(Locations(x[columns], y[rows], crs))
    mask = names[::-1], inside, MASK_ATTRS
    cells = xarray.Dataset({INSIDE: mask}, {**times, names[1]: y, names[0]: x})
    # It gives the size of the cells even after one row of them has been selected.
    width, height = steps
    transform = np.array([[x[0] - width / 2, y[0] + height / 2], [width, 0], [0, -height]])
    cells = georeferenced(cells, names, crs, transform)
    return cells if crs is None else with_transform(cells, transform)


def _points(region: Any, coords: Any, crs: Any) -> tuple[tuple[Any, ...], Locations]:
    """The names for the grid's dimensions, and points that it must cover."""
    if isinstance(region, HoldsProblem):
        problem = problem_of(region)
        if len(names := problem.data.schema.map_axes) != 2:
            raise ValueError("a grid needs two coordinates. For one, predict at a plain table")
        own = crs_of_model(problem.data.schema.reference, problem.data.space.geometry)
        x, y = map(problem.data.sites.column, names)
        return (names if own is None else _AXES), Locations(x, y, own)
    if isinstance(region, list | tuple | np.ndarray) and np.shape(region) == (4,):
        west, south, east, north = float_array(region, "the bounds")
        if not (-np.inf < west < east < np.inf and -np.inf < south < north < np.inf):
            raise ValueError(f"the bounds must be (west, south, east, north), not {region!r}")
        return _AXES, Locations(np.array([west, east]), np.array([south, north]), None)
    if is_raster(region) and (rows := (raster := Raster(region)).locations(crs)) is not None:
        points = np.column_stack(rows[:2])
        if (cells := raster.cells(crs)) is not None:
            points = np.vstack([cells.centres, *cells.corners.swapaxes(0, 1)])
        x, y = points[np.isfinite(points).all(axis=1)].T
        degrees = rows.crs is not None and unit_of(rows.crs) == "degrees"
        return _AXES, Locations(x, y.clip(-90, 90) if degrees else y, rows.crs)
    frame = as_frame(region)
    names = tuple(coords or _coordinate_columns(frame))
    x, y = (read_numbers(get_column(frame, name)) for name in names)
    if not (known := np.isfinite(x + y)).any():
        raise ValueError(f"the region has no row with both of {list(names)}. Check those columns")
    return names, Locations(x[known], y[known], None)


def _coordinate_columns(frame: pd.DataFrame) -> list[Any]:
    names = sorted(column_names(frame), key=str)
    plane = [name for axis in _AXES for name in names if str(name).lower() == axis]
    degrees = [*filter(names_longitude, names), *filter(names_latitude, names)]
    pairs = [pair for pair in (plane, degrees) if len(pair) == 2]
    if len(pairs) == 1:
        return pairs[0]
    if len(frame.columns) == 2:
        return list(frame.columns)
    raise ValueError(
        "it is not clear which of the table's columns are its coordinates. Name them, as in "
        "coords=['x', 'y'], or pass the model as the region"
    )


def _times(time: Any) -> dict[Any, pd.Index]:
    if time is None:
        return {}
    named = time if isinstance(time, Mapping) else {"time": time}
    if len(named) != 1:
        raise ValueError(f"time must be a list of times, or one name with its list, not {time!r}")
    ((name, values),) = named.items()
    column = pd.Series(values if np.ndim(values) else [values], name=name)
    times = pd.Index(with_dates(column.to_frame(), name)[name])
    if not len(times) or times.hasnans or not times.is_unique:
        raise ValueError("time must list one or more times, each once and none missing")
    return {name: times}


def _steps(bounds: Array, spacing: Any, crs: Any, times: int) -> Array:
    """The cells' width and height, checked against the region."""
    steps, extent = float_array(spacing, "spacing"), bounds[2:] - bounds[:2]
    if steps.shape not in ((), (2,)) or not np.all((steps > 0) & (steps < np.inf)):
        raise ValueError(f"spacing must be a positive number, or two, not {spacing!r}")
    if not np.isfinite(bounds).all():
        raise ValueError("the region has no place in the grid's CRS. Check both, or leave crs= out")
    unit = "the coordinates' units" if crs is None else unit_of(crs)
    size = f"spacing is in {unit}, in which the region is {extent[0]:.4g} by {extent[1]:.4g}"
    if np.all(steps > extent) and extent.any():
        metres = ". For a spacing in metres, give a projected crs=" * (unit == "degrees")
        raise ValueError(f"a spacing of {spacing} is larger than the region: {size}{metres}")
    count = times * np.prod(extent / steps + 1)
    require_memory(_DOUBLES_A_CELL * count, f"A grid of {count:.3g} cells", f"Widen them: {size}.")
    return np.broadcast_to(steps, 2)


def _inside(polygons: Any, x: Array, y: Array) -> Array:
    shapely = require("shapely", "A grid over polygons")
    shapely.prepare(region := polygons.union_all())
    inside = shapely.intersects_xy(region, x[None, :], y[:, None])
    if not inside.any():
        raise ValueError("no cell's centre lies within the polygons. Give a smaller spacing")
    return inside
