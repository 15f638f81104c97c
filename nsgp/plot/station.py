"""One place through time."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, probability
from nsgp.data.columns import column_names, get_column, read_numbers
from nsgp.data.sites import points_of
from nsgp.fit import Fit, draws_of
from nsgp.plot import canvas, captions, labels, observed, times
from nsgp.plot.places import Places, as_numbers
from nsgp.plot.site import read_site
from nsgp.plot.slices import Source
from nsgp.plot.style import for_line
from nsgp.posterior.problem import Problem, problem_of
from nsgp.posterior.training_data import TrainingData
from nsgp.predictive.coordinates import rows_for
from nsgp.predictive.prediction import quantity_of
from nsgp.spatial.stations import rounding_of

_MOST_TIMES = 2000  # of other places: drifting floats have as many times as rows


def _rows_at(data: TrainingData, points: Array, point: Array) -> Array:
    """Those of `points` at the nearest of their places, if that is `point` but for rounding."""
    space = data.space
    offsets = space.scale(space.embed(points)) - data.sites.locate(point[None])
    distances = np.nan_to_num(np.linalg.norm(offsets, axis=1), nan=np.inf)
    return np.flatnonzero(distances <= distances.min(initial=rounding_of(data.sites.scaled)))


def _needed(problem: Problem, target: str) -> set[Any]:
    rows = problem.observation
    needed = problem.covariates_of(
        x for x in problem.covariates if x != "nugget" or rows.needs_nugget(target)
    )
    needed |= {rows.column_names[key] for key, must in rows.wanted_columns(target).items() if must}
    return needed - {*problem.data.space.names}


def _table_at(data: TrainingData, point: Array, own: Array, table: Any, needed: set[Any]) -> Any:
    """The rows that say what is known at the place."""
    names = data.space.columns
    if table is None and len(own):
        return data.table.iloc[own][[*data.space.names, *needed]]
    frame = pd.DataFrame(index=[0]) if table is None else rows_for(data, table)
    if absent := sorted(map(repr, needed - column_names(frame))):
        whose = "the site is not a training station" if table is None else "the table lacks that"
        raise ValueError(
            f"the series needs {' and '.join(absent)}, but {whose}. Pass a table with the site's "
            f"values: one row for all times, or a row for each {data.space.time!r}"
        )
    if set(names) <= column_names(frame):
        points = np.column_stack([read_numbers(get_column(frame, name)) for name in names])
        if not len(rows := _rows_at(data, points, point)):
            raise ValueError(
                f"the table has no row at the site. Leave {list(names)} out of it to use all its "
                "rows there"
            )
        return frame.iloc[rows]
    frame = frame.copy()
    for name, value in zip(names, point, strict=True):
        frame[name] = value
    return frame


def _rows(source: Source, time: Any, given: bool) -> pd.DataFrame:
    """The table to predict: one row for each time."""
    name = source.trained.name
    if not source.dated and len(source.frame) > 1:
        raise ValueError(f"the table has {len(source.frame):,} rows, so it needs a column {name!r}")
    if time is not None:
        table, rows = source.at(source.trained.read(time).unique())
    elif source.changing or (given and source.dated):
        table, rows = source.at(source.timeline.distinct)
    else:
        others = times.evenly(source.trained.distinct, _MOST_TIMES)
        table, rows = source.at(others.union(source.timeline.distinct) if source.dated else others)
    return table.iloc[[each[0] for each in rows]].reset_index(drop=True)


def _draw_observed(ax: Any, problem: Problem, y: Array, own: Array, x: Array) -> None:
    when = as_numbers(problem.data.table[problem.data.space.time])[0]
    # A forecast alone is seen against the whole record.
    within = own[(when[own] >= x[0]) & (when[own] <= x[-1])]
    own, side = within if len(within) else own, observed.sides_of(problem)
    for sign, (marker, name) in observed.MARKERS.items():
        if len(rows := own[side[own] == sign]):
            look = {"color": "0.15", "markersize": 4 if sign else 2.5, "label": name}
            ax.plot(when[rows], y[rows], marker, **look)


def series(
    fit: Fit,
    site: Any,
    table: Any = None,
    *,
    time: Any = None,
    level: float = 0.95,
    target: str = "response",
    draws: int | None = None,
    units: str | None = None,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot the predictive mean at one place through time, with a band between its quantiles.

    A training station's observations are drawn too, unless the target is on another scale. A
    dotted line marks the last training time, if the series passes it.

    Args:
        fit: A fit of a model with time.
        site: Coordinates, in order or by name.
        table: The covariates, trials or exposure at the site: one row for all times, or a row for
            each time. If it has coordinates, its rows at the site are used. By default, the
            station's training rows.
        time: The times, which may lie beyond the data. By default the table's, or else the
            training times.
        level: The probability in the central band.
        target: As for `Fit.predict`.
        draws: As for `Fit.predict`.
        units: The response's, which are shown if the target is in them.
        title: In place of the site's coordinates; "" for none.
        ax: Axes.
        **style: For the mean's line, whose colour the band takes.
    """
    problem, level = problem_of(fit), probability(level, "level")
    data = problem.data
    if (name := data.space.time) is None:
        raise ValueError(
            "a series needs a model with time, as in nsgp.Model(..., time='date'). With a date "
            "among the coords, give nsgp.plot.mean a prediction at one place"
        )
    point, points = read_site(site, data.table, data)[0], points_of(data.sites)
    if len(own := _rows_at(data, points, point)):
        point = points[own[0]]
    needed = _needed(problem, target)
    frame = _table_at(data, point, own, table, needed)
    if target == "mean":
        needed |= {problem.observation.size_column} & column_names(frame)
    rows = _rows(Source(draws_of(fit), frame, needed), time, table is not None)
    prediction = fit.predict(rows, target=target, draws=draws, seed=0)
    places = Places(prediction.coords[[name]])
    order = np.argsort(places.points[:, 0])
    x, band = places.points[order, 0], prediction.interval(level)
    ax = canvas.new_axes(ax, size=(8, 4))
    look = for_line(style, color=canvas.COLORS[0], label="mean", marker="_" * (len(x) == 1))
    colour = ax.plot(x, prediction.mean[order], **look)[0].get_color()
    shade = {"color": colour, "alpha": 0.25, "label": f"{100 * level:g}% interval"}
    ax.fill_between(x, *band[:, order], linewidth=6 * (len(x) == 1), **shade)
    if (y := observed.on_scale(prediction)) is not None:
        _draw_observed(ax, problem, y, own, x)
    if x[-1] > (last := as_numbers(data.table[name])[0].max()):
        ax.axvline(last, color="0.5", linestyle=":", linewidth=1, label="last training time")
    canvas.frame(ax, places)
    where = ", ".join(f"{c} = {v:.7g}" for c, v in zip(data.space.columns, point, strict=True))
    quantity = labels.with_unit(quantity_of(prediction), labels.unit_of(prediction, units))
    captions.label(ax, ylabel=quantity)
    captions.entitle(np.ravel(ax), title, f"At {where}", False)
    captions.legend(ax)
    return ax
