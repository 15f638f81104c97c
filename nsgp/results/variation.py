"""How a fit's fields differ between places and with covariates, in the data's units."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.arguments import Array
from nsgp.data.sites import Sites
from nsgp.fields import TIME_RANGE
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, some_rows

_SITES, _DRAWS = 500, 200  # enough for two figures
_CATEGORIES, _LEAST_ROWS = 12, 5  # the commonest are compared, but a rare one would hide the others
_LEVELS = 5  # of a numeric covariate, so that a bend is seen
TAIL = 0.05  # of the sites or of a covariate, left out at each end
# A difference is clear if it is so many posterior SDs, and so large in logs. Ends are chosen after
# seeing the fields, so two SDs would often come by chance.
_CLEAR, _NOTICEABLE = 2.5, 0.1

# Each quantity's draws, (draw, site, entry). All but the mean are logarithms.
Quantities = dict[str, Array]


class Contrast(NamedTuple):
    """A quantity at `high` less that at `low`, (draw, entry), other things being equal."""

    change: Array
    low: Any
    high: Any


def log_unit(problem: Problem, values: Any) -> Array:
    """The log of the response's change for a unit of z, near its median."""
    if (warp := problem.response.warp) is None:
        return np.zeros(())
    curve = warp.curve(values)
    return -curve.log_slope(np.median(warp.summary[warp.summary > curve.limit]))


class Variation:
    """The quantities at a sample of the training sites.

    They are "mean", "sd", "nugget", and either "range" and "shape", the trace and the rest of
    `log S / 2`, or the range along each axis if those have units of their own. With a transform,
    the first three are in the response's units near its median. A model's time adds "time_range",
    and counts as a covariate.

    Attributes:
        observed: The quantities as the sites have them.
        held: The same with every covariate held at a typical value.
    """

    def __init__(self, draws: Draws) -> None:
        self.problem = problem = draws.problem
        self.values = draws.choose(draws.count(None, _DRAWS))
        self.table = problem.table.iloc[some_rows(problem.sites, _SITES)]
        read = problem.covariates_of(problem.roots).difference(problem.space.columns)
        read |= {problem.space.time}
        self.covariates = [name for name in problem.table.columns if name in read]
        self.observed = self._at({})
        try:
            typical = {name: self._levels(name, [0.5])[0] for name in self.covariates}
            self.held = self._at(typical) if typical else self.observed
        except ValueError:  # a formula that has values at the training rows alone
            self.covariates, self.held = [], self.observed

    def _levels(self, name: Any, shares: list[float]) -> list[Any]:
        """Values that a column has: the commonest categories, or those at some quantiles."""
        column = self.problem.table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            counts = column.value_counts()
            return list(counts.index[: np.clip((counts >= _LEAST_ROWS).sum(), 2, _CATEGORIES)])
        levels = column.quantile(shares, interpolation="nearest").drop_duplicates().tolist()
        return [column.min(), column.max()] if len(levels) == 1 < len(shares) else levels

    def _at(self, settings: dict[Any, Any]) -> Quantities:
        problem, table = self.problem, self.table.copy()
        for name, value in settings.items():
            table[name] = pd.Series(value, table.index, table[name].dtype)
        evaluator = Evaluator(problem.roots, Sites(table, problem.schema), 1)
        with np.errstate(divide="ignore"):
            each = [self._quantities(evaluator, values) for values in self.values]
        return {name: np.array([found[name] for found in each]) for name in each[0]}

    def _quantities(self, evaluator: Evaluator, values: Any) -> Quantities:
        problem, fields = self.problem, evaluator.fields(values)
        found = {"mean": fields.mean * np.exp(unit := log_unit(problem, values))}
        found |= {"sd": np.log(fields.sd) + unit, "nugget": np.log(fields.nugget) + unit}
        matrices = problem.space.horizontal(evaluator.sites.coords, fields.anisotropy)
        d = matrices.shape[1]
        if problem.processes["anisotropy"].separate_axes:
            for i, name in enumerate(problem.space.columns):
                found[f"range along {name}"] = np.log(matrices[:, i, i]) / 2
        elif problem.processes["anisotropy"].isotropic or d == 1:
            found["range"] = np.log(matrices[:, 0, 0]) / 2
        else:
            squares, axes = np.linalg.eigh(matrices)
            found["range"] = (logs := np.log(squares) / 2).mean(axis=1)
            found["shape"] = axes * (logs - found["range"][:, None])[:, None] @ axes.swapaxes(1, 2)
        if problem.space.time is not None:
            found[TIME_RANGE] = np.log(fields.anisotropy[:, -1, -1]) / 2
        return {name: array.reshape(len(matrices), -1) for name, array in found.items()}

    def with_place(self, name: str) -> Contrast:
        """Between the sites at the two ends. `low` and `high` are rows of `table`."""
        draws = self.held[name]
        centred = draws.mean(axis=0) - draws.mean(axis=(0, 1))
        axis = np.linalg.svd(centred, full_matrices=False)[2][0]
        order = np.argsort(centred @ axis * np.sign(axis[np.abs(axis).argmax()]), kind="stable")
        count = max(1, round(2 * TAIL * len(order)))
        change = draws[:, order[-count:]].mean(axis=1) - draws[:, order[:count]].mean(axis=1)
        return Contrast(change, order[0], order[-1])

    def with_covariates(self) -> Iterator[tuple[Any, dict[str, Contrast]]]:
        """For each covariate, each quantity's contrast between the values that differ most."""
        for covariate in self.covariates:
            levels = self._levels(covariate, np.linspace(TAIL, 1 - TAIL, _LEVELS).tolist())
            each, contrasts = [self._at({covariate: level}) for level in levels], {}
            for name in self.observed:
                averages = np.array([found[name].mean(axis=1) for found in each])
                means = averages.mean(axis=1)
                gaps = np.triu(np.linalg.norm(means[:, None] - means, axis=-1))
                low, high = np.unravel_index(np.nan_to_num(gaps).argmax(), gaps.shape)
                contrasts[name] = Contrast(
                    averages[high] - averages[low], levels[low], levels[high]
                )
            yield covariate, contrasts

    def is_clear(self, name: str, change: Array) -> bool:
        """Whether a contrast, (draw, entry), is beyond doubt and large enough to matter."""
        size = np.linalg.norm(mean := change.mean(axis=0))
        unit = np.exp(self.observed["sd"].mean()) if name == "mean" else 1.0
        return bool(size > _NOTICEABLE * unit and size > _CLEAR * (change @ mean / size).std())
