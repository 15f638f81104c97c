"""Axes, labels and the drawing of values at sites."""

import math
from typing import Any

import numpy as np
import pandas as pd

from nsgp.checks import Array
from nsgp.data.columns import read_numbers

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


def shown(coords: pd.DataFrame) -> pd.DataFrame:
    """The one or two coordinates to draw, as numbers. Its `attrs` list those that were dates."""
    dates = [name for name in coords if coords[name].dtype.kind == "M"]
    coords = pd.DataFrame({name: read_numbers(coords[name]) for name in coords}, coords.index)
    coords.attrs["dates"] = dates
    if coords.shape[1] > 2 and (varying := (coords.max() > coords.min()).to_numpy()).any():
        coords = coords.loc[:, varying]
    return coords.iloc[:, :2]


def _ticks(ax: Any, coords: pd.DataFrame) -> None:
    from matplotlib import dates, ticker

    for axis, name in zip((ax.xaxis, ax.yaxis), coords, strict=False):
        if name in coords.attrs.get("dates", ()):
            # matplotlib also counts days from 1970.
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        else:
            long = coords[name].abs().max() >= 1e4
            axis.set_major_locator(ticker.MaxNLocator(3 if long else 6, steps=[1, 2, 5, 10]))


def frame_map(ax: Any, coords: pd.DataFrame) -> None:
    (x, y), (width, height) = coords.columns, coords.max() - coords.min()
    label(ax, xlabel=x, ylabel=y)
    _ticks(ax, coords)
    degrees = str(x).lower().startswith("lon") and str(y).lower().startswith("lat")
    if degrees and coords[y].abs().max() <= 90:
        ax.set_aspect(1 / max(math.cos(math.radians((coords[y].max() + coords[y].min()) / 2)), 0.2))
    elif width < 8 * height and height < 8 * width:
        ax.set_aspect("equal")


def _lattice(points: Array) -> list[tuple[Array, Array]] | None:
    """Each axis's levels and each site's place on them, if the sites fill much of a grid."""
    axes = []
    for column in points.T:
        ticks = np.rint((column - column.min()) / (np.ptp(column) or 1) * 1e6)
        _, first, place = np.unique(ticks, return_index=True, return_inverse=True)
        gaps = np.diff(column[first])
        if len(first) < 3 or gaps.max() > 1.5 * gaps.min():
            return None
        axes.append((column[first], place))
    (x, i), (y, j) = axes
    dense = len(x) * len(y) <= _CELLS_PER_SITE * len(points)
    return axes if dense and len(np.unique(i * len(y) + j)) == len(points) else None


def draw_map(ax: Any, coords: pd.DataFrame, values: Array, name: str, style: Any) -> None:
    points, style = coords.to_numpy(), {"cmap": "viridis", "rasterized": True} | style
    if len(points) and (axes := _lattice(points)):
        (x, i), (y, j) = axes
        image = np.full((len(y), len(x)), np.nan)
        image[j, i] = values
        artist = ax.pcolormesh(x, y, image, shading="nearest", **style)
    else:
        size = float(np.clip(30_000 / max(len(points), 1), 1, 36))
        artist = ax.scatter(*points.T, c=values, **({"s": size, "linewidths": 0} | style))
    frame_map(ax, coords)
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    bar.set_label(name, parse_math=False, usetex=False)


def draw_curve(
    ax: Any, coords: pd.DataFrame, values: Array, name: str, sd: Array | None, style: Any
) -> None:
    order = np.argsort(coords.iloc[:, 0].to_numpy(), kind="stable")
    x, y = coords.iloc[order, 0].to_numpy(), values[order]
    colour = ax.plot(x, y, **({"color": COLORS[0]} | style))[0].get_color()
    if sd is not None:
        band = (y - 2 * sd[order], y + 2 * sd[order])
        ax.fill_between(x, *band, color=colour, alpha=0.25, linewidth=0, rasterized=True)
    _ticks(ax, coords)
    label(ax, xlabel=coords.columns[0], ylabel=name + " ± 2 SD" * (sd is not None))


def draw(
    ax: Any, coords: pd.DataFrame, values: Array, name: str, style: Any, sd: Array | None = None
) -> Any:
    """A map, or a curve that shows `sd` as a band."""
    ax, coords = new_axes(ax), shown(coords)
    if coords.shape[1] == 2:
        draw_map(ax, coords, values, name, style)
    else:
        line = {key: item for key, item in style.items() if key not in ("cmap", "vmin", "vmax")}
        draw_curve(ax, coords, values, name, sd, line)
    return ax
