"""Drawing an arrangement: one panel, or several with their scales in common."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.columns import align
from nsgp.plot import canvas, captions
from nsgp.plot import style as styles
from nsgp.plot.arrangement import Arrangement
from nsgp.plot.places import Places, as_numbers, in_zone

_WIDTH = 3.2  # of a panel, in inches
_DOT_AREA = 0.4  # in a panel, over that in a whole figure


class Layer(NamedTuple):
    """Values to draw, one for each row, and how.

    Attributes:
        name: For the colour bar, or for a curve's axis.
        title: The plot's, unless the caller gives one.
        style: The caller's keywords for matplotlib, which replace the `defaults`.
        sd: That of each value, which a curve shows as a band.
        zone: The time zone, if the values stand for dates.
    """

    values: Array
    name: str
    title: str
    style: styles.Style
    defaults: Mapping[str, Any] = {}
    sd: Array | None = None
    zone: Any = None


class Panels:
    """The rows of `coords` as they are `arranged`, by default all on one panel.

    `places` are those of all the rows, so every panel shows the same coordinates in the same way.
    In each method, `ax` and `title` are what the user passed to the plot.
    """

    def __init__(self, coords: pd.DataFrame, arranged: Arrangement | None, ax: Any) -> None:
        self.coords, self.arranged = coords, arranged or Arrangement.whole(coords, len(coords))
        first = np.ravel(ax)[0] if np.size(ax) else None
        self.places = Places(coords[self.arranged.columns], first, self.arranged.scattered)
        self.rows, self.are_maps = self.arranged.rows, len(self.places.names) == 2

    def axes(self, ax: Any) -> Array:
        """One Axes for each panel, in a flat array."""
        count = len(self.rows)
        if ax is None:
            return _new_panels(count, self.places) if count > 1 else canvas.new_maps(self.places, 1)
        if np.size(ax) != count:
            raise ValueError(
                f"ax must hold {count} Axes, one for each panel, not {np.size(ax)}. "
                "time= chooses the panels"
            )
        return np.ravel(ax)

    def draw(self, ax: Any, layer: Layer, title: str | None) -> Any:
        """Draw a map or a curve on each panel. Return the axes, as the user gets them."""
        axes, style = self.axes(ax), styles.spelt_out(layer.style, layer.defaults)
        if self.are_maps:
            self._draw_maps(axes, layer, style)
        else:
            self._draw_curves(axes, layer, style)
        return self.finish(ax, axes, title, layer.title)

    def draw_pair(self, ax: Any, layer: Layer, beside: Layer | None, title: str | None) -> Any:
        """As `draw`, with a second layer `beside` a single map if `ax` is None or a pair."""
        if ax is None and beside and self.are_maps and not self.arranged.several:
            ax = canvas.new_maps(self.places, 2)
            if self.arranged.titles[0]:  # their time, which leaves the title to the figure
                captions.entitle(ax, title, layer.title, own=True, captioned=True)
                layer, beside, title = layer._replace(title=""), beside._replace(title=""), None
        if np.size(ax) != 2 or self.arranged.several:
            return self.draw(ax, layer, title)
        first, second = np.ravel(ax)
        self.draw(first, layer, title)
        if beside is None:
            return first
        self.draw(second, beside, "" if title == "" else None)
        return ax

    def finish(self, ax: Any, axes: Array, title: str | None, default: str) -> Any:
        """Title the panels and give them one frame. Return the axes, as the user gets them."""
        titled = list(zip(axes, self.arranged.titles, strict=True))
        # A plot over maps of the same times leaves their titles alone.
        if title is not None or not all(y in x.get_title().splitlines() for x, y in titled):
            for panel, caption in titled:
                if caption:
                    captions.label(panel, title=caption)
            captions.entitle(axes, title, default, ax is None, any(self.arranged.titles))
        if len(axes) > 1:
            corners = np.concatenate([x.dataLim.get_points() for x in axes if x.has_data()])
            for panel in axes:
                panel.update_datalim(corners[np.isfinite(corners).all(axis=1)])
                panel.autoscale_view()
        shown = self.places.take(np.concatenate(self.rows))
        for panel in axes:
            canvas.frame(panel, shown)
        if ax is None:
            captions.label_outer(axes)
        if np.ndim(ax):
            return np.asarray(ax)
        return axes if self.arranged.several else axes[0]

    def _draw_maps(self, axes: Array, layer: Layer, style: styles.Style) -> None:
        values, alone = layer.values, len(axes) == 1
        style = _with_one_scale(style, values[np.concatenate(self.rows)], layer.zone)
        for panel, rows in zip(axes, self.rows, strict=True):
            # The dots of all panels are of one size.
            area = 1 if alone else _DOT_AREA * len(rows) / max(map(len, self.rows))
            visible = rows[self.places.take(rows).visible(values[rows])]
            by_site = _by_site(style, self.coords.index, rows)
            drawn = rows if by_site else visible
            points = self.places.points[drawn]
            artist = canvas.draw_map(panel, points, values[drawn], style | by_site, area)
        if artist.get_array() is None:  # the caller gave the colours
            return
        if alone:
            bar = panel.figure.colorbar(artist, cax=panel.inset_axes((1.03, 0, 0.035, 1)))
        else:
            bar = panel.figure.colorbar(artist, ax=list(axes), fraction=0.04, pad=0.02, aspect=30)
        canvas.label_bar(bar, layer.name, layer.zone)

    def _draw_curves(self, axes: Array, layer: Layer, style: styles.Style) -> None:
        for panel, rows in zip(axes, self.rows, strict=True):
            sd = None if layer.sd is None else layer.sd[rows]
            canvas.draw_curve(panel, self.places.points[rows, 0], layer.values[rows], sd, style)
            captions.label(panel, ylabel=layer.name)
            if layer.zone:
                canvas.date_ticks(panel.yaxis, layer.zone)
        if layer.sd is not None:
            captions.legend(axes)


def _new_panels(count: int, places: Places) -> Array:
    shape = float(np.clip(canvas.shape_of(places), 0.4, 1.3))
    width, abreast = (1.5 * _WIDTH, 3) if shape < 0.6 else (_WIDTH, 4)
    rows = math.ceil(count / max(abreast, math.sqrt(count)))
    each = width, width * shape + 0.35
    axes = canvas.new_grid(count, math.ceil(count / rows), each, margins=(1.4, 0.9))
    axes[0].figure.set_layout_engine("compressed")  # the colour bar is then as tall as the maps
    for other in axes[1:]:
        other.sharex(axes[0])
        other.sharey(axes[0])
    return axes


def _with_one_scale(style: styles.Style, values: Array, zone: Any) -> styles.Style:
    """With one norm for all the values in place of `vmin` and `vmax`, which may be dates."""
    from matplotlib.cm import ScalarMappable

    style, limits = dict(style), []
    for limit in style.pop("vmin", None), style.pop("vmax", None):
        is_date = zone and not isinstance(limit, numbers.Real | None)
        limits.append(as_numbers(in_zone(limit, zone))[0][0] if is_date else limit)
    scale = ScalarMappable(style.get("norm"))
    scale.set_clim(*limits)
    scale.norm.autoscale_None(np.ma.masked_invalid(values))
    return style | {"norm": scale.norm}


def _by_site(style: styles.Style, index: pd.Index, rows: Array) -> styles.Style:
    """The sizes and colours of a panel's rows, if given site by site for it or for all panels."""
    found = {}
    for key, item in style.items():
        listed = isinstance(item, list | np.ndarray | pd.Series)
        if listed and len(item) == len(rows):
            found[key] = align(item, index[rows], key)
        elif listed and len(item) == len(index):
            whole = list(align(item, index, key))
            found[key] = [whole[i] for i in rows]
    return found
