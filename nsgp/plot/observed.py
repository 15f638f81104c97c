"""The training observations, drawn over a map or a curve."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.columns import read_numbers
from nsgp.data.dates import dtype_of
from nsgp.plot import captions, labels
from nsgp.plot.arrangement import firsts, groups
from nsgp.plot.panels import Panels
from nsgp.plot.places import Places
from nsgp.posterior.problem import Problem
from nsgp.predictive.prediction import Prediction, is_share, problem_of_prediction, term_of

_OUTLIER = 2
MARKERS = {0: ("o", "observed"), -1: ("v", "below this limit"), 1: ("^", "above this limit")}
MARKERS[_OUTLIER] = ("X", "outlier, set aside")
_SAME = 1e-7  # of a column's extent
_NEAR = 0.02  # of it: rows with times or depths of their own are shown if they are so near
_MARGIN = 0.05  # of a map's extent: rows further out would shrink it
_OUTLINED = 2000  # marks: the outlines of more would hide their colours


def wanted(observations: Any) -> bool:
    if not isinstance(observations, bool | np.bool_):
        raise TypeError(
            "observations must be True, for the training rows, or False. Add other data to the "
            "map with nsgp.plot.values(coords, values, ax=ax)"
        )
    return bool(observations)


def on_scale(prediction: Prediction) -> Array | None:
    """The training responses as the quantity that is predicted, if they can be."""
    problem = problem_of_prediction(prediction)
    if term_of(prediction):
        return None
    if prediction.target == "process":
        return problem.y if labels.z_is_response(problem) else None
    if (size := problem.observation.size_column) is None or not is_share(prediction):
        return problem.y
    sizes = read_numbers(problem.data.table[size])
    return problem.y / np.where(sizes > 0, sizes, np.nan)


def sides_of(problem: Problem) -> Array:
    """The keys of `MARKERS` for each training row."""
    if (outliers := problem.observation.outliers) is not None:
        return _OUTLIER * outliers
    return np.sign(problem.observation.side)


def _in_slice(trained: pd.DataFrame, hidden: pd.DataFrame) -> tuple[Array, str, bool]:
    """The rows at a panel's time or depth, a note on them, and whether they are exactly there."""
    rows, notes, exact = np.ones(len(trained), bool), [], True
    for name in hidden:
        shown, own = read_numbers(hidden[name]), read_numbers(trained[name])
        if len(shown := np.unique(shown[np.isfinite(shown)])) != 1:
            exact = False
            continue
        gaps, extent = np.abs(own - shown[0]), np.ptp(own)
        at, near = (rows & (gaps <= share * extent) for share in (_SAME, _NEAR))
        if len(np.unique(own)) > len(own) / 2 and near.sum() > at.sum():
            days = " days" * (dtype_of(trained[name]).kind in "Mm")
            rows, exact = near, False
            notes.append(f", {name} within {float(f'{_NEAR * extent:.2g}'):g}{days}")
        elif at.any():
            rows = at
        else:
            notes.append(f", at another {name}")
            exact = False
    return rows, "".join(notes), exact


def _within(points: Array, frame: Array) -> Array:
    low, high = np.nanmin(frame, axis=0), np.nanmax(frame, axis=0)
    margin = np.where(high > low, _MARGIN * (high - low), np.inf)
    return ((points >= low - margin) & (points <= high + margin)).all(axis=1)


def _plain(ax: Any, points: Array, note: str) -> None:
    look: dict[str, Any] = {"label": f"observed sites{note}", "zorder": 3}
    if points.shape[1] == 1:
        rug = {"transform": ax.get_xaxis_transform(), "color": "0.15"}
        ax.plot(points[:, 0], np.full(len(points), 0.02), "|", **rug, **look)
        return
    size, many = float(np.clip(2500 / len(points), 0.6, 12)), len(points) > _OUTLINED
    edge = {"edgecolor": "white", "linewidth": 0 if many else 0.4, "rasterized": many}
    ax.scatter(*points.T, size, "black", **edge, **look)


def _widen(norm: Any, y: Array, style: Any) -> None:
    """Make a colour scale take in these values, at the ends that the caller has left free."""
    y = y[~np.ma.getmaskarray(np.ma.masked_invalid(norm(y)))]  # a log scale has no zero
    if len(y) and isinstance(style.get("norm"), str | None):
        norm.vmin = min(norm.vmin, y.min()) if style.get("vmin") is None else norm.vmin
        norm.vmax = max(norm.vmax, y.max()) if style.get("vmax") is None else norm.vmax


def _valued(ax: Any, artist: Any, points: Array, y: Array, sides: Array, style: Any) -> None:
    size, many = float(np.clip(6000 / len(points), 2, 26)), len(points) > _OUTLINED
    if hasattr(artist, "get_sizes"):  # the map's own dots are to show around these
        size = min(size, 0.45 * artist.get_sizes().max(initial=2))
    for side, (marker, name) in MARKERS.items():
        if not (rows := sides == side).any():
            continue
        if points.shape[1] == 1:
            ax.plot(points[rows, 0], y[rows], marker, color="0.15", markersize=3, label=name)
            continue
        ids = groups(pd.DataFrame(points[rows]))
        name += " (mean at each site)" * bool(ids.max() + 1 < len(ids))
        means = np.bincount(ids, y[rows]) / np.bincount(ids)
        if side != _OUTLIER:
            _widen(artist.norm, means, style)
        look = {"edgecolor": "white", "linewidth": 0.15 if many else 0.6, "rasterized": many}
        look |= {"cmap": artist.get_cmap(), "norm": artist.norm, "zorder": 3, "label": name}
        ax.scatter(*points[rows][firsts(ids)].T, size, means, marker=marker, **look)


def draw(
    ax: Any, problem: Problem, panels: Panels, y: Array | None = None, style: Any = None
) -> None:
    """Add them to the panels that have just been drawn on `ax`, or to each of a pair of maps.

    `y` holds their values as the quantity that is drawn. They are coloured by it if they lie in the
    panel's own slice of any coordinate that is not shown, and are otherwise plain marks. `style` is
    the map's.
    """
    trained = problem.data.schema.located(problem.data.table)
    sides, time = sides_of(problem), problem.data.space.time
    coords, places = panels.coords, panels.places
    for axes in np.reshape(ax, (-1, len(panels.rows))):
        for panel, shown, titled in zip(axes, panels.rows, panels.arranged.titles, strict=True):
            # A field that does not change is evaluated at one time, but stands for all.
            hidden = [x for x in coords if x not in places.names and (titled or x != time)]
            rows, note, exact = _in_slice(trained, coords.iloc[shown][hidden])
            points = Places(trained[places.names], panel).points
            rows &= _within(points, places.points[shown])
            artist = panel.collections[-1] if panels.are_maps else None
            scaled = artist is None or artist.get_array() is not None
            if y is not None and exact and scaled and (known := rows & np.isfinite(y)).any():
                _valued(panel, artist, points[known], y[known], sides[known], style or {})
            elif rows.any():
                _plain(panel, np.unique(points[rows], axis=0), note)
        captions.legend(axes)
