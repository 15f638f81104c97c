"""How far, and in which direction, dependence reaches."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgp.checks import float_array, whole_number
from nsgp.data.space import EARTH_RADIUS_KM
from nsgp.fields import Fields
from nsgp.fit import Fit
from nsgp.inference.tree import Evaluator
from nsgp.plot import canvas, maps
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

    problem = fit._problem
    sites, complete, located = fit._sites(table, ("anisotropy",))
    coords = canvas.shown(located[complete])
    if coords.shape[1] == 1:
        return maps.field(fit, "range", table, draws=draws, ax=ax, **style)
    if not len(sites):
        raise ValueError("the table has no site with all the anisotropy's covariates")
    rows = maxmin(sites.scaled)[: whole_number(count, "count")]
    evaluator, centres = Evaluator(problem.roots, sites._take(rows), 1), coords.to_numpy()[rows]
    root, chosen = problem.roots["anisotropy"], fit._values(fit._count(draws, draws))
    matrices = np.mean([evaluator.field(root, draw) for draw in chosen], axis=0)
    axes = located.columns.get_indexer(coords.columns)
    roots = np.linalg.cholesky(matrices[:, axes][:, :, axes])
    if problem.space.geometry == "sphere":
        roots /= math.radians(EARTH_RADIUS_KM)
        roots[:, 0] /= np.maximum(np.cos(np.radians(centres[:, 1:])), 0.1)
    if scale is None:
        extents = np.ptp(coords.to_numpy(), axis=0)
        shares = np.linalg.norm(roots, axis=2) / np.where(extents > 0, extents, np.inf)
        crowding = np.quantile(shares.max(axis=1), 0.8) * math.sqrt(len(rows))
        scale = _round_down(0.6 / crowding) if crowding else 1.0
    turn = np.linspace(0, 2 * math.pi, 61)
    outlines = centres[:, None] + scale * (roots @ [np.cos(turn), np.sin(turn)]).swapaxes(1, 2)
    ax = canvas.new_axes(ax)
    look: dict[str, Any] = {"color": canvas.COLORS[5], "linewidth": 1.1}
    lines = LineCollection(list(outlines), **(look | style))
    ax.add_collection(lines)
    ax.plot(*centres.T, ".", color=lines.get_edgecolor()[0], markersize=2)
    ax.autoscale_view()
    canvas.frame_map(ax, coords)
    canvas.label(ax, title=f"Anisotropy: semi-axes of {scale:g} range{'s' * (scale != 1)}")
    return ax


def correlation(
    fit: Fit, site: ArrayLike, table: Any = None, *, draws: int = 50, ax: Any = None, **style: Any
) -> Any:
    """Map the posterior mean correlation of the process with its value at one site.

    Args:
        fit: A fit.
        site: Coordinates. The table's nearest row is used, since covariates are known there.
        table: Where to evaluate it. By default, the training sites.
        draws: How many posterior draws to use.
        ax: Axes.
        **style: For matplotlib.
    """
    problem = fit._problem
    sites, complete, coords = fit._sites(table, ("anisotropy",))
    point = sites.locate(float_array(np.ravel(site), "site", coords.shape[1:])[None])
    if not len(sites):
        raise ValueError("the table has no site with all the anisotropy's covariates")
    row = [int(((sites.scaled - point) ** 2).sum(axis=1).argmin())]
    evaluator, root = Evaluator(problem.roots, sites, 1), problem.roots["anisotropy"]
    chosen, total, ones = fit._values(fit._count(draws, draws)), 0.0, np.ones(len(sites))
    for draw in chosen:
        fields = Fields(ones, ones, ones, evaluator.field(root, draw))
        here, nu = (sites.coords[row], fields.take(row)), problem.smoothness(draw)
        total += covariance(*here, nu, other_coords=sites.coords, other_fields=fields)[0]
    out = np.full(len(complete), np.nan)
    out[complete] = total / len(chosen)
    ax = canvas.draw(ax, coords, out, "correlation", {"vmin": 0, "vmax": 1} | style)
    marked = canvas.shown(coords)[complete].iloc[row[0]].tolist()
    ax.plot(*[*marked, 1.0][:2], "+", color=canvas.COLORS[5])
    return ax
