"""How far, and in which direction, dependence reaches."""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.arguments import Array, float_array, whole_number
from nsgp.data.columns import align, read_numbers
from nsgp.data.sites import take
from nsgp.data.space import EARTH_RADIUS_KM
from nsgp.fields import Fields
from nsgp.fit import Fit, draws_of
from nsgp.plot import canvas, maps
from nsgp.plot import style as styles
from nsgp.plot.places import Places, as_numbers, covered, in_zone
from nsgp.posterior.problem import problem_of
from nsgp.posterior.tree import Evaluator
from nsgp.results.coordinates import sites_for
from nsgp.spatial.kernel import covariance
from nsgp.spatial.neighbors import maxmin


def _round_down(value: float) -> float:
    power = 10 ** math.floor(math.log10(value))
    return power * max(step for step in (1, 2, 3, 5) if step * power <= value * (1 + 1e-9))


def ellipses(
    fit: Fit,
    table: Any = None,
    *,
    count: int = 50,
    scale: float | None = None,
    draws: int = 100,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw `h' S^-1 h = scale^2` for the posterior mean of S. In one dimension, plot the range.

    Args:
        fit: A fit.
        table: Candidate sites. By default, the training sites.
        count: How many of them to use, evenly spread.
        scale: Each semi-axis is this many ranges. By default, so that few ellipses overlap.
        draws: How many posterior draws to use.
        ax: Axes, which may hold a map already.
        **style: For the outlines, such as `color`.
    """
    from matplotlib.collections import LineCollection

    held, problem = draws_of(fit), problem_of(fit)
    sites, complete, located = sites_for(problem, table, ("anisotropy",))
    places = Places(located[complete], ax)
    if len(places.names) == 1:
        return maps.field(fit, "range", table, draws=draws, ax=ax, **style)
    if not len(sites):
        raise ValueError("the table has no site with all the anisotropy's covariates")
    cells = places.cells()
    first = np.sort(np.unique(cells, return_index=True)[1])
    rows = first[maxmin(sites.scaled[first])[: whole_number(count, "count")]]
    sharing = np.flatnonzero(np.isin(cells, cells[rows]))
    evaluator, centres = Evaluator(problem.roots, take(sites, sharing), 1), places.points[rows]
    root, chosen = problem.roots["anisotropy"], held.choose(held.count(draws, draws))
    matrices = np.asarray(sum(evaluator.field(root, draw) for draw in chosen)) / len(chosen)
    matrices = problem.space.horizontal(evaluator.sites.coords, matrices)
    axes = [list(located.columns).index(name) for name in places.names]
    if covered(cells[sharing], matrices[:, axes][:, :, axes]).any():
        places.tell("Only the first of each site's different ellipses is drawn", sharing)
    matrices = matrices[np.searchsorted(sharing, rows)]
    roots = np.linalg.cholesky(matrices[:, axes][:, :, axes])
    if problem.space.geometry == "sphere":
        roots /= math.radians(EARTH_RADIUS_KM)
        roots[:, 0] /= np.maximum(np.cos(np.radians(centres[:, 1:])), 0.1)
    if scale is None:
        extents = np.ptp(places.points, axis=0)
        shares = np.linalg.norm(roots, axis=2) / np.where(extents > 0, extents, np.inf)
        crowding = np.quantile(shares.max(axis=1), 0.8) * math.sqrt(len(rows))
        scale = _round_down(0.6 / crowding) if crowding else 1.0
    turn = np.linspace(0, 2 * math.pi, 61)
    outlines = centres[:, None] + scale * (roots @ [np.cos(turn), np.sin(turn)]).swapaxes(1, 2)
    ax = canvas.new_axes(ax)
    look = styles.spelt_out(style)
    dots = {key: look.pop(key) for key in list(look) if key.startswith("marker")}
    look = styles.for_patch(look, color=canvas.COLORS[5], linewidth=1.1)
    look["color"] = look.pop("edgecolor", look["color"])
    lines = LineCollection(list(outlines), **look)
    ax.add_collection(lines)
    colour = lines.get_edgecolor()[0] if len(lines.get_edgecolor()) else canvas.COLORS[5]
    ax.plot(
        *centres.T, **({"color": colour, "linestyle": "", "marker": ".", "markersize": 2} | dots)
    )
    ax.autoscale_view()
    canvas.frame_map(ax, places)
    canvas.label(ax, title=f"Anisotropy: semi-axes of {scale:g} range{'s' * (scale != 1)}")
    return ax


def _point(site: Any, coords: pd.DataFrame) -> Array:
    if isinstance(site, pd.DataFrame) and len(site) == 1:
        site = site.astype(object).iloc[0]
    if isinstance(site, Mapping):
        site = pd.Series(site, dtype=object)
    site = align(site, coords.columns, "site")
    items = list(site if isinstance(site, list | tuple | pd.Series) else np.ravel(site))
    for i, name in enumerate(coords if len(items) == coords.shape[1] else ()):
        zone = as_numbers(coords[name])[1]
        if zone and isinstance(items[i], str | datetime.date | np.datetime64):
            items[i] = read_numbers(in_zone(items[i], zone))[0]
    return float_array(np.ravel(items), "site", coords.shape[1:])


def correlation(
    fit: Fit, site: ArrayLike, table: Any = None, *, draws: int = 50, ax: Any = None, **style: Any
) -> Any:
    """Map the posterior mean correlation of the process with its value at one site.

    Args:
        fit: A fit.
        site: Coordinates, in order or by name; dates for dates. The table's nearest row is
            used, since covariates are known there.
        table: Where to evaluate it. By default, the training sites.
        draws: How many posterior draws to use.
        ax: Axes.
        **style: For matplotlib.
    """
    held, problem = draws_of(fit), problem_of(fit)
    sites, complete, coords = sites_for(problem, table, ("anisotropy",))
    point = sites.locate(_point(site, coords)[None])
    if not len(sites):
        raise ValueError("the table has no site with all the anisotropy's covariates")
    row = [int(((sites.scaled - point) ** 2).sum(axis=1).argmin())]
    evaluator, root = Evaluator(problem.roots, sites, 1), problem.roots["anisotropy"]
    chosen, total, ones = held.choose(held.count(draws, draws)), 0.0, np.ones(len(sites))
    for draw in chosen:
        fields = Fields(ones, ones, ones, evaluator.field(root, draw))
        here, nu = (sites.coords[row], fields.take(row)), problem.smoothness(draw)
        total += covariance(*here, nu, other_coords=sites.coords, other_fields=fields)[0]
    out = np.full(len(complete), np.nan)
    out[complete] = total / len(chosen)
    places = Places(coords, ax)
    ax = canvas.draw(ax, places, out, "correlation", style, vmin=0, vmax=1)
    marked = places.points[complete][row[0]]
    ax.plot(*[*marked, 1.0][:2], "+", color=canvas.COLORS[5])
    return ax
