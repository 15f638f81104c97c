"""The caller's matplotlib keywords, for whichever artist the data turn out to need.

Short names such as `lw` are spelt out, so that they replace a default rather than clash with it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

Style = dict[str, Any]
_COLOUR_SCALE = ("cmap", "norm", "vmin", "vmax")
# What a line calls the parts of its markers, and what a collection of points does.
_MARKER_PARTS = {
    "markeredgecolor": "edgecolor",
    "markerfacecolor": "facecolor",
    "markeredgewidth": "linewidth",
}
# With any of these, a grid is drawn as points and not as cells.
OF_POINTS = {"s", "marker", "markersize", *_MARKER_PARTS}


def spelt_out(style: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> Style:
    """The caller's keywords over the `defaults`, whose colour limits give way to a given norm."""
    from matplotlib import cbook, collections, lines

    given = cbook.normalize_kwargs(dict(style), lines.Line2D)
    # A collection takes `dashes` for `linestyle`, but a line's is a different thing.
    dashes = {"dashes": given.pop("dashes")} if "dashes" in given else {}
    given = cbook.normalize_kwargs(given, collections.LineCollection) | dashes
    replaced = ("vmin", "vmax") * (not isinstance(given.get("norm", ""), str | None))
    return {k: item for k, item in (defaults or {}).items() if k not in replaced} | given


def _renamed(style: Style, names: Mapping[str, str]) -> Style:
    return {names.get(key, key): item for key, item in style.items()}


def for_line(style: Mapping[str, Any], **defaults: Any) -> Style:
    given = without_colour_scale(spelt_out(style))
    if "s" in given:
        given["markersize"] = np.sqrt(given.pop("s"))
    parts = {"edgecolor": "markeredgecolor", "facecolor": "markerfacecolor"}
    return defaults | _renamed(given, parts)


def for_patch(style: Mapping[str, Any], **defaults: Any) -> Style:
    """For bars and outlines, which have an edge and a face but no marker."""
    return defaults | _renamed(spelt_out(style), _MARKER_PARTS | {"dashes": "linestyle"})


def for_points(style: Mapping[str, Any], **defaults: Any) -> Style:
    from matplotlib.markers import MarkerStyle

    given = for_patch(style)
    if "markersize" in given:
        given["s"] = np.square(given.pop("markersize"))
    # No outline is drawn, unless it was styled or is all there is of the marker.
    filled = MarkerStyle("o" if given.get("marker") is None else given["marker"]).is_filled()
    outlined = not filled or given.keys() & {"edgecolor", "facecolor", "linestyle"}
    return defaults | ({} if outlined else {"linewidth": 0}) | given


def without_colour_scale(style: Style) -> Style:
    return {key: item for key, item in style.items() if key not in _COLOUR_SCALE}
