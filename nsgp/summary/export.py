"""Conversion to ArviZ."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, require_memory
from nsgp.common.extras import require
from nsgp.errors import warn
from nsgp.fitting.result import Result
from nsgp.machine.threads import serial_blas
from nsgp.mcmc import diagnostics
from nsgp.observation.base import LATENT
from nsgp.posterior.draws import evenly_spaced
from nsgp.posterior.problem import Problem
from nsgp.predictive.conditionals import conditionals, log_density
from nsgp.processes.base import Values
from nsgp.validation import loo

_ARVIZ_NAMES = {"acceptance": "acceptance_rate", "steps": "n_steps"}


def _claim(name: Any, taken: set[str]) -> str:
    """A new name for a variable or a dimension. In a DataTree or netCDF, names are paths."""
    text = "".join(c if c.isprintable() and c != "/" else "_" for c in str(name))
    while text in taken or not text.strip(". "):
        text += "_"
    taken.add(text)
    return text


def _log_likelihood(problem: Problem, draws: Mapping[str, Array], asked: bool) -> Array | None:
    """log p(y_i | y_-i, draw), (chain, draw, site). Unless `asked`, None if that cannot be had."""
    chains, count = next(iter(draws.values())).shape[:2]
    size = chains * count * len(problem.z)
    what = f"The log likelihood of {chains * count:,} draws at {len(problem.z):,} sites"
    if not asked and size > loo.MOST_DENSITIES:
        warn(
            f"{what} would take {8 * size / 1e9:,.1f} GB, and is left out. For arviz.loo, pass "
            "fewer draws= or log_likelihood=True; otherwise log_likelihood=False.",
            UserWarning,
        )
        return None
    require_memory(size, what, "Pass a smaller draws=, or use fit.loo().")
    out = np.empty((chains * count, len(problem.z)))
    values: list[Values] = [
        {name: x[at] for name, x in draws.items()} for at in np.ndindex(chains, count)
    ]
    try:
        with serial_blas:
            for i, component in enumerate(conditionals(problem, values)):
                out[i] = log_density(problem, values[i], component)
    except (NotImplementedError, ValueError) as error:
        if asked:
            raise
        if isinstance(error, ValueError):
            skip = "log_likelihood=False skips it without a warning"
            warn(f"The log likelihood is left out: {error}. {skip}", UserWarning)
        return None
    return out.reshape(chains, count, -1)


def _sample_stats(stats: Mapping[str, Array]) -> dict[str, Array]:
    flags = {name: x > 0 for name, x in stats.items() if name.startswith("diverging")}
    # ArviZ reads one flag, which must speak for every update.
    merged = {} if (diverged := diagnostics.diverged(stats)) is None else {"diverging": diverged}
    return {**stats, **flags, **merged}


def to_arviz(result: Result, asked: int | None, log_likelihood: bool | None) -> Any:
    problem, kept = result.require_draws().problem, evenly_spaced(result.length, asked)
    draws = {name: x[:, kept] for name, x in result.draws.values.items()}
    stats = {name: x[:, kept] for name, x in result.stats.items()}
    arviz = require("arviz", "to_arviz")

    taken = {"chain", "draw"}
    # Apart from the parameters, or every summary and plot would have a panel for each row.
    apart = [name for name in draws if name == LATENT or name in problem.layout.structures]
    shown = {name: x for name, x in draws.items() if name not in apart}
    shown |= {name: x[:, kept] for name, x in result.draws.summaries.items()}
    names, layout = {name: _claim(name, taken) for name in shown}, problem.layout.reported()
    groups: dict[str, Any] = {"posterior": {new: shown[name] for name, new in names.items()}}
    coords, dims = {}, {}
    for name, new in names.items():
        labels, axes = layout.parameters[name].labels, shown[name].ndim - 2
        if labels is not None and axes == 1:
            dims[new] = [_claim(f"{new}_term", taken)]
            numeric = all(isinstance(label, numbers.Real) for label in labels)
            coords[dims[new][0]] = list(labels if numeric else map(str, labels))
        elif axes:
            dims[new] = [_claim(f"{new}_dim_{axis}", taken) for axis in range(axes)]
    # Groups share their dimensions, but may each have a scalar "sd".
    taken -= set(names.values()) - set(dims)
    if stats:
        own = set(taken)
        groups["sample_stats"] = {
            _claim(_ARVIZ_NAMES.get(name, name), own): x for name, x in _sample_stats(stats).items()
        }
    response = _claim(problem.spec.response, taken)
    groups["observed_data"] = {response: problem.y.copy()}
    if apart:
        groups["latent"] = {_claim(name, taken): draws[name] for name in apart}
    if log_likelihood is None or log_likelihood:
        pointwise = _log_likelihood(problem, draws, bool(log_likelihood))
        groups |= {} if pointwise is None else {"log_likelihood": {response: pointwise}}
    options: dict[str, Any] = {"coords": coords, "dims": dims}
    if arviz.__version__.startswith("0."):
        latent = groups.pop("latent", None)
        data = arviz.from_dict(**groups, **options)
        if latent is not None:
            data.add_groups(latent=arviz.dict_to_dataset(latent))
    else:
        data = arviz.from_dict(groups, **options)
    method = "Laplace approximation" if result.approximate else "MCMC"
    data.posterior.attrs.update(inference_library="nsgp", method=method)
    return data
