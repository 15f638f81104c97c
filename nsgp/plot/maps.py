"""Maps of predictions and of parameter fields."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.arguments import Array, float_array, suggest
from nsgp.data.columns import align, as_frame, read_times
from nsgp.data.sites import Sites
from nsgp.fit import Fit, draws_of
from nsgp.plot import canvas
from nsgp.plot.places import Places, as_numbers
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import problem_of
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


def values(coords: Any, values: ArrayLike, label: str = "", *, ax: Any = None, **style: Any) -> Any:
    """Map any `values`, (site,), at a table of coordinates. A grid is drawn as cells.

    The values may be dates, and a Series is matched to the table by its index. `style`, here and
    in the other plots, goes to matplotlib: `cmap`, `vmin`, `lw` and so on.
    """
    frame, zone = as_frame(coords), None
    if np.ma.is_masked(values):
        values = pd.Series(values, frame.index)
    if isinstance(values, pd.Series):
        values, zone = as_numbers(align(values, frame.index, "values"))
    elif np.ndim(values) == 1 and read_times(column := pd.Series(values)) is not None:
        values, zone = as_numbers(column)
    numbers = float_array(values, "values", (len(frame),))
    return canvas.draw(ax, Places(frame, ax), numbers, label, style, zone=zone)


def mean(prediction: Prediction, *, ax: Any = None, **style: Any) -> Any:
    """Map the predictive mean."""
    places, name = Places(prediction.coords, ax), f"mean of {quantity_of(prediction)}"
    return canvas.draw(ax, places, prediction.mean, name, style, sd=prediction.sd)


def sd(prediction: Prediction, *, ax: Any = None, **style: Any) -> Any:
    """Map the predictive standard deviation."""
    places, name = Places(prediction.coords, ax), f"SD of {quantity_of(prediction)}"
    return canvas.draw(ax, places, prediction.sd, name, style, cmap="cividis")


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


def _series(draws: Draws, name: str, sites: Sites, count: int) -> Iterator[Array]:
    roots, nodes = draws.problem.roots, {node.name: node for node in draws.problem.nodes()}
    evaluator = Evaluator(roots, sites, 1)
    for draw in draws.choose(count):
        real = evaluator.field(nodes.get(name, roots["anisotropy"]), draw)
        if name in _OF_ANISOTROPY:
            yield _describe(draws.problem.space.horizontal(sites.coords, real), name)
        else:
            yield np.exp(real) if name in ("sd", "nugget") else real


def field_summary(fit: Fit, name: str, table: Any, draws: int) -> tuple[pd.DataFrame, Array, Array]:
    """The coordinates, and a field's posterior mean and SD there."""
    held, nodes = draws_of(fit), problem_of(fit).nodes()
    known = [*_OF_ANISOTROPY, *(node.name for node in nodes if not node.process.matrix)]
    if name not in known:
        raise ValueError(f"there is no field {name!r} to map. {suggest(name, known)}")
    slot = "anisotropy" if name in _OF_ANISOTROPY else name.partition(".")[0]
    sites, complete, coords = sites_for(held.problem, table, (slot,))
    count, out = held.count(draws, draws), np.full((2, len(complete)), np.nan)
    series = _series(held, name, sites, count)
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
    statistic: str | None = None,
    draws: int = 100,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map a parameter field's posterior mean, with its posterior SD beside it.

    Args:
        fit: A fit.
        name: "mean", "sd" or "nugget"; of the anisotropy, "range" (`|S|^(1 / 2d)`),
            "major_range", "minor_range", "ratio" or "angle"; or a component such as
            "anisotropy.eigenvalue1", on its link scale.
        table: Where to evaluate it. By default, the training sites.
        statistic: "mean" or "sd" for that map alone.
        draws: How many posterior draws to use.
        ax: One Axes for one map, or a pair for both.
        **style: For matplotlib; of a pair, it styles the mean.
    """
    if statistic not in (None, "mean", "sd"):
        raise ValueError(f"statistic must be 'mean' or 'sd', not {statistic!r}")
    coords, centre, spread = field_summary(
        fit, "range" if name == "anisotropy" else name, table, draws
    )
    title = _OF_ANISOTROPY.get(name, "range" if name == "anisotropy" else name)
    places = Places(coords, ax[0] if np.ndim(ax) else ax)
    if ax is None and statistic is None and len(places.names) == 2:
        ax = canvas.new_axes(None, 1, 2, (12, 4.2))
    first, second = ax if np.ndim(ax) else (ax, None)
    if statistic == "sd":
        return canvas.draw(first, places, spread, f"posterior SD of {title}", style, cmap="cividis")
    look: dict[str, Any] = {"cmap": "twilight", "vmin": -90, "vmax": 90} if name == "angle" else {}
    first = canvas.draw(first, places, centre, title, style, sd=spread, **look)
    if second is None:
        return first
    canvas.draw(second, places, spread, "its posterior SD", {}, cmap="cividis")
    return ax
