"""Averages of joint draws over polygons and other areas."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsgp.common.arguments import Array, list_rows
from nsgp.common.extras import require
from nsgp.data import outlines, vectors
from nsgp.data.crs import is_geographic
from nsgp.errors import DataWarning, warn
from nsgp.predictive.geography import Geography
from nsgp.predictive.site_values import SiteValues

# Of a polygon's area. A grid that was made for it leaves out some cells along its edge.
_LEAST_COVERED = 0.8
_MOST_COVERED = 1.02


class Overlay:
    """How much of each polygon each row stands for: its cell's overlap, or 1 for a point within.

    Attributes:
        layers: Each time or other layer, as a table.
        groups: The predicted rows of each layer.
        weights: Sparse, (polygon, row): areas on the ground if the rows are cells.
        sites: How many predicted rows lie in each polygon, (polygon, layer).
        covered: The share of each polygon that their cells cover, likewise; NaN for points.
    """

    def __init__(self, polygons: Any, geography: Geography) -> None:
        shapely = require("shapely", "An average over polygons")
        vectors.require_polygons(polygons)
        (x, y, crs), cells = geography.locations, geography.cells
        self.layers, groups = _layers(geography)
        self.groups = [rows[geography.predicted[rows]] for rows in groups]
        shapes = outlines.in_crs(polygons, crs).to_numpy()
        if cells is None:
            _, first, place = np.unique(x + 1j * y, return_index=True, return_inverse=True)
            points = shapely.points(x[first], y[first])
            amounts = _overlaps(shapes, points, crs)[:, place]
            areas, scale = np.full(len(shapes), np.nan), np.ones(len(place))
        else:
            shapes, shares = cells.in_plane(shapes), cells.shares[cells.of_rows]
            for rows in self.groups:  # the rows of a layer that are in one cell divide it
                shares[rows] /= np.bincount(cells.of_rows[rows])[cells.of_rows[rows]]
            amounts = _overlaps(shapes, cells.outlines, crs)[:, cells.of_rows]
            amounts = sparse.csc_array(amounts @ sparse.diags_array(shares))
            areas, scale = shapely.area(shapes), cells.scale[cells.of_rows]
        self.weights = sparse.csc_array(amounts @ sparse.diags_array(scale))
        parts = [amounts[:, rows] for rows in self.groups]
        self.covered = np.column_stack([x.sum(axis=1) for x in parts]) / areas[:, None]
        self.sites = np.column_stack([(x > 0).sum(axis=1) for x in parts])


def _overlaps(shapes: Any, tiles: Any, crs: Any) -> Any:
    """Sparse, (shape, tile): the area that they share, or 1 if the tile is a point within."""
    shapely = require("shapely", "An average over polygons")
    tree, amounts = shapely.STRtree(tiles), sparse.csc_array((len(shapes), len(tiles)))
    for degrees in outlines.TURNS if is_geographic(crs) else (0,):
        shapely.prepare(turned := outlines.turned(shapes, degrees))
        shape, tile = tree.query(turned, predicate="intersects")
        parts, points = tiles[tile], shapely.get_dimensions(tiles[tile]) == 0
        cut = ~points & ~shapely.covers(turned[shape], parts)
        parts[cut] = shapely.intersection(turned[shape[cut]], parts[cut])
        amounts += sparse.csc_array((shapely.area(parts) + points, (shape, tile)), amounts.shape)
    amounts.eliminate_zeros()
    return amounts


def _layers(geography: Geography) -> tuple[pd.DataFrame, list[Array]]:
    """Each time or other layer, and its rows."""
    if not len((layers := geography.layers).columns):
        return layers[:1], [np.arange(len(layers))]
    groups = list(layers.groupby(list(layers.columns), dropna=False).indices.values())
    return layers.iloc[[rows[0] for rows in groups]], groups


def _notice_gaps(covered: Array, sites: Array, labels: Any) -> None:
    """Warn of polygons that are empty, or covered twice or in part. Arrays are as in `Overlay`."""
    if (empty := (sites == 0).all(axis=1)).any():
        warn(
            f"No predicted site lies in the polygon of {list_rows(empty, labels)}, so its average "
            "is NaN. Check the polygons' CRS, or predict on nsgp.grid(polygons, spacing)",
            DataWarning,
        )
    if (doubled := covered.max(axis=1) > _MOST_COVERED).any():
        warn(
            f"The grid's cells overlap in the polygon of {list_rows(doubled, labels)}, so some of "
            "it counts more than once. Check the grid's bounds, and make its coordinates NaN "
            "where they are only fillers",
            DataWarning,
        )
    if (partial := (covered < _LEAST_COVERED).any(axis=1) & ~empty).any():
        warn(
            f"The predicted cells cover as little as {covered[partial].min():.0%} of the polygon "
            f"of {list_rows(partial, labels)}, and its average is of that part alone. For all of "
            "it, predict on a wider or finer grid",
            DataWarning,
        )


def notice_pooled(geography: Geography) -> None:
    """Warn if one average is about to be taken over several times or other layers."""
    layers = geography.layers
    if names := [name for name, values in layers.items() if values.nunique() > 1]:
        warn(
            f"This average pools all values of {' and '.join(map(repr, names))}. For one of each, "
            "use average_over. To pool them without this warning, give the weights as numbers",
            DataWarning,
        )


def weights_within(region: Any, geography: Geography) -> Array:
    """Each row's weight in the average over one region, which may have many polygons: (row,)."""
    shapes = vectors.as_shapes(region, "the region")
    vectors.require_polygons(shapes)
    whole = type(shapes)([shapes.union_all()], crs=shapes.crs)
    if not (overlay := Overlay(whole, geography)).sites.any():
        raise ValueError(
            "no predicted site lies in the region. Check its CRS, or predict on "
            "nsgp.grid(region, spacing)"
        )
    _notice_gaps(overlay.covered, overlay.sites, whole.index)
    return overlay.weights.toarray()[0]


def averages(polygons: Any, geography: Geography, draws: Array, levels: dict[str, float]) -> Any:
    """See `Prediction.average_over`. `draws` is (draw, row), and `levels` names the quantiles."""
    shapes = vectors.as_shapes(polygons, "polygons")
    overlay = Overlay(shapes, geography)
    layers, groups, sites, covered = overlay.layers, overlay.groups, overlay.sites, overlay.covered
    _notice_gaps(covered, sites, shapes.index)
    means = np.empty((*sites.shape, len(draws)))
    for i, rows in enumerate(groups):
        weights = overlay.weights[:, rows]
        with np.errstate(invalid="ignore"):
            means[:, i] = weights @ draws[:, rows].T / weights.sum(axis=1)[:, None]
    columns = {"mean": means.mean(axis=-1), "sd": means.std(axis=-1)}
    columns |= {name: np.quantile(means, q, axis=-1) for name, q in levels.items()}
    columns |= {"sites": sites, "covered": covered}
    table = polygons if isinstance(polygons, pd.DataFrame) else shapes.to_frame("geometry")
    if taken := [name for name in (*layers, *columns) if name in table.columns]:
        raise ValueError(f"the polygons already have the columns {taken}. Rename or drop those")
    table = table.iloc[np.repeat(np.arange(len(table)), len(groups))].copy()
    for name, values in layers.items():
        table[name] = values.array.take(np.tile(np.arange(len(groups)), len(shapes)))
    return table.assign(**{name: values.ravel() for name, values in columns.items()})


def area_shares(
    weights: Any, geography: Geography, given: SiteValues, timed: bool
) -> tuple[Array, Array]:
    """Which sites count in `Prediction.area_average`, and their shares."""
    if vectors.is_shape(weights) or (weights is None and (timed or geography.is_raster)):
        notice_pooled(geography)
    if vectors.is_shape(weights):
        weights = weights_within(weights, geography)
    weights = True if weights is None else weights
    shares = given.numbers(weights, "weights", 0) * geography.predicted
    if geography.is_raster and np.asarray(weights).dtype == bool:
        shares *= 1 if geography.cells is None else geography.cells.areas
    if not (np.all(shares >= 0) and 0 < shares.sum() < np.inf):
        raise ValueError("weights must be finite and not negative, and cover a predicted site")
    return shares > 0, shares[shares > 0] / shares.sum()
