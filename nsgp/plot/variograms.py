"""Empirical variograms against fitted ones, by region and direction."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, probability, whole_number
from nsgp.fit import Fit, draws_of
from nsgp.plot import canvas, captions, labels
from nsgp.plot.places import Places
from nsgp.plot.regions import ABREAST, places_of, read_directions, read_regions
from nsgp.plot.style import for_line
from nsgp.posterior.problem import Problem, problem_of
from nsgp.posterior.tree import some_rows
from nsgp.processes.constant import Constant
from nsgp.summary import variogram as semivariance
from nsgp.summary.variogram import ALL, Pairs

_MARKERS = "os^Dv<"
_DASHES = ("-", "--", "-.")  # an isotropic fit's lines lie on one another
_POOLED: dict[str, Any] = {"color": "0.45", "linestyle": ":", "linewidth": 1.6}
_PANEL, _MARGINS = (3.7, 2.9), (0.5, 1.1)  # in inches
_KEY_SIZE, _KEY_SITES = 0.3, 3000  # a key map's share of its panel, and its dots
_BINS, _FEW_BINS, _FEW_ROWS = 12, 8, 200  # a region with fewer rows has fewer bins
_FULL_MARKER = 200  # pairs, from which a point has its full size


def _others(fit: Fit, against: Any) -> dict[str, Fit]:
    """The fits to draw, by name."""
    if against is None:
        return {"": fit}
    named = dict(against) if isinstance(against, Mapping) else {"other fit": against}
    for other in named.values():
        if not isinstance(other, Fit):
            raise TypeError(
                "against must be a Fit, or a dict of names and fits, such as "
                f"{{'stationary': model.approximate()}}, not a {type(other).__name__}"
            )
        one, two = (problem_of(each) for each in (fit, other))
        same_sites = np.array_equal(one.data.sites.coords, two.data.sites.coords)
        if not (same_sites and np.array_equal(one.y, two.y)):
            raise ValueError(
                "against must be a fit to the same rows, in the same order, with the same response "
                "and coordinates. Plot a fit to other data with a call of its own"
            )
    return {"this fit": fit} | {str(name): other for name, other in named.items()}


def _axes(ax: Any, regions: int, fits: int) -> Array:
    """Shape (fit, region)."""
    if ax is not None:
        if np.size(ax) != regions * fits:
            raise ValueError(
                f"ax must hold {regions * fits} Axes, one for each region and fit, not "
                f"{np.size(ax)}. regions= chooses the panels"
            )
        return np.reshape(ax, (fits, regions))
    columns = regions if regions <= ABREAST + (fits > 1) else math.ceil(math.sqrt(regions))
    axes = canvas.new_grid(regions, columns, _PANEL, _MARGINS, blocks=fits)
    axes[0].figure.set_size_inches(np.maximum(axes[0].figure.get_size_inches(), canvas.SIZE))
    return axes.reshape(fits, regions)


def _table(fit: Fit, pairs: Pairs, draws: int, level: float) -> pd.DataFrame:
    held = draws_of(fit)
    empirical, fitted = semivariance.semivariances(held, pairs, held.count(draws, draws))
    # Medians, since a few draws with a vast sill would pull a mean out of its own band.
    low, line, high = np.quantile(fitted, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    return pairs.cells.assign(empirical=np.median(empirical, 0), fitted=line, low=low, high=high)


def _look(way: int, style: Any) -> dict[str, Any]:
    own = {"color": canvas.COLORS[way], "linestyle": _DASHES[way % 3], "marker": _MARKERS[way]}
    return for_line(style, linewidth=1.6, markersize=5.5, **own)


def _curves(ax: Any, cells: pd.DataFrame, ways: list[str], style: Any) -> None:
    for way, own in cells.groupby("direction"):
        look = _look(way, style)
        marker, size = look.pop("marker"), look.pop("markersize")
        colour = ax.plot(own.lag, own.fitted, **look | {"label": f"fitted, {ways[way]}"})[0].get_c()
        ax.fill_between(own.lag, own.low, own.high, color=colour, alpha=0.16, linewidth=0)
        ax.scatter(
            own.lag,
            own.empirical,
            size**2 * np.clip(own.pairs / _FULL_MARKER, 0, 1) ** 0.5,
            marker=marker,
            facecolor=look.get("markerfacecolor", colour),
            edgecolor=look.get("markeredgecolor", colour),
            linewidth=0.6,
            zorder=3,
            label=f"empirical, {ways[way]}",
        )


def _key_map(ax: Any, places: Places, inside: Array, cells: pd.DataFrame) -> None:
    """A small map of the region, in the corner that the curves leave most free."""
    heights = cells[["empirical", "fitted", "low", "high"]].to_numpy() / ax.get_ylim()[1]
    marks = np.column_stack([np.repeat(cells.lag / ax.get_xlim()[1], 4), heights.ravel()])
    weights = np.outer(np.where(cells.region == ALL, 1, 4), [5, 2, 1, 1]).ravel()  # points first
    x, y = min(
        [(1, 0), (0, 1), (1, 1)],
        key=lambda corner: weights @ (np.abs(marks - corner).max(axis=1) < _KEY_SIZE + 0.04),
    )
    left, bottom = 0.02 + np.array([x, y]) * (0.96 - _KEY_SIZE)
    key, rows = ax.inset_axes((left, bottom, *[_KEY_SIZE] * 2)), some_rows(inside, _KEY_SITES)
    points = np.column_stack([places.points[rows], np.zeros(len(rows))])[:, :2]
    size = float(np.clip(500 / len(np.unique(points, axis=0)), 0.8, 5))
    for chosen, colour in ((~inside[rows], "0.8"), (inside[rows], "0.1")):
        key.scatter(*points[chosen].T, size, colour, linewidth=0, rasterized=True)
    canvas.set_aspect(key, places)
    key.set_anchor((x, y))
    key.set_axis_off()


def _legend(ax: Any, axes: Array, ways: list[str], level: float, pooled: bool, style: Any) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    keys: dict[str, Any] = {}
    for i, name in enumerate(ways if len(ways) > 1 else ()):
        keys[name] = Line2D([], [], **_look(i, style))
    ink = "0.15" if keys else _look(0, style)["color"]
    keys["empirical"] = Line2D([], [], color=ink, marker="o", linestyle="")
    band = Patch(color=ink, alpha=0.16, linewidth=0)
    keys[f"fitted, with {100 * level:g}% band"] = (band, Line2D([], [], color=ink))
    if pooled:
        keys["empirical, all sites"] = Line2D([], [], **_POOLED)
    entries = list(keys.values()), list(keys)
    if ax is None:
        columns = len(keys) if len(keys) <= 5 else math.ceil(len(keys) / 2)
        where = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        legend = axes[0, 0].figure.legend(
            *entries, fontsize="small", columnspacing=1.2, handlelength=2.6, **where
        )
    else:
        # Matplotlib's best place takes no account of the key map.
        keyed = [key.get_anchor() for key in axes[0, 0].child_axes]
        corner = "lower right" if (0, 1) in keyed else "upper left" if keyed else "best"
        legend = axes[0, 0].legend(*entries, fontsize="x-small", loc=corner)
    captions.literal(legend.get_texts())


def _lag_label(problem: Problem, window: float) -> str:
    name = labels.with_unit("distance", labels.distance_unit(problem.data))
    if problem.data.space.axis_scale is not None:
        scaled = problem.spec.axis_scale is not None
        name = f"distance, in each axis's {'scale' if scaled else 'extent'}"
    if problem.data.space.time is None:
        return name
    if not window:
        return f"{name}, at one time"
    if problem.data.space.time in problem.data.schema.times:
        return f"{name}, within {window:g} days"
    return f"{name}, {problem.data.space.time} within {window:g}"


def _height_label(problem: Problem, units: str | None) -> str:
    if not labels.z_is_response(problem):
        return f"semivariance, {'transformed' if problem.observation.warp else 'latent'} scale"
    if units and not units.lstrip("°").isalpha():
        return f"semivariance, in ({units})²"
    return labels.with_unit("semivariance", units and f"{units}²")


def _frame(axes: Array, tables: list[pd.DataFrame], scales: list[Any], max_lag: float) -> None:
    """Fits on one scale get one height. A band that is far above the data is cut off."""
    tops = [
        max(1.08 * (top := x[["empirical", "fitted"]].max(axis=None)), min(x.high.max(), 1.3 * top))
        for x in tables
    ]
    for row, scale in zip(axes, scales, strict=True):
        top = max(x for x, other in zip(tops, scales, strict=True) if other == scale)
        for panel in row:
            panel.set(xlim=(-0.015 * max_lag, max_lag), ylim=(0, top or 1))
            canvas.number_ticks(panel.xaxis, max_lag, 5)
            canvas.number_ticks(panel.yaxis, top, 5)


def variogram(
    fit: Fit,
    *,
    regions: Any = None,
    directions: Any = None,
    against: Fit | Mapping[str, Fit] | None = None,
    max_lag: float | None = None,
    bins: int | None = None,
    level: float = 0.9,
    draws: int = 40,
    units: str | None = None,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot the empirical variogram (points) against the fitted one (lines), region by region.

    With `r = z - mean`, C the covariance and tau the nugget, each is an average over the same pairs
    of training rows in one region, direction and bin of distance:

        empirical = (r_i - r_j)^2 / 2
        fitted = (C_ii + tau_i^2 + C_jj + tau_j^2) / 2 - C_ij

    Both are medians over posterior draws, each with its own mean, so that fitting the mean biases
    neither. The grey curve is the empirical one of all sites: regions that depart from it call
    for a nonstationary model. A small map marks each region's sites. The band is the uncertainty of
    the line; points scatter more, and together, most of all at long lags.

    z is the response after any transform, without outliers. With a family it is the latent value,
    drawn given the data; binary data and sparse counts say too little of it, and are refused. With
    time, pairs are at one time or, if few rows share one, within a window that the axis names.
    A point needs 10 pairs (fewer under 40 rows) and is drawn smaller below 200. Of many, a seeded
    sample of about 2,500 is used.

    Args:
        fit: A fit.
        regions: A number of compact regions with equally many sites; by default 1, or 2 from 100
            rows, or 4 from 200. Or a column that the model uses, or a label for each row, (row,).
            Numbers with many values are cut at their quartiles.
        directions: A count, or angles in degrees anticlockwise from east or the first axis. Each
            pair goes to the nearest. By default two: the axes, or the diagonals if the fitted
            anisotropy is nearer to those. With three coordinates, one along each.
        against: Another fit to the same rows, or a dict of names and fits. Each gets its own row
            of panels, for the same pairs.
        max_lag: The longest distance, in the coordinates' units; on the sphere, a chord in km. By
            default a third of a region's diagonal, or less if the correlation is gone by then.
        bins: How many bins of distance, narrower at short lags. By default 12, or 8 for few rows.
        level: The probability in the posterior band.
        draws: How many posterior draws to use.
        units: The response's, such as "mg/kg". They are shown, squared, if z is in them.
        title: In place of the default; "" for none.
        ax: An Axes for each region and fit. Their number is then the default of `regions`.
        **style: For the lines and their points, such as `lw` or `ms`.

    Returns:
        The Axes, or an array of them: (region,), or (fit, region) with `against`.
    """
    ranges, fits = semivariance.Ranges(draws_of(fit)), _others(fit, against)
    problem, level, units = problem_of(fit), probability(level, "level"), labels.check_units(units)
    problems = [problem_of(each) for each in fits.values()]
    usable = np.all([semivariance.usable_rows(each) for each in problems], axis=0)
    if regions is None and ax is not None:
        regions = max(1, np.size(ax) // len(fits))
    everywhere, names = read_regions(problem.data, regions)
    vectors, ways = read_directions(problem.data, directions, ranges.diagonal)
    if max_lag is None:
        max_lag = semivariance.default_lag(problem.data, everywhere, ranges.reach)
    elif not (isinstance(max_lag, numbers.Real) and 0 < max_lag < math.inf):
        raise ValueError(f"max_lag must be a positive distance, not {max_lag!r}")
    few = usable.sum() < _FEW_ROWS * len(names)
    bins = (_FEW_BINS if few else _BINS) if bins is None else whole_number(bins, "bins")
    codes = np.where(usable, everywhere, -1)
    pairs = semivariance.choose_pairs(problem, codes, vectors, max_lag, bins, ranges.in_time)
    tables = [_table(each, pairs, draws, level) for each in fits.values()]

    axes, places, pooled = _axes(ax, len(names), len(fits)), places_of(problem.data), len(names) > 1
    tables = [x if pooled else x[x.region != ALL] for x in tables]
    _frame(axes, tables, [(labels.z_name(x), repr(x.spec.transform)) for x in problems], max_lag)
    for row, table, whose, own in zip(axes, tables, fits, problems, strict=True):
        overall = table[table.region == ALL]
        for i, (panel, name) in enumerate(zip(row, names, strict=True)):
            _curves(panel, cells := table[table.region == i], ways, style)
            if pooled:
                panel.plot(overall.lag, overall.empirical, label="all sites", zorder=1, **_POOLED)
                _key_map(panel, places, everywhere == i, pd.concat([cells, overall]))
            if cells.empty:
                panel.text(0.5, 0.5, "too few pairs", ha="center", transform=panel.transAxes)
            captions.label(panel, xlabel=_lag_label(problem, pairs.window))
            captions.label(panel, ylabel=_height_label(own, units))
            parts = [name] * pooled + [whose] * bool(whose)
            if parts:
                captions.label(panel, title=": ".join(parts) if pooled else labels.sentence(whose))
    level_mean = isinstance(problem.processes["mean"], Constant)
    heading = f"Variogram of {labels.z_name(problem)}" + ", less its mean" * (not level_mean)
    captions.entitle(axes.ravel(), title, heading, ax is None, pooled or len(fits) > 1)
    if ax is None:
        for row in axes:
            captions.label_outer(row)
    _legend(ax, axes, ways, level, pooled, style)
    if ax is not None:
        return np.asarray(ax) if np.ndim(ax) else ax
    return axes if len(fits) > 1 else axes[0] if pooled else axes[0, 0]
