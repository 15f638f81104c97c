"""Checks that the parts of a saved fit belong together. Each failure is a `FileFormatError`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, require_memory
from nsgp.data import crs, dates
from nsgp.errors import FileFormatError
from nsgp.observation.base import LATENT, ObservationModel
from nsgp.observation.columns import CATEGORIES
from nsgp.posterior import sums
from nsgp.posterior.layout import Layout
from nsgp.posterior.problem import Problem
from nsgp.posterior.structures import checked_table
from nsgp.processes.structure import Structure
from nsgp.transforms.warp import PREFIX

# No draw lies further out than this many of its prior's standard deviations by chance.
_FAR = 10.0
# A chain cannot get this far out, where squares begin to overflow.
ABSURD = 1e100


def require(condition: Any, cause: str) -> None:
    if not condition:
        raise FileFormatError(cause)


def check_data(table: pd.DataFrame, coords: Any, memory: Any) -> None:
    """Incomplete rows are left out before saving, so a missing value here is damage."""
    for name, column in table.items():
        require(not column.isna().any(), f"column {name!r} has missing values")
        dtype = dates.dtype_of(column)
        typed = dtype == np.float64 or dtype.kind in "Mm" or dtype == "category"
        require(typed, f"column {name!r} is {column.dtype}, not doubles, times or categories")
    require(isinstance(coords, tuple), "its coordinates are not a tuple of names")
    what = f"A model of {len(table):,} sites in {len(coords):,} dimensions"
    require_memory(len(table) * len(coords) ** 2, what, "The file may be damaged.")
    named = isinstance(memory, dict) and all(isinstance(key, str) for key in memory)
    require(named, "its memory is not a set of named values")
    for key, value in memory.items():
        doubles = isinstance(value, np.ndarray) and value.dtype == float
        require(doubles or isinstance(value, str), f"its {key!r} is neither doubles nor text")
    if parts := {key: type(x) for key, x in memory.items() if key.startswith(crs.PREFIX)}:
        whole = parts == dict.fromkeys(crs.Georeference(crs.GEOMETRY).to_memory(), str)
        require(whole and len(coords) == 2, f"its CRS, with the parts {list(parts)}, is not whole")
        source = memory[f"{crs.PREFIX}source"]
        require(source in (crs.GEOMETRY, crs.COLUMNS), f"its CRS cannot come from {source!r}")


def check_memory(stored: Collection[str], memory: Collection[str]) -> None:
    """Knots, curves and neighbours must be stored, since new ones may not suit the draws."""
    ends, starts = (".knots", ".curve"), (PREFIX, sums.PREFIX)
    needed = (key for key in memory if key.endswith(ends) or key.startswith(starts))
    lost = [key for key in needed if key not in stored]
    require(not lost, f"it lacks {lost}")


def check_categories(problem: Problem) -> None:
    """A binary response needs both of its categories' names, or neither."""
    names = [problem.provenance.memory.get(key) for key in CATEGORIES]
    if any(name is not None for name in names):
        binary = problem.observation.binary
        named = all(isinstance(name, str) for name in names) and names[0] != names[1]
        require(binary and named, f"its response cannot have the categories {names}")


def check_latent(rows: ObservationModel, latent: Array) -> None:
    """`latent` has the shape (..., row)."""
    if not latent.size:
        return
    axes = tuple(range(latent.ndim - 1))
    ends = np.array([latent.min(axis=axes), latent.max(axis=axes)])
    require(np.all(np.abs(ends) < ABSURD), "its latent values are not finite, or absurdly large")
    fault = rows.latent_fault(ends)
    require(fault is None, str(fault))


def check_structure_draws(structure: Structure, name: str, draws: Array) -> None:
    require(draws.ndim == 4 and draws.dtype.kind == "f", f"the draws of {name} are not tables")
    for place in np.ndindex(draws.shape[:2]):
        checked_table(structure, draws[place], f"a draw of {name}")


def _check_support(layout: Layout, name: str, draws: Array) -> None:
    with np.errstate(all="ignore"):
        for end, sign in ((draws.min(axis=(0, 1)), -1), (draws.max(axis=(0, 1)), 1)):
            # A very vague prior can overflow, and a bound can be passed by rounding.
            far = layout.constrain(np.full(layout.size, sign * _FAR))[name]
            require(np.all(np.isfinite(end) | (end == far)), f"the draws of {name} are not finite")
            inward = np.where(np.isfinite(end), end - 4 * sign * np.spacing(np.abs(end)), end)
            outside = np.isnan([layout.unconstrain({name: x}) for x in (end, inward)]).all(axis=0)
            require(not outside.any(), f"the draws of {name} lie outside its prior's range")


def check_draws(
    problem: Problem, draws: Mapping[str, Array], stats: Mapping[str, Array], walkers: int
) -> None:
    shapes, layout = {name: array.shape[2:] for name, array in draws.items()}, problem.layout
    expected = dict(layout.shapes)
    if problem.observation.has_latent and LATENT in draws:
        expected[LATENT] = problem.y.shape
    for name, structure in layout.structures.items():
        expected[name] = (*shapes.get(name, ())[:1], len(structure.columns))
    require(
        shapes == expected and (layout.shapes or layout.structures),
        f"it holds draws of {shapes}, but its model has the parameters {expected}. "
        "Has a plugin changed?",
    )
    # A user may have thinned the draws, and left the statistics as they were.
    for arrays in (draws, stats):
        lengths = {name: array.shape[:2] for name, array in arrays.items()}
        require(
            len(set(lengths.values())) <= 1 and all(len(x) == 2 and x[0] for x in lengths.values()),
            f"its arrays must have equal numbers of chains and draws, not {lengths}",
        )
    first = next(iter(draws.values())).shape[:2]
    require(
        walkers > 0 and not first[1] % walkers, f"{first[1]} draws are not of {walkers} walkers"
    )
    for name, array in draws.items():
        require(array.dtype.kind == "f", f"the draws of {name} are {array.dtype}, not real numbers")
        if name == LATENT and problem.observation.has_latent:
            check_latent(problem.observation, array)
        elif name in layout.structures:
            check_structure_draws(layout.structures[name], name, array)
        elif array.size:
            _check_support(layout, name, array.astype(float, copy=False))
    for name, array in stats.items():
        require(array.dtype.kind in "biuf", f"the statistic {name} is not of real numbers")
    require(np.isfinite(stats.get("failures", 0)).all(), "its counts of failures are not finite")


def check_engine(
    problem: Problem, draws: Collection[str], stats: Collection[str], approximate: bool
) -> None:
    """The fit must hold what the engine that it names would make."""
    laplace = "shortfall" in stats and "lp" not in stats
    require(approximate or not laplace, "it is marked as MCMC, but is a Laplace approximation")
    # Predictions go by whether there are latent values, so a loss would change them silently.
    if problem.observation.has_latent:
        require(approximate or LATENT in draws, "it is marked as MCMC, but lacks its latent values")
        require(not approximate or LATENT not in draws, "it is approximate, but has latent values")
