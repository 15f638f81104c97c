"""Intervals and traces of parameters."""

from typing import Any

import numpy as np

from nsgp.common.arguments import Array, probability
from nsgp.fit import Fit, draws_of
from nsgp.mcmc.blocks import select
from nsgp.plot import canvas, captions, labels
from nsgp.plot.style import for_line
from nsgp.posterior.problem import problem_of
from nsgp.processes.constant import Constant
from nsgp.processes.covariance_regression import CovarianceRegression
from nsgp.processes.groups import Groups
from nsgp.processes.knot_gp import KnotGP
from nsgp.processes.linear import Linear
from nsgp.processes.multiscale import BoundedMultiscale, Multiscale
from nsgp.processes.smooth import Smooth

_MOST_TRACES = 24
_DWARFED = 100  # intervals that differ by this factor get an axis that is logarithmic far from zero
# The parameters that halve when the field does.
_IN_FIELD_UNITS: dict[type, tuple[str, ...]] = {
    Linear: ("coefficients",),
    Multiscale: ("constant", "scales"),
    BoundedMultiscale: ("constant", "scales"),
    KnotGP: ("mean", "sd"),
    Smooth: ("slope", "sd"),
    Groups: ("sd",),
}


def _as_range(
    kind: type, key: str, squared: bool, entry: str, draws: Array, unit: str | None, named: bool
) -> tuple[str, Array]:
    """The label and draws of an entry of a process's parameter, with a squared range as a range.

    The process is of this `kind`, and if `squared` it is a log squared range or a term of one. An
    entry that the caller `named` keeps its draws, and its label says what they are.
    """
    part = entry.removeprefix("anisotropy.")
    if (kind is Constant and squared) or (kind is CovarianceRegression and key == "psi"):
        if named:
            return f"{entry} (a squared range)", draws
        name = part.replace("squared_", "") if "squared_" in part else f"range, √{part}"
        return labels.with_unit(name, unit), np.sqrt(draws)
    if squared and kind not in _IN_FIELD_UNITS:
        return f"{entry} (of a squared range's field)", draws
    if not squared or key not in _IN_FIELD_UNITS[kind]:
        return entry, draws
    if named:
        return f"{entry} (of a log squared range)", draws
    field, _, rest = part.partition(".")
    which = field.replace("squared_", "") if "squared_" in field else f"range ({field})"
    return f"log {which}: {rest}", draws / 2


def _chosen(fit: Fit, parameters: Any, named: bool) -> tuple[list[str], Array]:
    """Labels, and draws (chain, draw, entry)."""
    draws, problem = draws_of(fit), problem_of(fit)
    layout, unit = problem.layout.reported(), labels.distance_unit(problem.data)
    default = [name for name, p in layout.parameters.items() if not p.latent] or "*"
    names = select(layout, default if parameters is None else parameters)
    place = {name: i for i, name in enumerate(layout.entry_names())}
    values, texts = draws.entries()[..., [place[name] for name in names]], list(names)
    ranges = list(filter(labels.is_squared_range, problem.nodes()))
    ranges += [term for node in ranges for term in node.summands.values()]
    owners = {name: (node, key) for node in problem.nodes() for key, name in node.names.items()}
    for i, name in enumerate(names):
        if owner := owners.get(name.partition("[")[0]):
            node, key = owner
            own = type(node.process), key, node in ranges, name.removeprefix(node.prefix)
            text, values[..., i] = _as_range(*own, values[..., i], unit, named)
            texts[i] = node.prefix + text
    return texts, values


def coefficients(
    fit: Fit,
    parameters: Any = None,
    *,
    level: float = 0.95,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw posterior medians, with central intervals of 50% (thick) and `level` (thin).

    Args:
        fit: A fit.
        parameters: Names, prefixes or patterns, whose values are those of `fit.summary()`. By
            default, the regression coefficients other than intercepts, which would dwarf them, and
            the scales of `Multiscale`; if there are none, all but the latent weights. The default
            shows ranges: a squared range's root, and half of a coefficient of its logarithm.
        level: The probability in the thin interval.
        title: In place of the default; "" for none.
        ax: Axes.
        **style: For the intervals and the medians' markers.
    """
    if not (named := parameters is not None):
        layout = problem_of(fit).layout
        listed = (name for name, p in layout.parameters.items() if p.labels and not p.latent)
        entries = np.array(layout.entry_names())[layout.indices(listed)].tolist()
        parameters = [name for name in entries if not name.endswith("Intercept]")] or None
    (names, draws), tail = _chosen(fit, parameters, named), (1 - probability(level, "level")) / 2
    low, first, median, third, high = np.quantile(draws, [tail, 0.25, 0.5, 0.75, 1 - tail], (0, 1))
    size = max(8, 4.5 + 0.075 * max(map(len, names))), 1.7 + 0.28 * len(names)  # room for the names
    ax, rows = canvas.new_axes(ax, size=size), -np.arange(len(names))
    ax.axvline(0, color="0.7", linewidth=0.8)
    look = for_line(
        style, color=canvas.COLORS[0], linewidth=1, linestyle="-", marker="o", markersize=4
    )
    bars = {key: look[key] for key in ("color", "linestyle", "alpha") if key in look}
    ax.hlines(rows, low, high, linewidth=look["linewidth"], label=f"{100 * level:g}%", **bars)
    ax.hlines(rows, first, third, linewidth=3 * look["linewidth"], label="50%", **bars)
    dots = {"markerfacecolor": "white", "label": "median"} | look | {"linestyle": ""}
    ax.plot(median, rows, **dots)
    ax.set_ylim(-len(names) + 0.3, 1.7)  # the first row is the legend's
    captions.legend(ax, loc="upper right", ncols=3, borderaxespad=0.2)
    sizes = np.maximum(np.abs(low), np.abs(high))
    if sizes.max() > _DWARFED * (typical := np.quantile(sizes, 0.25)) > 0:
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)), linscale=2)
        ax.xaxis.set_major_formatter("{x:,g}")
        ax.xaxis.get_major_locator().set_params(numticks=9)
    ax.set_yticks(rows, names, parse_math=False, usetex=False)
    note = " (Laplace approximation)" * fit.approximate
    scale = ", on a log scale away from zero" * (ax.get_xscale() == "symlog")
    captions.label(ax, xlabel=f"value{scale}{note}")
    captions.entitle(np.ravel(ax), title, "Posterior medians and intervals", False)
    return ax


def trace(
    fit: Fit, parameters: Any = None, *, title: str | None = None, ax: Any = None, **style: Any
) -> Any:
    """Plot each chain's draws in order, one entry to an Axes; of an ensemble, its first walker.

    Args:
        fit: A fit.
        parameters: Names, prefixes or patterns, whose values are those of `fit.draws`. By default,
            up to 24 entries that are not latent weights, with ranges as in `coefficients`.
        title: Above the entries' names; "" for none.
        ax: One Axes for each entry, or a single one for all.
        **style: For the lines.
    """
    (names, draws), own = _chosen(fit, parameters, parameters is not None), ax is None
    if parameters is None:
        names = names[:_MOST_TRACES]
    draws = draws[:, : draws.shape[1] // fit.walkers]
    if own:
        grid = canvas.new_grid(len(names), min(3, -(-len(names) // 4)), (4.5, 1.5), (1.5, 1.1))
        ax = grid if len(names) > 1 else grid[0]
    if np.ndim(ax) and np.size(ax) < len(names):
        raise ValueError(
            f"{len(names)} entries need as many axes, not {np.size(ax)}: {names}. Pass one Axes "
            "for all of them, or choose fewer with parameters="
        )
    together = not np.ndim(ax) and len(names) > 1
    for i, name in enumerate(names):
        panel = np.ravel(ax)[0 if together else i]
        for chain, series in enumerate(draws[..., i]):
            colour = canvas.COLORS[(i if together else chain) % len(canvas.COLORS)]
            key = name if together else f"chain {chain + 1}"
            look = for_line(style, color=colour, linewidth=0.5, alpha=0.8, label=key)
            panel.plot(series, **(look | {"label": None} if chain and together else look))
        if not own or i + panel.get_gridspec().ncols >= len(names):
            captions.label(panel, xlabel="draw" + " (Laplace approximation)" * fit.approximate)
        if not together:
            panel.set_title(name, parse_math=False, usetex=False, fontsize="small")
    axes = np.ravel(ax)[: len(names)]
    captions.entitle(axes, title, "Posterior draws" * (own or together), own, not together)
    if together or len(draws) > 1:
        captions.legend(axes[:1], fontsize="x-small", ncols=1 if together else 4)
    return ax
