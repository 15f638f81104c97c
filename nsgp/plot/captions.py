"""Where titles, labels and legends go."""

from typing import Any

import numpy as np

from nsgp.common.arguments import Array

_LEGEND_DOT = 14  # the least area of one, in square points


def label(ax: Any, **texts: Any) -> None:
    """Set `xlabel`, `ylabel` or `title`. A column called "cost ($)" is not mathematics."""
    for name, text in texts.items():
        getattr(ax, f"set_{name}")(str(text), parse_math=False, usetex=False)


def literal(texts: Any) -> None:
    for text in texts:
        text.set(parse_math=False, usetex=False)


def entitle(axes: Array, title: Any, default: str, own: bool, captioned: bool = False) -> None:
    """Give a plot the caller's `title`, or else the `default`, which replaces none that is there.

    If the panels are `captioned`, as with their times, it goes above a figure that is the plot's
    `own`, and otherwise above each caption.
    """
    text = default if title is None else str(title)
    if len(axes) == 1 and (title is not None or not captioned):
        if title is not None or not axes[0].get_title():
            label(axes[0], title=text)
    elif text and own:
        axes[0].figure.suptitle(text, parse_math=False, usetex=False)
    elif text:
        for panel in axes:
            label(panel, title=f"{text}\n{panel.get_title()}".strip())


def label_outer(axes: Array) -> None:
    """Of panels that fill a grid row by row and share their scales, label only the outer ones."""
    columns = axes[0].get_gridspec().ncols
    for i, panel in enumerate(axes):
        if i % columns:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
            panel.yaxis.offsetText.set_visible(False)
        if i + columns < len(axes):
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
            panel.xaxis.offsetText.set_visible(False)


def _corner(ax: Any) -> str:
    """Where a legend hides least. matplotlib's own choice does not see the cells of a grid."""
    for artist in ax.collections:
        if hasattr(artist, "get_coordinates") and np.ma.is_masked(cells := artist.get_array()):
            rows, columns = -(-len(cells) // 6), -(-2 * cells.shape[1] // 5)
            heights = {"upper": cells[-rows:], "lower": cells[:rows]}
            counts = {f"{x} left": band[:, :columns].count() for x, band in heights.items()}
            counts |= {f"{x} right": band[:, -columns:].count() for x, band in heights.items()}
            return min(counts, key=counts.__getitem__)
    return "best"


def legend(axes: Any, **options: Any) -> None:
    """One legend, on the first of some panels, for the labelled marks of them all."""
    axes, keys = np.ravel(axes), dict[str, Any]()
    for panel in axes:
        for handle, name in zip(*panel.get_legend_handles_labels(), strict=True):
            keys.setdefault(name, handle)
    if not keys:
        return
    look = {"loc": _corner(axes[0]), "fontsize": "small", "framealpha": 0.85, "handletextpad": 0.5}
    box = axes[0].legend(keys.values(), keys, **look | options)
    literal(box.get_texts())
    for handle in box.legend_handles:
        if hasattr(handle, "set_sizes"):  # dots may be tiny, and of any colour on a scale
            handle.set_sizes(np.maximum(handle.get_sizes(), _LEGEND_DOT))
            if handle.get_array() is not None:
                handle.set(array=None, facecolor="white", edgecolor="black", linewidth=0.6)
