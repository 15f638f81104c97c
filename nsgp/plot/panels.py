"""Drawing an arrangement: one panel, or several with their scales in common."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.columns import align
from nsgp.plot import canvas, captions
from nsgp.plot import style as styles
from nsgp.plot.arrangement import Arrangement
from nsgp.plot.places import Places

_WIDTH = 3.2  # of a panel, in inches
_DOT_AREA = 0.4  # in a panel, over that in a whole figure


class Heading(NamedTuple):
    """A plot's title: the caller's, if any, and its own."""

    given: str | None
    default: str


def places_for(coords: pd.DataFrame, arranged: Arrangement, ax: Any) -> Places:
    """Of all the rows, so that every panel shows the same coordinates in the same way."""
    first = np.ravel(ax)[0] if np.ndim(ax) and np.size(ax) else ax
    return Places(coords[arranged.columns], first, arranged.scattered)


def _new_panels(count: int, places: Places) -> Array:
    shape = float(np.clip(canvas.shape_of(places), 0.4, 1.3))
    width, abreast = (1.5 * _WIDTH, 3) if shape < 0.6 else (_WIDTH, 4)
    rows = math.ceil(count / max(abreast, math.sqrt(count)))
    axes = canvas.new_grid(
        count, math.ceil(count / rows), (width, width * shape + 0.35), (1.4, 0.9)
    )
    axes[0].figure.set_layout_engine("compressed")  # the colour bar is then as tall as the maps
    for other in axes[1:]:
        other.sharex(axes[0])
        other.sharey(axes[0])
    return axes


def axes_for(ax: Any, arranged: Arrangement, places: Places) -> Array:
    """One Axes for each panel, in a flat array."""
    count = len(arranged.rows)
    if ax is None:
        return _new_panels(count, places) if count > 1 else canvas.new_maps(places, 1)
    if np.size(ax) != count:
        raise ValueError(
            f"ax must hold {count} Axes, one for each panel, not {np.size(ax)}. "
            "time= chooses the panels"
        )
    return np.ravel(ax)


def finish(ax: Any, axes: Array, arranged: Arrangement, places: Places, heading: Heading) -> Any:
    """Title the panels and give them one frame. Return what the plot does."""
    titled = list(zip(axes, arranged.titles, strict=True))
    # A layer over maps of the same times leaves their titles alone.
    if heading.given is not None or not all(y in x.get_title().splitlines() for x, y in titled):
        for panel, title in titled:
            if title:
                captions.label(panel, title=title)
        captions.entitle(axes, *heading, ax is None, any(arranged.titles))
    if len(axes) > 1:
        corners = np.concatenate([x.dataLim.get_points() for x in axes if x.has_data()])
        for panel in axes:
            panel.update_datalim(corners[np.isfinite(corners).all(axis=1)])
            panel.autoscale_view()
            if len(places.names) == 2:
                canvas.frame_map(panel, places)
    if ax is None and len(axes) > 1:
        captions.label_outer(axes)
    if np.ndim(ax):
        return np.asarray(ax)
    return axes if arranged.several else axes[0]


def pair(
    ax: Any,
    places: Places,
    arranged: Arrangement,
    draw: Callable[[Any, bool, Heading], Any],
    heading: Heading,
    beside: str | None,
) -> Any:
    """Call `draw(axes, second, heading)` for a map, and for one with the title `beside` if any."""
    headings = [heading, Heading("" if heading.given == "" else None, beside or "")]
    if ax is None and beside and not arranged.several and len(places.names) == 2:
        ax = canvas.new_maps(places, 2)
        if arranged.titles[0]:  # their time, which leaves the heading to the figure
            captions.entitle(ax, *heading, own=True, captioned=True)
            headings = [Heading(None, "")] * 2
    if not (np.ndim(ax) and np.size(ax) == 2) or arranged.several:
        return draw(ax, False, heading)
    first, second = np.ravel(ax)
    draw(first, False, headings[0])
    if beside is None:
        return first
    draw(second, True, headings[1])
    return ax


def _one_scale(style: styles.Style, values: Array) -> styles.Style:
    from matplotlib.cm import ScalarMappable

    scale = ScalarMappable(style.get("norm"))
    scale.set_clim(style.get("vmin"), style.get("vmax"))
    scale.norm.autoscale_None(np.ma.masked_invalid(values))
    rest = {key: item for key, item in style.items() if key not in ("vmin", "vmax")}
    return rest | {"norm": scale.norm}


def _of_rows(style: styles.Style, index: pd.Index, rows: Array) -> styles.Style:
    """With the sizes and colours that were given site by site cut down to these rows."""
    cut = dict(style)
    for key, item in style.items():
        if isinstance(item, list | np.ndarray | pd.Series) and len(item) == len(index) != len(rows):
            whole = align(item, index, key)
            listed = isinstance(whole, list)
            cut[key] = [whole[i] for i in rows] if listed else np.asarray(whole)[rows]
    return cut


def draw(
    ax: Any,
    places: Places,
    arranged: Arrangement,
    values: Array,
    name: str,
    style: Any,
    heading: Heading,
    *,
    sd: Array | None = None,
    zone: Any = None,
    **defaults: Any,
) -> Any:
    """As `canvas.draw`, on each panel."""
    axes, style = axes_for(ax, arranged, places), styles.spelt_out(style, defaults)
    shown, maps = np.concatenate(arranged.rows), len(axes) > 1 and len(places.names) == 2
    if maps:
        style = _one_scale(canvas.with_date_limits(style, zone), values[shown])
    for panel, rows in zip(axes, arranged.rows, strict=True):
        here, look = places.take(rows), _of_rows(style, places.index, rows)
        if maps:
            area = _DOT_AREA * len(rows) / max(map(len, arranged.rows))  # for dots of one size
            artist = canvas.draw_map(panel, here, values[rows], look, area)
        else:
            spread = None if sd is None else sd[rows]
            canvas.draw(panel, here, values[rows], name, look, sd=spread, zone=zone)
    if maps and artist.get_array() is not None:
        bar = axes[-1].figure.colorbar(artist, ax=list(axes), fraction=0.04, pad=0.02, aspect=30)
        canvas.label_bar(bar, name, zone)
    if sd is not None and len(places.names) == 1:
        captions.legend(axes)
    return finish(ax, axes, arranged, places.take(shown), heading)
