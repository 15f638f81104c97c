"""Axes, ticks and the drawing of values at sites."""

import math
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.plot import style as styles
from nsgp.plot.captions import label
from nsgp.plot.places import Places

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
SIZE = (6.4, 4.4)  # of a figure with one plot, in inches
_CELLS_PER_SITE = 4
_LONG, _HUGE = 1e4, 1e9  # numbers between them get separators, and room
_PLAIN_SPAN = 3000  # a ratio: shorter logarithmic scales read 1, 2, 5, 10, and not in powers
_MAP_AREA, _MAP_MARGINS = 19.0, (2.1, 1.0)  # in inches: a map's own, and for its labels and bar


def new_axes(ax: Any, size: Any = SIZE) -> Any:
    """The given Axes, or else that of a new figure."""
    return new_grid(1, 1, size)[0] if ax is None else ax


def new_grid(count: int, columns: int, each: Any, margins: Any = 0, blocks: int = 1) -> Array:
    """A new figure with `count` Axes in each of some `blocks` of rows, in a flat array.

    `each` is the width and height of one Axes, and `margins` what the figure adds, in inches.
    """
    import matplotlib.pyplot as plt

    rows = math.ceil(count / columns) * blocks
    size = np.multiply(each, [columns, rows]) + margins
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    axes = np.reshape(axes, (blocks, -1))
    for spare in axes[:, count:].flat:
        spare.remove()
    return axes[:, :count].ravel()


def number_ticks(axis: Any, largest: float, most: int) -> None:
    """Thousands are written in full: an offset or a power in a corner is easily missed."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10]))
    if _LONG <= largest < _HUGE:
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))
    elif isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
        formatter.set_useOffset(False)


def date_ticks(axis: Any, zone: Any) -> None:
    from matplotlib import dates

    axis.set_major_locator(locator := dates.AutoDateLocator(zone, minticks=3, maxticks=8))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def frame(ax: Any, places: Places) -> None:
    """Give the Axes the labels, ticks and aspect of one or two coordinates."""
    label(ax, **dict(zip(("xlabel", "ylabel"), places.labels, strict=False)))
    set_aspect(ax, places)
    for axis, column, zone in zip(
        (ax.xaxis, ax.yaxis), places.points.T, places.zones, strict=False
    ):
        if zone is not None:
            # In older matplotlib, new units make the axes forget where points and cells lie.
            limits = ax.dataLim.get_points().copy()
            axis.axis_date(zone)
            ax.update_datalim(limits)
            date_ticks(axis, zone)
        else:
            largest = np.abs(column[np.isfinite(column)]).max(initial=0)
            number_ticks(axis, largest, 6 if largest < _LONG else 3 if axis is ax.xaxis else 5)


def _aspect(places: Places) -> tuple[float | None, float]:
    """The aspect for matplotlib, if x and y are comparable, and the height over the width."""
    if len(places.names) == 1:
        return None, 0.65
    table = pd.DataFrame(places.points)
    (width, height), latitude = table.max() - table.min(), (table[1].max() + table[1].min()) / 2
    aspect = None
    if places.degrees:
        aspect = 1 / max(math.cos(math.radians(latitude)), 0.2)
    elif width < 8 * height and height < 8 * width and not (any(places.zones) or places.timed):
        aspect = 1.0
    return aspect, aspect * height / width if aspect and width > 0 and height > 0 else 0.75


def shape_of(places: Places) -> float:
    """A plot's height over its width, within what a page can take."""
    return float(np.clip(_aspect(places)[1], 0.3, 1.5))


def new_maps(places: Places, count: int) -> Array:
    """The Axes of a figure that fits `count` of these maps, side by side unless they are wide."""
    width = math.sqrt(_MAP_AREA / (shape := shape_of(places)) / math.sqrt(count))
    long = (np.abs(places.points[:, -1]) >= _LONG).any()
    each = np.add([width + 0.5 * long, width * shape], _MAP_MARGINS)
    axes = new_grid(count, 1 if shape < 0.5 else count, each)
    if count > 1:  # or one map's colour bar touches the next one's label
        axes[0].figure.get_layout_engine().set(wspace=0.06)
    return axes


def set_aspect(ax: Any, places: Places) -> None:
    if aspect := _aspect(places)[0]:
        ax.set_aspect(aspect)


def _lattice(points: Array) -> list[tuple[Array, Array]] | None:
    """Each axis's levels and each site's place on them, if the sites fill much of a grid."""
    axes = []
    for column in points.T:
        steps = np.rint((column - column.min()) / (np.ptp(column) or 1) * 1e6)
        _, first, place = np.unique(steps, return_index=True, return_inverse=True)
        gaps = np.diff(column[first])
        if len(first) < 3 or gaps.max() > 1.5 * gaps.min():
            return None
        axes.append((column[first], place))
    (x, i), (y, j) = axes
    dense = len(x) * len(y) <= _CELLS_PER_SITE * len(points)
    return axes if dense and len(np.unique(i * len(y) + j)) == len(points) else None


def label_bar(bar: Any, name: str, zone: Any) -> None:
    from matplotlib import ticker

    bar.set_label(name, parse_math=False, usetex=False)
    if zone:
        date_ticks(bar.ax.yaxis, zone)
    elif bar.ax.get_yscale() == "log" and bar.vmax < _PLAIN_SPAN * bar.vmin:
        bar.locator = ticker.LogLocator(subs=(1, 2, 5))
        bar.formatter = ticker.StrMethodFormatter("{x:,.6g}")
        bar.ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def draw_map(ax: Any, points: Array, values: Array, style: styles.Style, area: float) -> Any:
    """Draw and return cells if the points fill a grid, or else dots of this relative `area`."""
    style = {"cmap": "viridis", "rasterized": True} | style
    if len(points) and style.keys().isdisjoint(styles.OF_POINTS) and (axes := _lattice(points)):
        (x, i), (y, j) = axes
        image = np.full((len(y), len(x)), np.nan)
        image[j, i] = values
        look = styles.for_patch(style)
        look["edgecolors"] = look.pop("edgecolor", look.pop("color", "none"))
        return ax.pcolormesh(x, y, image, shading="nearest", **look)
    size = float(np.clip(area * 30_000 / max(len(points), 1), 1, 36))
    look = styles.for_points(style, s=size)
    if look.keys() & {"color", "facecolor"}:
        return ax.scatter(*points.T, **styles.without_colour_scale(look))
    return ax.scatter(*points.T, c=values, **look)


def draw_curve(ax: Any, x: Array, y: Array, sd: Array | None, style: styles.Style) -> None:
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    named = {} if sd is None else {"label": "mean"}
    colour = ax.plot(x, y, **styles.for_line(style, color=COLORS[0], **named))[0].get_color()
    if sd is not None:
        band = (y - 2 * sd[order], y + 2 * sd[order])
        shade = {"color": colour, "alpha": 0.25, "linewidth": 0, "label": "± 2 SD"}
        ax.fill_between(x, *band, rasterized=True, **shade)
