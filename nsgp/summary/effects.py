"""All that one covariate does to a field: its partial dependence (Friedman 2001)."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, suggest
from nsgp.data import dates
from nsgp.data.sites import Sites
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, Node, some_rows
from nsgp.processes.base import Values

_DRAWS, _ROWS, _POINTS = 400, 30, 100
_MOST_ENTRIES = 30_000  # rows times values: with many categories, fewer rows are averaged over


class Effect(NamedTuple):
    """`draws`, (draw, value), are the field's departures from its average over the training rows.

    `values` are evenly spaced numbers or times if `continuous`, and otherwise all that occur.
    """

    values: pd.Index
    draws: Array
    continuous: bool


def effect_of(draws: Draws, covariate: Any, field: str) -> Effect:
    """The field is averaged over some training rows, each with the covariate set to each value."""
    problem = draws.problem
    root = _root(problem, covariate, field)
    values, shares, continuous = _values(problem, covariate)
    rows = some_rows(problem.data.sites, int(np.clip(_MOST_ENTRIES // len(values), 1, _ROWS)))
    table = problem.data.table.iloc[np.tile(rows, len(values))].copy()
    table[covariate] = values.repeat(len(rows)).array
    evaluator = Evaluator({}, Sites(table, problem.data.schema), 1)

    def profile(draw: Values) -> Array:
        real = evaluator.field(root, draw)
        if root.process.matrix:  # the log of the ranges' geometric mean
            real = np.linalg.slogdet(real)[1] / (2 * real.shape[1])
        return real.reshape(len(values), -1).mean(axis=1)

    found = np.array([profile(draw) for draw in draws.choose(draws.count(None, _DRAWS))])
    return Effect(values, found - (found @ shares)[:, None], continuous)


def _root(problem: Problem, covariate: Any, field: str) -> Node:
    fields = {re.sub(r"(?<![^.])anisotropy$", "range", slot): slot for slot in problem.roots}
    if (slot := fields.get(field, field)) not in problem.roots:
        raise ValueError(f"field must be one of {list(fields)}, not {field!r}")
    if covariate not in (read := problem.covariates[slot]):
        for gp in problem.covariance.processes:
            if covariate in (*gp.axes.covariates, gp.axes.by):
                raise ValueError(
                    f"{covariate!r} acts through the process {gp.name!r}, and not through the "
                    f"{field}. fit.term({gp.name!r}, table) gives that at any values of it"
                )
        others = [name for name, each in fields.items() if covariate in problem.covariates[each]]
        advice = (
            f"Pass field={others[0]!r}" if others else suggest(covariate, sorted(map(str, read)))
        )
        raise ValueError(
            f"the {field} does not depend on {covariate!r} in this model. "
            + (advice if others or read else "It has no covariates")
        )
    return problem.roots[slot]


def _values(problem: Problem, name: Any) -> tuple[pd.Index, Array, bool]:
    """The values to try, the share of the training rows nearest to each, and if they are a grid."""
    column = problem.data.table[name]
    counts = column.value_counts(normalize=True, sort=False).sort_index()
    if isinstance(column.dtype, pd.CategoricalDtype) or len(counts) <= 2:
        return counts.index, counts.to_numpy(), False
    numbers = problem.data.sites.column(name)
    grid = np.linspace(numbers.min(), numbers.max(), _POINTS)
    shares = np.bincount(np.searchsorted((grid[1:] + grid[:-1]) / 2, numbers), minlength=_POINTS)
    times = problem.data.schema.times.get(name)
    values = pd.Index(grid if times is None else dates.from_days(grid, times))
    try:
        table = problem.data.table.iloc[np.zeros(_POINTS, int)].copy()
        table[name] = values.array
        layout = problem.layout
        Evaluator(problem.roots, Sites(table, problem.data.schema)).fields(
            layout.constrain(layout.initial())
        )
    except ValueError:  # a formula takes the numbers as categories
        return counts.index, counts.to_numpy(), False
    return values, shares / len(numbers), True
