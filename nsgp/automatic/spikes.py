"""Rows that a stationary fit shows to be lone gross errors."""

import numpy as np
from scipy import special

from nsgp.arguments import Array
from nsgp.posterior.problem import Problem
from nsgp.posterior.response import Response
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values
from nsgp.spatial.neighbors import nearest_neighbors

# An outlier's leave-one-out error is over so many SDs, both of all errors and of so many nearby.
# A normal error is so large once in 500 million, but those SDs are rough.
_GROSS, _NEARBY = 6.0, 32
_QUANTILE = 0.75  # of the errors' sizes, from which those SDs come
_LEAST_ERROR = 0.1  # of the response's SD: less is a kink in noise-free data, and does no harm
MOST_OUTLIERS = 0.1  # of the rows: more are a second population
_APART = 8.0  # times as far from the median as any other value
_REGION = 8  # wild values make up a region if most of so many nearest rows are wild too


def mean_design(problem: Problem) -> Array:
    design = problem.roots["mean"].process.linear(problem.sites)
    assert design is not None
    return design


def far_apart(problem: Problem, exempt: Array) -> Array | None:
    """A mask of any few values so wild that a fit would bend to them, and then not show them."""
    sizes = np.abs((y := problem.y) - np.median(y)) * ~exempt
    largest = np.sort(sizes)[-1 - int(MOST_OUTLIERS * len(y)) :]
    gaps = np.flatnonzero((largest[1:] > _APART * largest[:-1]) & (largest[:-1] > 0))
    if not len(gaps):
        return None
    # They are no errors if they make up a region, or if the covariates single them out.
    mask, coords, design = sizes > largest[gaps[0]], problem.points, mean_design(problem)
    region = mask[nearest_neighbors(coords, coords[mask], _REGION)].mean()
    explained = (design @ np.linalg.lstsq(design, mask.astype(float))[0])[mask].mean()
    return None if max(region, explained) > 0.5 else mask


def leave_one_out(problem: Problem, response: Response, values: Values) -> tuple[Array, ...]:
    """z less its linear trend, its leave-one-out errors, and their precisions.

    `values` has the smoothness and every other parameter of a stationary `problem` but the mean's.
    """
    kept = slice(None) if response.outliers is None else ~response.outliers
    z, design = response.z(values), mean_design(problem)
    residual = z - design @ np.linalg.lstsq(design[kept], z[kept])[0]
    fields = response.muted(Evaluator(problem.roots, problem.sites, 1).fields(values, "mean"))
    bound = problem.bound_at(values)
    slope, precision = bound.precision(residual, problem.metric.fields(fields))
    return residual, slope / precision, precision


def find_spikes(problem: Problem, response: Response, values: Values) -> Array:
    """A mask of rows that are not yet among the `response`'s outliers."""
    found = np.zeros(len(problem.y), bool)
    kept = np.flatnonzero(~(found if response.outliers is None else response.outliers))
    residual, error, precision = (x[kept] for x in leave_one_out(problem, response, values))
    coords, sizes = problem.points[kept], np.abs(error) * np.sqrt(precision)
    limit = _GROSS / special.ndtri((1 + _QUANTILE) / 2)
    if not len(suspects := np.flatnonzero(sizes > limit * np.quantile(sizes, _QUANTILE))):
        return found
    nearby = nearest_neighbors(coords, coords[suspects], min(_NEARBY, len(kept)))
    gross = sizes[suspects] > limit * np.quantile(sizes[nearby], _QUANTILE, axis=1)
    gross &= np.abs(error[suspects]) > _LEAST_ERROR * response.spread
    # Rows beside an outlier or a cliff have large errors too, but lie among the values around them.
    adjacent = nearby[:, : 2 * coords.shape[1] + 1]
    beyond = np.sign(error[suspects, None]) * (residual[suspects, None] - residual[adjacent])
    beyond[adjacent == suspects[:, None]] = np.inf
    found[kept[suspects]] = gross & (beyond.min(axis=1) > np.abs(error[suspects]) / 2)
    return found
