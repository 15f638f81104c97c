"""Maps of predictions and of parameter fields."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, float_array, suggest
from nsgp.data.columns import align, as_frame, get_column, read_times
from nsgp.data.datasets import is_raster
from nsgp.data.rasters import Raster
from nsgp.data.sites import Sites
from nsgp.errors import DataWarning, warn
from nsgp.fields import TIME_RANGE
from nsgp.fit import Fit, draws_of
from nsgp.laws.base import streamed_moments
from nsgp.plot import arrangement, labels, observed
from nsgp.plot.arrangement import Pattern
from nsgp.plot.panels import Layer, Panels
from nsgp.plot.places import as_numbers
from nsgp.plot.slices import Quantity, slices
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem, problem_of
from nsgp.posterior.tree import Evaluator
from nsgp.predictive.prediction import Prediction, problem_of_prediction, quantity_of

_OF_ANISOTROPY = {  # each one's name on a colour bar, and its title
    "range": ("range", "Range of dependence"),
    "major_range": ("longest range", "Longest range"),
    "minor_range": ("shortest range", "Shortest range"),
    "ratio": ("longest / shortest range", "Strength of anisotropy"),
    "angle": ("angle", "Direction of the longest range"),
}
_OF_Z = {
    "mean": ("mean", "Mean field"),
    "sd": ("SD", "SD of the process"),
    "nugget": ("nugget SD", "Nugget"),
}
_SD_COLOURS, _ANGLE_COLOURS = {"cmap": "cividis"}, {"cmap": "twilight", "vmin": -90, "vmax": 90}


def _draw_rows(
    coords: pd.DataFrame, layer: Layer, time: Any, title: str | None, ax: Any
) -> tuple[Any, Panels]:
    """Draw what is known only at the rows of `coords`. Return the axes and their panels."""
    arranged = arrangement.of_rows(coords, time, ax, averaged=[Pattern.UNSHARED])
    if arranged.stations is not None:
        warn(
            f"The places share few times in {coords.attrs['time']!r}, so this map shows the "
            "average at each. For one time, predict at all the places then.",
            DataWarning,
        )
        name = f"{layer.name}, averaged over time".lstrip(", ")
        layer = layer._replace(values=arranged.averages(layer.values), name=name, sd=None)
        # Without a time, the map takes the observations of all times.
        coords = coords.drop(columns=[coords.attrs["time"]])
    panels = Panels(coords, arranged, ax)
    return panels.draw(ax, layer, title), panels


def values(
    coords: Any,
    values: ArrayLike,
    label: str = "",
    *,
    time: Any = None,
    units: str | None = None,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map any numbers or dates. A grid is drawn as cells, and a missing value is left blank.

    Args:
        coords: A table of coordinates, (site, column), or an xarray grid. A table's
            `attrs["unit"]` labels the axes.
        values: Shape (site,). A Series is matched to the table by its index.
        label: Their name, for the colour bar and the title. By default, a Series's name.
        time: Selects rows, if `coords.attrs["time"]` names a column, as in a prediction's `coords`.
        units: Those of the values, for the colour bar.
        title: In place of the default; "" for none.
        ax: Axes, or one for each time.
        **style: For matplotlib: `cmap`, `vmin`, `lw` and so on.
    """
    frame, zone = as_frame(coords), None
    if is_raster(coords) and (axes := Raster(coords).axes):
        frame = pd.DataFrame(
            {name: get_column(frame, name) for name in (*axes, *frame.index.names)}
        )
    if is_raster(values):
        values = align(values, frame.index, "values")
    if not label and isinstance(values, pd.Series) and values.name is not None:
        label = str(values.name)
    if np.ma.is_masked(values):
        values = pd.Series(values, frame.index)
    if isinstance(values, pd.Series):
        values, zone = as_numbers(align(values, frame.index, "values"))
    elif np.ndim(values) == 1 and read_times(column := pd.Series(values)) is not None:
        values, zone = as_numbers(column)
    numbers = float_array(values, "values", (len(frame),))
    name = labels.with_unit(label, labels.check_units(units))
    return _draw_rows(frame, Layer(numbers, name, str(label), style, zone=zone), time, title, ax)[0]


def mean(
    prediction: Prediction,
    *,
    time: Any = None,
    observations: bool = False,
    units: str | None = None,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map the predictive mean. In one dimension it is a curve, in a band of two SDs each way.

    Args:
        prediction: From `Fit.predict`. Sites without a prediction are left blank.
        time: Selects the rows at one time, or at each of a list.
        observations: Whether to add the training rows within the map, at its time. They take its
            colour scale if they are the same quantity, counts as rates or shares if need be, and
            repeats at a site as their mean. It then widens to hold them. Otherwise they are plain
            marks.
        units: The response's, such as "mg/kg". They are left off a probability, a rate, and a
            process on a transformed or link scale.
        title: In place of the default; "" for none.
        ax: Axes, or one for each time.
        **style: For matplotlib: `cmap`, `vmin`, `norm="log"` and so on.
    """
    quantity, problem = quantity_of(prediction), problem_of_prediction(prediction)
    name = labels.with_unit(f"mean of {quantity}", labels.unit_of(prediction, units))
    layer = Layer(prediction.mean, name, f"Predicted {quantity}", style, sd=prediction.sd)
    marked = observed.wanted(observations)
    ax, panels = _draw_rows(prediction.coords, layer, time, title, ax)
    if marked:
        observed.draw(ax, problem, panels, observed.on_scale(prediction), style)
    return ax


def sd(
    prediction: Prediction,
    *,
    time: Any = None,
    observations: bool = False,
    units: str | None = None,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map the predictive standard deviation, which is in the units of the mean.

    Args:
        prediction: From `Fit.predict`. Sites without a prediction are left blank.
        time: Selects the rows at one time, or at each of a list.
        observations: Whether to mark the training sites within the map, at its time.
        units: The response's, which are shown as in `mean`.
        title: In place of the default; "" for none.
        ax: Axes, or one for each time.
        **style: For matplotlib: `cmap`, `vmax` and so on.
    """
    quantity = quantity_of(prediction)
    name = labels.with_unit(f"SD of {quantity}", labels.unit_of(prediction, units))
    layer = Layer(prediction.sd, name, f"Uncertainty of {quantity}", style, _SD_COLOURS)
    marked = observed.wanted(observations)
    ax, panels = _draw_rows(prediction.coords, layer, time, title, ax)
    if marked:
        observed.draw(ax, problem_of_prediction(prediction), panels)
    return ax


def _describe(matrices: Array, name: str) -> Array:
    d = matrices.shape[1]
    if d == 2:
        xx, xy, yy = matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1]
        if name == "angle":
            return np.exp(1j * np.arctan2(2 * xy, xx - yy))  # doubled, as an axis has no sign
        largest = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
        ranges = np.sqrt([(xx * yy - xy**2) / largest, largest])
    elif name == "angle":
        raise ValueError(
            f"the angle needs two coordinates, not {d}. Map 'range' or 'ratio' instead"
        )
    else:
        ranges = np.sqrt(np.linalg.eigvalsh(matrices)).T
    if name == "range":
        return ranges.prod(axis=0) ** (1 / d)
    return ranges[-1] / ranges[0] if name == "ratio" else ranges[-(name == "major_range")]


def _evaluate(problem: Problem, name: str, evaluator: Evaluator, draw: Any) -> Array:
    prefix, role = _split(problem, name)
    if role in _OF_ANISOTROPY:
        gp = problem.covariance.owner(f"{prefix}anisotropy")
        assert gp is not None
        coords = evaluator.sites.coords[:, gp.axes.coordinates]
        matrices = gp.in_space(evaluator.real(draw))
        return _describe(problem.data.space.horizontal(coords, matrices), role)
    real = evaluator.field(next(node for node in problem.nodes() if node.name == name), draw)
    return np.exp(real) if role in ("sd", "nugget", TIME_RANGE) else real


def _split(problem: Problem, name: str) -> tuple[str, str]:
    """A field's name, as that of any `GP` with its dot, and the rest."""
    prefixes = (gp.prefix for gp in problem.covariance.processes)
    prefix = next((prefix for prefix in prefixes if name.startswith(prefix)), "")
    return prefix, name.removeprefix(prefix)


def _full_name(problem: Problem, name: str) -> str:
    """A process's name may be left out if no other has that field."""
    spatial = [gp for gp in problem.covariance.processes if gp.axes.coordinates]
    known = [gp.prefix + key for gp in spatial for key in _OF_ANISOTROPY]
    known += [node.name for node in problem.nodes() if not node.process.matrix]
    prefix, role = _split(problem, str(name))
    role = "range" if role == "anisotropy" else role
    found = [x for x in known if x.startswith(prefix) and _split(problem, x)[1] == role]
    if len(found) > 1:
        raise ValueError(f"several processes have the field {name!r}; name one of {found}")
    if not found:
        raise ValueError(f"there is no field {name!r} to map. {suggest(name, known)}")
    return found[0]


def _find(problem: Problem, name: str) -> tuple[str, Quantity]:
    """The slot of a field with this full name, and how to evaluate it."""
    prefix, role = _split(problem, name)
    slot = "anisotropy" if role in _OF_ANISOTROPY else role.partition(".")[0]
    return prefix + slot, functools.partial(_evaluate, problem, name)


def _words(problem: Problem, name: str, units: str | None) -> tuple[str, str | None, str]:
    """A field's name on a colour bar, its unit, and its title."""
    length, (prefix, role) = labels.distance_unit(problem.data), _split(problem, name)
    of = f" ({prefix[:-1]})" * bool(prefix)
    if role in _OF_ANISOTROPY:
        zero = "east" if labels.in_degrees(problem.data) else problem.data.space.columns[0]
        unit = {"ratio": None, "angle": f"degrees anticlockwise from {zero}"}.get(role, length)
        return _OF_ANISOTROPY[role][0], unit, _OF_ANISOTROPY[role][1] + of
    if role in _OF_Z:
        unit, gp = units if labels.z_is_response(problem) else None, problem.covariance.owner(name)
        by = f" for a unit of {gp.axes.by}" if gp and gp.axes.by is not None else ""
        return f"{_OF_Z[role][0]} of {labels.z_name(problem)}{by}", unit, _OF_Z[role][1] + of
    if role == TIME_RANGE:
        return "range in time", labels.time_unit(problem.data), f"Range in time{of}"
    node = next(node for node in problem.nodes() if node.name == name)
    if labels.is_squared_range(node):
        return "log squared range", length and f"{length}²", name
    scale = {"log": "log of ", "angle": "logit of "}.get(node.link, "")
    return scale + name.rpartition(".")[2], None, name


def _moments(held: Draws, name: str, sites: Sites, draws: int) -> Any:
    """A field's posterior mean and SD at the sites. An angle's are circular, and in degrees."""
    count, evaluator = held.count(draws, draws), Evaluator(held.problem.roots, sites, 1)
    series = (_evaluate(held.problem, name, evaluator, draw) for draw in held.choose(count))
    if _split(held.problem, name)[1] == "angle":
        resultant = np.asarray(sum(series)) / count
        spread = np.sqrt(-2 * np.log(np.clip(np.abs(resultant), 1e-9, 1)))
        return np.degrees([np.angle(resultant), spread]) / 2
    centre, variance = streamed_moments((1, x, 0) for x in series)
    return centre, np.sqrt(variance)


def field(
    fit: Fit,
    name: str,
    table: Any = None,
    *,
    time: Any = None,
    statistic: str | None = None,
    draws: int = 100,
    observations: bool = False,
    units: str | None = None,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map a parameter field's posterior mean, with its posterior SD beside it.

    Args:
        fit: A fit.
        name: "mean", "sd" or "nugget" (an SD too), on z's scale; "time_range"; or, of the
            anisotropy S in space, "range" (`|S|^(1 / 2d)`), "major_range", "minor_range", "ratio"
            or "angle". Ranges are not squared, and are in the coordinates' units: km on the sphere.
            The angle is in degrees anticlockwise from east, or from the first axis. A component
            such as "anisotropy.eigenvalue1" is on its link scale, there a log squared range. The
            field of a `GP` follows its name, as in "lasting.range".
        table: Where to evaluate it. By default, the training sites.
        time: When to evaluate it. Several times get a panel each, of one statistic.
        statistic: "mean" or "sd" for that map alone.
        draws: How many posterior draws to use.
        observations: Whether to mark the training sites, at the map's time.
        units: The response's, for the mean, the SD and the nugget if z is in them.
        title: In place of the default, of the first map of a pair; "" for none.
        ax: One Axes for one map, a pair for both, or one for each time.
        **style: For matplotlib; of a pair, it styles the mean.
    """
    if statistic not in (None, "mean", "sd"):
        raise ValueError(f"statistic must be 'mean' or 'sd', not {statistic!r}")
    held, name = draws_of(fit), _full_name(problem_of(fit), name)
    sites, complete, panels = slices(held, table, *_find(held.problem, name), time, ax)
    centre, spread = np.full((2, len(complete)), np.nan)
    if len(sites):
        centre[complete], spread[complete] = _moments(held, name, sites, draws)
    what, unit, subject = _words(held.problem, name, labels.check_units(units))
    is_angle = _split(held.problem, name)[1] == "angle"
    colours, sd_unit = (_ANGLE_COLOURS, "degrees") if is_angle else ({}, unit)
    if statistic == "sd":
        text = labels.with_unit(f"posterior SD of {what}", sd_unit)
        layer = Layer(spread, text, f"{subject}: uncertainty", style, _SD_COLOURS)
    else:
        layer = Layer(centre, labels.with_unit(what, unit), subject, style, colours, sd=spread)
    beside = Layer(
        spread, labels.with_unit("posterior SD", sd_unit), "Its uncertainty", _SD_COLOURS
    )
    paired = statistic is None or (statistic == "mean" and ax is not None)
    ax = panels.draw_pair(ax, layer, beside if paired else None, title)
    if observed.wanted(observations):
        observed.draw(ax, held.problem, panels)
    return ax
