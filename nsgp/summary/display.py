"""The text and HTML that show a model or a fit."""

import html
from collections.abc import Callable

import numpy as np
import pandas as pd

from nsgp.common.arguments import list_rows
from nsgp.common.component import brief
from nsgp.fitting.result import Result
from nsgp.machine import notices
from nsgp.posterior.problem import Problem
from nsgp.priors import Prior
from nsgp.summary.description import describe
from nsgp.summary.wording import text_html

_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}


def _covariance(problem: Problem) -> dict[str, object]:
    """The mean and the nugget, and the parts of each process."""
    first, *_ = every = problem.covariance.processes
    common = problem.processes if first.name is None else ("mean", "nugget")
    parts: dict[str, object] = {slot: problem.processes[slot] for slot in common}
    for gp in every:
        if gp.name is not None:
            parts[gp.name] = f"GP over {', '.join(map(str, gp.axes.names))}"
            parts |= {slot: problem.processes[slot] for slot in gp.slots}
        parts[gp.smoothness_name] = "estimated" if isinstance(gp.nu, Prior) else brief(gp.nu)
        if gp.axes.by is not None:
            parts[gp.by_key] = gp.axes.by
        if gp.axes.within:
            key = "replicates" if gp.name is None else f"{gp.prefix}within"
            parts[key] = ", ".join(map(str, gp.axes.within))
    return parts


def model_text(problem: Problem) -> str:
    space, layout = problem.data.space, problem.layout
    where = ", ".join(map(str, space.columns)) + ", on the sphere" * (space.geometry == "sphere")
    where += f", over {space.time}" * (space.time is not None)
    parts = {**_covariance(problem), "likelihood": problem.likelihood}
    for gp in problem.covariance.processes:
        own = (gp.prefix * (slot in gp.fields) + slot for slot in problem.own.slots)
        parts |= dict.fromkeys(own, "from the likelihood")
    if (family := problem.observation.family_text()) is not None:
        parts = {"family": family, **parts}
    if (reference := problem.data.schema.reference) is not None and reference.wkt:
        parts["crs"] = reference.name
    if space.axis_scale is not None:
        parts["axis_scale"] = brief(space.axis_scale)
    if problem.observation.warp is not None:
        parts["transform"] = problem.observation.warp
    if (outliers := problem.observation.outliers) is not None:
        parts["outliers"] = f"{outliers.sum():,} ({list_rows(outliers, problem.data.table.index)})"
    lines = [f"Model of {problem.spec.response!r} at {len(problem.z):,} sites ({where})"]
    lines += [f"  {name:<{max(11, *map(len, parts))}} {part}" for name, part in parts.items()]
    more = f", and {len(layout.structures)} of varying size" * bool(layout.structures)
    lines.append(f"Priors ({layout.size} parameters{more})")
    priors = {
        name + str(list(shape)) * bool(shape): repr(layout.parameters[name].prior)
        for name, shape in layout.shapes.items()
    } | {name: repr(structure) for name, structure in layout.structures.items()}
    width = max(map(len, priors), default=0)
    lines += [f"  {name:<{width}} ~ {prior}" for name, prior in priors.items()]
    if problem.bounds:
        lines += ["Bounds", f"  anisotropy at every training site: {problem.bounds}"]
    return "\n".join(lines)


def fit_heading(result: Result) -> str:
    (chains, draws), problem = result.draws.shape, result.draws.problem
    how = f"{chains} chain{'s' * (chains > 1)} of {result.length:,} draws"
    how += f" x {result.walkers} walkers" * (result.walkers > 1)
    how += ", interrupted" * (not result.complete)
    if result.approximate:
        how = f"approximate (Laplace), {draws:,} draws"
    return f"Fit of {problem.spec.response!r} at {len(problem.z):,} sites: {how}"


def _short_summary(result: Result) -> tuple[pd.DataFrame, str]:
    layout, table = result.draws.problem.layout, result.summary().dropna(axis=1, how="all")
    latent = layout.indices(name for name, p in layout.parameters.items() if p.latent)
    table = table.drop(table.index[latent]).rename_axis(None)
    for name in table.columns:
        table[name] = table[name].map(_FORMATS.get(name, "{:.4g}").format)
    return table, f"and {len(latent)} latent weights; see summary()" * bool(len(latent))


def fit_text(result: Result) -> str:
    if not result.draws.shape[1]:
        return fit_heading(result)
    table, note = _short_summary(result)
    return f"{fit_heading(result)}\n{table.to_string()}\n{note}".rstrip()


def fit_html(result: Result) -> str:
    """The description, and then the table of parameters, folded away."""
    heading = html.escape(fit_heading(result))
    if not result.draws.shape[1]:
        return f"<p><b>{heading}</b></p>"
    words = _or_excuse("description", lambda: text_html(describe(result.draws)))
    table = _or_excuse("table", lambda: _table_html(result))
    return f"{words}<details><summary>{heading}</summary>{table}</details>"


def _table_html(result: Result) -> str:
    with notices.recording(), np.errstate(all="ignore"):
        table, note = _short_summary(result)
    return f"{table.to_html()}<p>{note}</p>"


def _or_excuse(what: str, make: Callable[[], str]) -> str:
    """A notebook shows a fit unasked, so a plugin's error must not end the cell."""
    try:
        return make()
    except Exception as error:
        return f"<p>No {what} could be made: {html.escape(repr(error))}</p>"
