"""Intervals and traces of parameters."""

from typing import Any

import numpy as np

from nsgp.arguments import Array, probability
from nsgp.fit import Fit, draws_of
from nsgp.mcmc.blocks import select
from nsgp.plot import canvas
from nsgp.plot.style import for_line
from nsgp.posterior.problem import problem_of

_MOST_TRACES = 24


def _chosen(fit: Fit, parameters: Any) -> tuple[list[str], Array]:
    draws, layout = draws_of(fit), problem_of(fit).layout.reported()
    default = [name for name, p in layout.parameters.items() if not p.latent] or "*"
    names, every = (
        select(layout, default if parameters is None else parameters),
        layout.entry_names(),
    )
    return names, draws.entries()[..., [every.index(name) for name in names]]


def coefficients(
    fit: Fit, parameters: Any = None, *, level: float = 0.95, ax: Any = None, **style: Any
) -> Any:
    """Draw posterior medians, with central intervals of 50% (thick) and `level` (thin).

    `parameters` are names, prefixes or patterns. By default, the regression coefficients other
    than intercepts, which would dwarf them; if there are none, all but the latent weights.
    `style` is for the intervals and the medians' markers.
    """
    if parameters is None:
        layout = problem_of(fit).layout
        labelled = layout.indices(name for name, p in layout.parameters.items() if p.labels)
        entries = np.array(layout.entry_names())[labelled].tolist()
        parameters = [name for name in entries if not name.endswith("Intercept]")] or None
    (names, draws), tail = _chosen(fit, parameters), (1 - probability(level, "level")) / 2
    low, first, median, third, high = np.quantile(draws, [tail, 0.25, 0.5, 0.75, 1 - tail], (0, 1))
    ax, rows = canvas.new_axes(ax, size=(8, 1.2 + 0.28 * len(names))), -np.arange(len(names))
    ax.axvline(0, color="0.7", linewidth=0.8)
    look = for_line(
        style, color=canvas.COLORS[0], linewidth=1, linestyle="-", marker="o", markersize=4
    )
    bars = {key: look[key] for key in ("color", "linestyle", "alpha") if key in look}
    ax.hlines(rows, low, high, linewidth=look["linewidth"], **bars)
    ax.hlines(rows, first, third, linewidth=3 * look["linewidth"], **bars)
    ax.plot(median, rows, **({"markerfacecolor": "white"} | look | {"linestyle": ""}))
    ax.set_yticks(rows, names, parse_math=False, usetex=False)
    note = " (Laplace approximation)" * fit.approximate
    canvas.label(ax, xlabel=f"median, 50% and {100 * level:g}% intervals{note}")
    return ax


def trace(fit: Fit, parameters: Any = None, *, ax: Any = None, **style: Any) -> Any:
    """Plot each chain's draws in order, one entry to an Axes; of an ensemble, its first walker.

    `parameters` are names, prefixes or patterns. By default, up to 24 entries that are not
    latent weights. `ax` is one Axes for each entry, or a single one for all.
    `style` is for the lines.
    """
    names, draws = _chosen(fit, parameters)
    names, draws = (
        names[: _MOST_TRACES if parameters is None else None],
        draws[:, : draws.shape[1] // fit.walkers],
    )
    if ax is None:
        columns = min(3, -(-len(names) // 4))
        rows = -(-len(names) // columns)
        panels = np.ravel(
            canvas.new_axes(None, rows, columns, (1.5 + 4.5 * columns, 0.6 + 1.5 * rows))
        )
        for spare in panels[len(names) :]:
            spare.remove()
        ax = panels[: len(names)] if len(names) > 1 else panels[0]
    if np.ndim(ax) and np.size(ax) < len(names):
        raise ValueError(f"{len(names)} entries need as many axes, not {np.size(ax)}: {names}")
    together = not np.ndim(ax) and len(names) > 1
    for i, name in enumerate(names):
        panel = np.ravel(ax)[0 if together else i]
        for chain, series in enumerate(draws[..., i]):
            colour = canvas.COLORS[(i if together else chain) % len(canvas.COLORS)]
            look = for_line(style, color=colour, linewidth=0.5, alpha=0.8, label=name)
            panel.plot(series, **(look | {"label": None} if chain else look))
        canvas.label(panel, xlabel="draw" + " (Laplace approximation)" * fit.approximate)
        panel.set_title("" if together else name, parse_math=False, usetex=False, fontsize="small")
    for text in ax.legend(fontsize="small").get_texts() if together else ():
        text.set(parse_math=False, usetex=False)
    return ax
