"""Axes, labels and the drawing of values at sites."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import Array
from nsgp.data.columns import align
from nsgp.plot import style as styles
from nsgp.plot.places import Places, as_numbers, in_zone

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
_CELLS_PER_SITE = 4


def new_axes(ax: Any, rows: int = 1, columns: int = 1, size: Any = (6.4, 4.4)) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(rows, columns, figsize=size, layout="constrained")[1] if ax is None else ax


def label(ax: Any, **texts: Any) -> None:
    """Set `xlabel`, `ylabel` or `title`. A column called "cost ($)" is not mathematics."""
    for name, text in texts.items():
        getattr(ax, f"set_{name}")(str(text), parse_math=False, usetex=False)


def _date_ticks(axis: Any, zone: Any) -> None:
    from matplotlib import dates

    axis.set_major_locator(locator := dates.AutoDateLocator(zone, minticks=3, maxticks=8))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def ticks(ax: Any, places: Places) -> None:
    from matplotlib import ticker

    for axis, column, zone in zip(
        (ax.xaxis, ax.yaxis), places.points.T, places.zones, strict=False
    ):
        if zone is not None:
            # In older matplotlib, new units make the axes forget where points and cells lie.
            limits = ax.dataLim.get_points().copy()
            axis.axis_date(zone)
            ax.update_datalim(limits)
            _date_ticks(axis, zone)
        else:
            long = (np.abs(column) >= 1e4).any()
            axis.set_major_locator(ticker.MaxNLocator(3 if long else 6, steps=[1, 2, 5, 10]))


def frame_map(ax: Any, places: Places) -> None:
    frame = pd.DataFrame(places.points)
    (width, height), latitude = frame.max() - frame.min(), (frame[1].max() + frame[1].min()) / 2
    label(ax, xlabel=places.labels[0], ylabel=places.labels[1])
    ticks(ax, places)
    if places.degrees:
        ax.set_aspect(1 / max(math.cos(math.radians(latitude)), 0.2))
    elif width < 8 * height and height < 8 * width and not (any(places.zones) or places.timed):
        ax.set_aspect("equal")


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


def with_date_limits(style: styles.Style, zone: Any) -> styles.Style:
    """With `vmin` and `vmax` as numbers, if the values are dates in a `zone`."""
    style = dict(style)
    for limit in ("vmin", "vmax") if zone else ():
        if not isinstance(style.get(limit), numbers.Real | None):
            style[limit] = as_numbers(in_zone(style[limit], zone))[0][0]
    return style


def label_bar(bar: Any, name: str, zone: Any) -> None:
    bar.set_label(name, parse_math=False, usetex=False)
    if zone:
        _date_ticks(bar.ax.yaxis, zone)


def draw_map(ax: Any, places: Places, values: Array, style: Any, area: float = 1.0) -> Any:
    """Return the cells, or the points, whose default size is multiplied by `area`."""
    rows = places.visible(values)
    for key, item in style.items():
        # Sizes and colours may be given site by site.
        if isinstance(item, list | np.ndarray | pd.Series) and len(item) == len(values):
            style[key], rows = align(item, places.index, key), np.arange(len(values))
    points, values = places.points[rows], values[rows]
    style = {"cmap": "viridis", "rasterized": True} | style
    if len(points) and not styles.asks_for_points(style) and (axes := _lattice(points)):
        (x, i), (y, j) = axes
        image = np.full((len(y), len(x)), np.nan)
        image[j, i] = values
        look = styles.for_patch(style)
        look["edgecolors"] = look.pop("edgecolor", look.pop("color", "none"))
        artist = ax.pcolormesh(x, y, image, shading="nearest", **look)
    else:
        size = float(np.clip(area * 30_000 / max(len(points), 1), 1, 36))
        look = styles.for_points(style, s=size)
        if look.keys() & {"color", "facecolor"}:
            artist = ax.scatter(*points.T, **styles.without_colour_scale(look))
        else:
            artist = ax.scatter(*points.T, c=values, **look)
    frame_map(ax, places)
    return artist


def _draw_curve(
    ax: Any, places: Places, values: Array, name: str, sd: Array | None, style: Any
) -> None:
    order = np.argsort(places.points[:, 0], kind="stable")
    x, y = places.points[order, 0], values[order]
    colour = ax.plot(x, y, **styles.for_line(style, color=COLORS[0]))[0].get_color()
    if sd is not None:
        band = (y - 2 * sd[order], y + 2 * sd[order])
        ax.fill_between(x, *band, color=colour, alpha=0.25, linewidth=0, rasterized=True)
    ticks(ax, places)
    label(ax, xlabel=places.labels[0], ylabel=name + " ± 2 SD" * (sd is not None))


def draw(
    ax: Any,
    places: Places,
    values: Array,
    name: str,
    style: Any,
    *,
    sd: Array | None = None,
    zone: Any = None,
    **defaults: Any,
) -> Any:
    """A map, or a curve that shows `sd` as a band. With a `zone`, the values are dates."""
    style, ax = styles.spelt_out(style, defaults), new_axes(ax)
    if len(places.names) == 2:
        artist = draw_map(ax, places, values, with_date_limits(style, zone))
        if artist.get_array() is not None:
            label_bar(
                ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.035, 1))), name, zone
            )
    else:
        _draw_curve(ax, places, values, name, sd, style)
        if zone:
            _date_ticks(ax.yaxis, zone)
    return ax
