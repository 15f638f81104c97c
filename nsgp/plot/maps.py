"""Maps of predictions and of parameter fields."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.arguments import Array, float_array, suggest
from nsgp.data.columns import align, as_frame, read_times
from nsgp.errors import DataWarning, warn
from nsgp.fields import TIME_RANGE
from nsgp.fit import Fit, draws_of
from nsgp.plot import arrangement, canvas, panels
from nsgp.plot.arrangement import Arrangement, Pattern
from nsgp.plot.places import as_numbers
from nsgp.plot.slices import Quantity, slices
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.results import mixture
from nsgp.results.coordinates import sites_for
from nsgp.results.prediction import Prediction, quantity_of

_OF_ANISOTROPY = {
    "range": "range",
    "major_range": "longest range",
    "minor_range": "shortest range",
    "ratio": "longest / shortest range",
    "angle": "direction of the longest range (degrees)",
}


def _of_rows(
    coords: pd.DataFrame, values: Array, name: str, time: Any, ax: Any, style: Any, **options: Any
) -> Any:
    if arrangement.default_pattern(coords, time) is Pattern.UNSHARED:
        warn(
            f"The places share few times in {arrangement.time_of(coords)!r}, so this map shows the "
            "average at each. For one time, predict at all the places then.",
            DataWarning,
        )
        coords, values, arranged = arrangement.by_place(coords, values)
        name, options = f"{name}, averaged over time".lstrip(", "), options | {"sd": None}
    else:
        arranged = arrangement.of_rows(coords, time, ax)
    places = panels.places_for(coords, arranged, ax)
    return panels.draw(ax, places, arranged, values, name, style, **options)


def values(
    coords: Any,
    values: ArrayLike,
    label: str = "",
    *,
    time: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map any `values`, (site,), at a table of coordinates. A grid is drawn as cells.

    The values may be dates, and a Series is matched to the table by its index. `style`, here and
    in the other plots, goes to matplotlib: `cmap`, `vmin`, `lw` and so on. `time` selects rows, if
    `coords.attrs["time"]` names a column, as it does in a prediction's `coords`.
    """
    frame, zone = as_frame(coords), None
    if np.ma.is_masked(values):
        values = pd.Series(values, frame.index)
    if isinstance(values, pd.Series):
        values, zone = as_numbers(align(values, frame.index, "values"))
    elif np.ndim(values) == 1 and read_times(column := pd.Series(values)) is not None:
        values, zone = as_numbers(column)
    numbers = float_array(values, "values", (len(frame),))
    return _of_rows(frame, numbers, label, time, ax, style, zone=zone)


def mean(prediction: Prediction, *, time: Any = None, ax: Any = None, **style: Any) -> Any:
    """Map the predictive mean. `time` selects the rows at one time, or at each of a list."""
    name = f"mean of {quantity_of(prediction)}"
    return _of_rows(prediction.coords, prediction.mean, name, time, ax, style, sd=prediction.sd)


def sd(prediction: Prediction, *, time: Any = None, ax: Any = None, **style: Any) -> Any:
    """Map the predictive standard deviation. `time` is as for `mean`."""
    name = f"SD of {quantity_of(prediction)}"
    return _of_rows(prediction.coords, prediction.sd, name, time, ax, style, cmap="cividis")


def _describe(matrices: Array, name: str) -> Array:
    d = matrices.shape[1]
    if d == 2:
        xx, xy, yy = matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1]
        if name == "angle":
            return np.exp(1j * np.arctan2(2 * xy, xx - yy))  # doubled, as an axis has no sign
        largest = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
        ranges = np.sqrt([(xx * yy - xy**2) / largest, largest])
    elif name == "angle":
        raise ValueError(f"the angle needs two coordinates, not {d}")
    else:
        ranges = np.sqrt(np.linalg.eigvalsh(matrices)).T
    if name == "range":
        return ranges.prod(axis=0) ** (1 / d)
    return ranges[-1] / ranges[0] if name == "ratio" else ranges[-(name == "major_range")]


def _evaluate(problem: Problem, name: str, evaluator: Evaluator, draw: Any) -> Array:
    if name in _OF_ANISOTROPY:
        matrices = evaluator.field(problem.roots["anisotropy"], draw)
        return _describe(problem.space.horizontal(evaluator.sites.coords, matrices), name)
    real = evaluator.field(next(node for node in problem.nodes() if node.name == name), draw)
    return np.exp(real) if name in ("sd", "nugget", TIME_RANGE) else real


def _find(problem: Problem, name: str) -> tuple[str, Quantity]:
    """The slot of a named field, and how to evaluate it."""
    known = [*_OF_ANISOTROPY, *(node.name for node in problem.nodes() if not node.process.matrix)]
    if name not in known:
        raise ValueError(f"there is no field {name!r} to map. {suggest(name, known)}")
    slot = "anisotropy" if name in _OF_ANISOTROPY else name.partition(".")[0]
    return slot, functools.partial(_evaluate, problem, name)


def _title(problem: Problem, name: str) -> str:
    if name != TIME_RANGE:
        return _OF_ANISOTROPY.get(name, name)
    time = problem.space.time
    return f"range in time ({'days' if time in problem.schema.times else f'units of {time}'})"


def _summary(held: Draws, name: str, table: Any, draws: int) -> tuple[pd.DataFrame, Array, Array]:
    """The coordinates, and a field's posterior mean and SD there."""
    slot, quantity = _find(held.problem, name)
    sites, complete, coords = sites_for(held.problem, table, (slot,))
    count, out = held.count(draws, draws), np.full((2, len(complete)), np.nan)
    evaluator = Evaluator(held.problem.roots, sites, 1)
    series = (quantity(evaluator, draw) for draw in held.choose(count))
    if len(sites) and name == "angle":
        resultant = np.asarray(sum(series)) / count
        spread = np.sqrt(-2 * np.log(np.clip(np.abs(resultant), 1e-9, 1)))
        out[:, complete] = np.degrees([np.angle(resultant), spread]) / 2
    elif len(sites):
        centre, variance = mixture.moments((x, np.zeros(1)) for x in series)
        out[:, complete] = centre, np.sqrt(variance)
    return coords, out[0], out[1]


def field(
    fit: Fit,
    name: str,
    table: Any = None,
    *,
    time: Any = None,
    statistic: str | None = None,
    draws: int = 100,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map a parameter field's posterior mean, with its posterior SD beside it.

    Args:
        fit: A fit.
        name: "mean", "sd", "nugget" or "time_range"; of the anisotropy in space, "range"
            (`|S|^(1 / 2d)`), "major_range", "minor_range", "ratio" or "angle"; or a component such
            as "anisotropy.eigenvalue1", on its link scale. On the sphere, ranges are in km and the
            angle is anticlockwise from east.
        table: Where to evaluate it. By default, the training sites.
        time: When to evaluate it. Several times get a panel each, of one statistic.
        statistic: "mean" or "sd" for that map alone.
        draws: How many posterior draws to use.
        ax: One Axes for one map, a pair for both, or one for each time.
        **style: For matplotlib; of a pair, it styles the mean.
    """
    if statistic not in (None, "mean", "sd"):
        raise ValueError(f"statistic must be 'mean' or 'sd', not {statistic!r}")
    held, name = draws_of(fit), "range" if name == "anisotropy" else name
    table, arranged = slices(held, table, *_find(held.problem, name), time, ax)
    coords, centre, spread = _summary(held, name, table, draws)
    arranged, title = arranged or Arrangement.whole(coords, len(coords)), _title(held.problem, name)
    places = panels.places_for(coords, arranged, ax)
    if ax is None and statistic is None and len(places.names) == 2 and not arranged.several:
        ax = canvas.new_axes(None, 1, 2, (12, 4.2))
    first, second = ax if np.ndim(ax) and np.size(ax) == 2 and not arranged.several else (ax, None)
    draw = functools.partial(panels.draw, places=places, arranged=arranged)
    if statistic == "sd":
        return draw(
            first, values=spread, name=f"posterior SD of {title}", style=style, cmap="cividis"
        )
    look: dict[str, Any] = {"cmap": "twilight", "vmin": -90, "vmax": 90} if name == "angle" else {}
    first = draw(first, values=centre, name=title, style=style, sd=spread, **look)
    if second is None:
        return first
    draw(second, values=spread, name="its posterior SD", style={}, cmap="cividis")
    return ax
