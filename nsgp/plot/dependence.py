"""How far, and in which direction, dependence reaches."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, whole_number
from nsgp.data.columns import get_column
from nsgp.data.sites import Sites, take
from nsgp.data.space import EARTH_RADIUS_KM
from nsgp.fields import Fields
from nsgp.fit import Fit, draws_of
from nsgp.plot import canvas, captions, maps, observed, times
from nsgp.plot import style as styles
from nsgp.plot.arrangement import Arrangement, Pattern
from nsgp.plot.panels import Layer, Panels
from nsgp.plot.places import Places, covered
from nsgp.plot.site import read_site
from nsgp.plot.slices import Source, slices
from nsgp.posterior.covariance import BoundGP
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem, problem_of
from nsgp.posterior.tree import Evaluator
from nsgp.predictive.coordinates import sites_for
from nsgp.spatial.kernel import covariance
from nsgp.spatial.neighbors import maxmin

_NO_SITE = (
    "the table has no site with all the anisotropy's covariates. Fill in their missing values, or "
    "leave out the table to use the training sites"
)
_UNITS = ((1, "day"), (24, "hour"), (1440, "minute"), (86_400, "second"))  # so many to a day


def _round_down(value: float) -> float:
    power = 10 ** math.floor(math.log10(value))
    return power * max(step for step in (1, 2, 3, 5) if step * power <= value * (1 + 1e-9))


def _among(complete: Array, rows: Array) -> Array:
    """Where the complete ones of these rows are among all that are complete."""
    if not len(found := (np.cumsum(complete) - 1)[rows[complete[rows]]]):
        raise ValueError(_NO_SITE)
    return found


def _process(problem: Problem, name: str | None) -> BoundGP:
    """The one that is named, or else the first. It must run over all the coordinates."""
    every = [
        gp for gp in problem.covariance.processes if gp.axes.coordinates and not gp.axes.partial
    ]
    found = every[:1] if name is None else [problem.covariance.named(name)]
    if not found or found[0] not in every:
        which = "no process runs" if name is None else f"the process {name!r} does not run"
        raise ValueError(f"{which} over all the coordinates, so its dependence cannot be mapped")
    return found[0]


def _spatial(gp: BoundGP, evaluator: Evaluator, draw: Any) -> Array:
    return gp.in_space(evaluator.real(draw))


def _titled(title: str, gp: BoundGP) -> str:
    return title if gp.name is None else f"{title} ({gp.name})"


def _shapes(
    problem: Problem, gp: BoundGP, chosen: list[Any], sites: Sites, places: Places, count: int
) -> tuple[Array, Array]:
    """Evenly spread centres, and the Cholesky factors of S there in the map's units."""
    cells = places.cells()
    first = np.sort(np.unique(cells, return_index=True)[1])
    rows = first[maxmin(sites.scaled[first])[: whole_number(count, "count")]]
    sharing = np.flatnonzero(np.isin(cells, cells[rows]))
    evaluator, centres = Evaluator(problem.roots, take(sites, sharing), 1), places.points[rows]
    matrices = np.asarray(sum(_spatial(gp, evaluator, draw) for draw in chosen)) / len(chosen)
    matrices = problem.data.space.horizontal(evaluator.sites.coords, matrices)
    axes = [problem.data.space.columns.index(name) for name in places.names]
    if covered(cells[sharing], matrices[:, axes][:, :, axes]).any():
        places.tell("Only the first of each site's different ellipses is drawn", sharing)
    matrices = matrices[np.searchsorted(sharing, rows)]
    roots = np.linalg.cholesky(matrices[:, axes][:, :, axes])
    if problem.data.space.geometry == "sphere":
        roots /= math.radians(EARTH_RADIUS_KM)
        roots[:, 0] /= np.maximum(np.cos(np.radians(centres[:, 1:])), 0.1)
    return centres, roots


def _uncrowded(places: Places, shapes: list[tuple[Array, Array]]) -> float:
    """One scale for all panels, at which few ellipses overlap."""
    extents, roots = np.ptp(places.points, axis=0), np.concatenate([x for _, x in shapes])
    shares = np.linalg.norm(roots, axis=2) / np.where(extents > 0, extents, np.inf)
    crowding = np.quantile(shares.max(axis=1), 0.8) * math.sqrt(len(roots) / len(shapes))
    return _round_down(0.6 / crowding) if crowding else 1.0


def _outline(ax: Any, centres: Array, roots: Array, name: str, style: Any) -> None:
    from matplotlib.collections import LineCollection

    turn = np.linspace(0, 2 * math.pi, 61)
    outlines = centres[:, None] + (roots @ [np.cos(turn), np.sin(turn)]).swapaxes(1, 2)
    look = styles.spelt_out(style)
    dots = {key: look.pop(key) for key in list(look) if key.startswith("marker")}
    look = styles.for_patch(look, color=canvas.COLORS[5], linewidth=1.1, label=name)
    look["color"] = look.pop("edgecolor", look["color"])
    lines = LineCollection(list(outlines), **look)
    ax.add_collection(lines)
    colour = lines.get_edgecolor()[0] if len(lines.get_edgecolor()) else canvas.COLORS[5]
    ax.plot(
        *centres.T, **({"color": colour, "linestyle": "", "marker": ".", "markersize": 2} | dots)
    )
    ax.autoscale_view()


def ellipses(
    fit: Fit,
    table: Any = None,
    *,
    time: Any = None,
    count: int = 50,
    scale: float | None = None,
    draws: int = 100,
    observations: bool = False,
    title: str | None = None,
    ax: Any = None,
    process: str | None = None,
    **style: Any,
) -> Any:
    """Draw `h' S^-1 h = scale^2` for the posterior mean of S. In one dimension, plot the range.

    S is the anisotropy, so an ellipse's semi-axes are `scale` times the local ranges, in the map's
    own units. The legend gives the scale.

    Args:
        fit: A fit.
        table: Candidate sites. By default, the training sites.
        time: When to evaluate them. Several times get a panel each, at one scale.
        count: How many of them to use, evenly spread.
        scale: Each semi-axis is this many ranges. By default, so that few ellipses overlap.
        draws: How many posterior draws to use.
        observations: Whether to mark the training sites, at the map's time.
        title: In place of the default, or of the title of a map beneath; "" for none.
        ax: Axes, which may hold a map already; or one for each time.
        process: The name of a `GP`; by default the first that runs over the coordinates.
        **style: For the outlines, such as `color`.
    """
    held, problem = draws_of(fit), problem_of(fit)
    gp = _process(problem, process)
    as_curve = {"time": time, "draws": draws, "observations": observations, "title": title}
    if len(problem.data.space.columns) == 1:
        return maps.field(fit, f"{gp.prefix}range", table, ax=ax, **as_curve, **style)
    quantity = functools.partial(_spatial, gp)
    sites, complete, panels = slices(held, table, gp.spatial, quantity, time, ax, along=False)
    if not panels.are_maps:
        return maps.field(fit, f"{gp.prefix}range", table, ax=ax, **as_curve, **style)
    chosen, places = held.choose(held.count(draws, draws)), panels.places.take(complete)
    parts = [_among(complete, rows) for rows in panels.rows]
    shapes = [_shapes(problem, gp, chosen, take(sites, x), places.take(x), count) for x in parts]
    scale = _uncrowded(places, shapes) if scale is None else scale
    axes, size = panels.axes(ax), f"semi-axes of {scale:g} range{'s' * (scale != 1)}"
    for panel, (centres, roots) in zip(axes, shapes, strict=True):
        _outline(panel, centres, scale * roots, size, style)
    ax = panels.finish(ax, axes, title, _titled("Local ranges and directions", gp))
    if observed.wanted(observations):
        observed.draw(ax, problem, panels)
    captions.legend(axes)
    return ax


def _lag(source: Source, time: Any, origin: pd.Index) -> str:
    lag = (times.days(pd.Index([time])) - times.days(origin))[0]
    if source.trained.kind == "f":
        return f" (lag {lag:.4g})"
    size, unit = next((x for x in _UNITS if abs(lag) * x[0] > 0.9999 or not lag), _UNITS[-1])
    return f" (lag {(count := f'{lag * size:.4g}')} {unit}{'s' * (count.lstrip('-') != '1')})"


def _in_time(
    held: Draws, gp: BoundGP, table: Any, origin: Any, time: Any, ax: Any
) -> tuple[pd.DataFrame, Arrangement, list[Array]]:
    """The table, its panels, and for each panel the rows among which the site is found."""
    source = Source(held, table, held.problem.covariates_of(gp.range_slots))
    along = time is None and source.pattern() is Pattern.ALONG
    if origin is None and not along:
        sliced, arranged = source.arrange(
            time, ax, (), functools.partial(Evaluator.anisotropy, gp=gp)
        )
        return sliced, arranged, arranged.rows
    middle = times.evenly(source.timeline.distinct, 1)
    when = middle if origin is None else source.trained.read([origin])
    if time is None and not along and (table is None or not source.dated):
        time = when[0]
    sliced, arranged = source.arrange(time, ax, (Pattern.ALONG, Pattern.SCATTERED))
    for i, rows in enumerate(arranged.rows):
        if len(shown := get_column(sliced, source.trained.name).iloc[rows].unique()) == 1:
            arranged.titles[i] += _lag(source, shown[0], when)
    both = source.joined(sliced, when)
    return both, arranged, [np.arange(len(sliced), len(both))] * len(arranged.rows)


def correlation(
    fit: Fit,
    site: Any,
    table: Any = None,
    *,
    time: Any = None,
    draws: int = 50,
    observations: bool = False,
    title: str | None = None,
    ax: Any = None,
    process: str | None = None,
    **style: Any,
) -> Any:
    """Map the posterior mean correlation of the process with its value at one site.

    That is `C(s, site) / (sd(s) sd(site))`, from 0 to 1, with C as in `nsgp.covariance`. The nugget
    is left out, so observations are less correlated than this.

    Args:
        fit: A fit.
        site: Coordinates, in order or by name; dates for dates. The table's nearest row is
            used, since covariates are known there. If the model has time, that may follow them.
            Without it the site is at each map's own time, or halfway along an axis of time.
        table: Where to evaluate it. By default, the training sites.
        time: When to evaluate it; by default the table's times, or else the site's. Several get a
            panel each, titled with its lag from the site's time.
        draws: How many posterior draws to use.
        observations: Whether to mark the training sites, at the map's time.
        title: In place of the default; "" for none.
        ax: Axes, or one for each time.
        process: The name of a `GP`; by default the first that runs over the coordinates. Its `by`,
            its `within` and its covariates are held as at the site.
        **style: For matplotlib.
    """
    held, problem = draws_of(fit), problem_of(fit)
    gp = _process(problem, process)
    if problem.data.space.time is None:
        times.refuse(time)
        sites, complete, coords = sites_for(problem, table, gp.range_slots)
        arranged = Arrangement.whole(coords, len(coords))
        point, candidates = read_site(site, coords, problem.data)[0], arranged.rows
    else:
        point, origin = read_site(site, problem.data.table, problem.data)
        table, arranged, candidates = _in_time(held, gp, table, origin, time, ax)
        sites, complete, coords = sites_for(problem, table, gp.range_slots)
    distances = ((sites.scaled - sites.locate(point[None])) ** 2).sum(axis=1)
    nearest = [x[[distances[x].argmin()]] for x in (_among(complete, x) for x in candidates)]
    parts = [_among(complete, rows) for rows in arranged.rows]
    points = gp.axes.places(sites)
    evaluator, chosen = Evaluator(problem.roots, sites, 1), held.choose(held.count(draws, draws))
    total, ones, metric = np.zeros(len(sites)), np.ones(len(sites)), problem.metric.points(sites)
    for draw in chosen:
        fields, nu = Fields(ones, ones, ones, evaluator.anisotropy(draw, gp)), gp.smoothness(draw)
        for row, part in zip(nearest, parts, strict=True):
            own, others = fields.take(row), fields.take(part)
            found = covariance(points[row], own, nu, other_coords=points[part], other_fields=others)
            total[part] += found[0] * problem.own.taper(draw, metric[row], metric[part])[0]
    out = np.full(len(complete), np.nan)
    out[complete] = total / len(chosen)
    layer = Layer(
        out, "correlation", _titled("Correlation with one site", gp), style, {"vmin": 0, "vmax": 1}
    )
    panels = Panels(coords, arranged, ax)
    ax = panels.draw(ax, layer, title)
    if observed.wanted(observations):
        observed.draw(ax, problem, panels)
    look = {"color": canvas.COLORS[5], "markeredgecolor": "white", "markersize": 9, "zorder": 4}
    for panel, row in zip(np.ravel(ax), nearest, strict=True):
        at = panels.places.points[complete][row[0]]
        panel.plot(at[0], at[1] if panels.are_maps else 1.0, "P", label="the site", **look)
    captions.legend(ax)
    return ax
