"""Averages of joint draws over polygons."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsgp.arguments import Array, list_rows
from nsgp.data import outlines, vectors
from nsgp.data.crs import Locations, ground_area
from nsgp.data.lattice import lattice_of
from nsgp.errors import DataWarning, warn
from nsgp.extras import require
from nsgp.results.geography import Geography

# Of a polygon's area. A grid that was made for it leaves out some cells along its edge.
_LEAST_COVERED = 0.8


class Overlay:
    """How much of each polygon each row stands for: its cell's overlap, or 1 for a point within.

    Attributes:
        amounts: Sparse, (polygon, row), in square units of the map if the rows are cells.
        weights: Those amounts as areas on the ground.
        areas: The polygons' own, (polygon,), in the same units; NaN if the rows are not cells.
    """

    def __init__(self, polygons: Any, locations: Locations) -> None:
        shapely = require("shapely", "An average over polygons")
        vectors.require_polygons(polygons)
        x, y, crs = locations
        shapes, lattice = outlines.in_crs(polygons, crs).to_numpy(), lattice_of(x, y)
        geographic = crs is not None and crs.is_geographic
        _, first, place = np.unique(x + 1j * y, return_index=True, return_inverse=True)
        if lattice is None:
            tiles = shapely.points(x[first], y[first])
        else:
            edges = [axis.edges() for axis in lattice]
            if geographic:  # a meridian may be repeated, and a pole be a cell's centre
                edges = [np.minimum(edges[0], edges[0][0] + 360), edges[1].clip(-90, 90)]
            cells = [axis.cell[first] for axis in lattice]
            tiles = shapely.box(*(edges[i][cells[i] + end] for end in (0, 1) for i in (0, 1)))
            tiles[shapely.area(tiles) == 0] = None
        tree, amounts = shapely.STRtree(tiles), sparse.csc_array((len(shapes), len(tiles)))
        for degrees in outlines.TURNS if geographic else (0,):
            shapely.prepare(turned := outlines.turned(shapes, degrees))
            polygon, tile = tree.query(turned, predicate="intersects")
            found = np.ones(len(tile))
            if lattice is not None:
                parts = tiles[tile]
                cut = ~shapely.covers(turned[polygon], parts)
                parts[cut] = shapely.intersection(turned[polygon[cut]], parts[cut])
                found = shapely.area(parts)
            amounts += sparse.csc_array((found, (polygon, tile)), shape=amounts.shape)
        amounts.eliminate_zeros()
        self.amounts = self.weights = amounts[:, place]
        self.areas = np.full(len(shapes), np.nan)
        if lattice is not None:
            self.areas, scale = (
                shapely.area(shapes),
                ground_area(Locations(x[first], y[first], crs)),
            )
            self.weights = self.amounts @ sparse.diags_array(scale[place])


def _layers(geography: Geography) -> tuple[pd.DataFrame, list[Array]]:
    """Each time or other layer, and its rows."""
    if not len((layers := geography.layers).columns):
        return layers[:1], [np.arange(len(layers))]
    groups = list(layers.groupby(list(layers.columns), dropna=False).indices.values())
    return layers.iloc[[rows[0] for rows in groups]], groups


def _notice_gaps(covered: Array, sites: Array, labels: Any) -> None:
    """Both arrays are (polygon, layer)."""
    if (empty := (sites == 0).all(axis=1)).any():
        warn(
            f"No predicted site lies in the polygon of {list_rows(empty, labels)}, so its average "
            "is NaN. Check the polygons' CRS, or predict on nsgp.grid(polygons, spacing)",
            DataWarning,
        )
    if (partial := (covered < _LEAST_COVERED).any(axis=1) & ~empty).any():
        warn(
            f"The predicted cells cover as little as {covered[partial].min():.0%} of the polygon "
            f"of {list_rows(partial, labels)}, and its average is of that part alone. For all of "
            "it, predict on a wider or finer grid",
            DataWarning,
        )


def _overlay(polygons: Any, geography: Geography, predicted: Array) -> tuple[Any, ...]:
    """The weights (polygon, row) of predicted rows; each (polygon, layer)'s cover and count."""
    overlay, (_, groups) = Overlay(polygons, geography.locations), _layers(geography)
    amounts = [overlay.amounts[:, rows[predicted[rows]]] for rows in groups]
    covered = np.column_stack([x.sum(axis=1) for x in amounts]) / overlay.areas[:, None]
    sites = np.column_stack([(x > 0).sum(axis=1) for x in amounts])
    return sparse.csc_array(overlay.weights), covered, sites


def weights_within(region: Any, geography: Geography, predicted: Array) -> Array:
    """Each row's weight in the average over one region, which may have many polygons: (row,)."""
    shapes = vectors.as_shapes(region, "the region")
    vectors.require_polygons(shapes)
    whole = type(shapes)([shapes.union_all()], crs=shapes.crs)
    weights, covered, sites = _overlay(whole, geography, predicted)
    if not sites.any():
        raise ValueError(
            "no predicted site lies in the region. Check its CRS, or predict on "
            "nsgp.grid(region, spacing)"
        )
    _notice_gaps(covered, sites, whole.index)
    return weights.toarray()[0]


def averages(
    polygons: Any, geography: Geography, predicted: Array, draws: Array, levels: dict[str, float]
) -> Any:
    """See `Prediction.average_over`. `draws` is (draw, row), and `levels` names the quantiles."""
    shapes = vectors.as_shapes(polygons, "polygons")
    weights, covered, sites = _overlay(shapes, geography, predicted)
    _notice_gaps(covered, sites, shapes.index)
    layers, groups = _layers(geography)
    means = np.empty((*sites.shape, len(draws)))
    for i, rows in enumerate(rows[predicted[rows]] for rows in groups):
        with np.errstate(invalid="ignore"):
            means[:, i] = (
                weights[:, rows] @ draws[:, rows].T / weights[:, rows].sum(axis=1)[:, None]
            )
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
