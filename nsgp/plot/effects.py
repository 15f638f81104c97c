"""What a covariate does to a field."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import probability
from nsgp.data.columns import as_label
from nsgp.fit import Fit, draws_of
from nsgp.plot import canvas, captions, labels
from nsgp.plot.style import for_line
from nsgp.posterior.problem import problem_of
from nsgp.posterior.tree import some_rows
from nsgp.summary.effects import effect_of

_MOST_NAMED, _MOST_TICKS = 40, 1000  # categories that get a label, and rows that get a tick
_PLAIN_SPAN = 6  # a ratio: a shorter axis of factors has evenly spaced numbers, and not powers of 2
_NAMES = {"sd": "SD", "anisotropy": "range", "time_range": "range in time"}


def effect(
    fit: Fit,
    covariate: Any,
    *,
    field: str = "mean",
    level: float = 0.95,
    units: str | None = None,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw all that a covariate does to a field, through every term that reads it, with a band.

    The field is averaged over up to 30 training rows, each with the covariate set to every value
    in turn. It is shown against its own average over the covariate's training values: as a
    difference for the mean, on z's scale, and as a factor for the other fields. Ticks mark the
    training values. Categories get intervals, and more than 40 are ranked by their effect.

    Args:
        fit: A fit.
        covariate: The name of a column.
        field: "mean", "sd", "nugget", "range" or "time_range". The range is the geometric mean
            over the directions. That of a `GP` follows its name, as in "lasting.sd".
        level: The probability in the band, at each value.
        units: The response's, for the label.
        title: In place of the default; "" for none.
        ax: Axes.
        **style: For the line, or for the categories' markers.
    """
    problem, tail = problem_of(fit), (1 - probability(level, "level")) / 2
    units = labels.check_units(units) if labels.z_is_response(problem) else None
    values, draws, continuous = effect_of(draws_of(fit), covariate, field)
    limits = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    low, median, high = limits if field == "mean" else np.exp(limits)
    ax, band = canvas.new_axes(ax), f"{100 * level:g}% interval"
    ax.axhline(field != "mean", color="0.7", linewidth=0.8)
    xlabel = str(covariate)
    if continuous:
        look = for_line(style, color=canvas.COLORS[0], label="median")
        ax.fill_between(values, low, high, color=look["color"], alpha=0.25, linewidth=0, label=band)
        ax.plot(values, median, **look)
        seen = problem.data.table[covariate].iloc[some_rows(problem.data.table, _MOST_TICKS)]
        ticks = {"color": "0.4", "alpha": 0.4, "transform": ax.get_xaxis_transform()}
        ax.plot(seen, np.full(len(seen), 0.02), "|", **ticks)
        if isinstance(values, pd.DatetimeIndex):
            canvas.date_ticks(ax.xaxis, values.tz)
    else:
        named = len(values) <= _MOST_NAMED
        places = np.arange(len(values)) if named else median.argsort().argsort() + 1
        look = for_line(style, color=canvas.COLORS[0], marker="o", markersize=4 if named else 2)
        ax.vlines(places, low, high, color=look["color"], alpha=1 if named else 0.25, label=band)
        ax.plot(places, median, **{"label": "median"} | look | {"linestyle": ""})
        if named:
            names = [as_label(value) for value in values]
            turned = {"rotation": 90} if sum(len(str(name)) + 1 for name in names) > 60 else {}
            ax.set_xticks(places, names, parse_math=False, usetex=False, **turned)
            ax.set_xlim(-0.5, len(values) - 0.5)
        else:
            xlabel = f"the {len(values):,} levels of {covariate}, ranked"
    process, _, kind = field.rpartition(".")
    name = _NAMES.get(kind, kind) + f" of {process}" * bool(process)
    if field == "mean":
        ylabel = labels.with_unit(f"change in {labels.z_name(problem)}", units)
    else:
        ylabel = f"factor on the {name}"
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
        if high.max() < _PLAIN_SPAN * low.min():
            canvas.number_ticks(ax.yaxis, high.max(), 7)
    ax.margins(y=0.15)  # room for the legend
    captions.legend(ax, loc="upper center", ncols=2)
    captions.label(ax, xlabel=xlabel, ylabel=ylabel)
    captions.entitle(np.array([ax]), title, f"Effect of {covariate} on the {name}", own=False)
    return ax
