"""Rows that are too far from their neighbours for even a heavy tail to explain."""

import numpy as np

from nsgp.automatic.patterns import Network, at_outlying_stations
from nsgp.common.arguments import Array
from nsgp.posterior.problem import Problem
from nsgp.processes.groups import Groups
from nsgp.processes.sum import Known
from nsgp.processes.term import Term
from nsgp.spatial.neighbors import nearest_neighbors

_NEIGHBORS = 8  # a row is compared with the median of itself and this many neighbours
_MOST_ERRORS = 0.1  # share of the rows: more than this are a second population, not errors
_TAIL_ROWS = 20  # the tail's weight is estimated from this many differences below a gap
_FALSE_ALARMS = 0.03  # the chance that a data set with a Pareto tail loses a row
_LEAST_GAP = 3.0  # an error is this many times the largest ordinary difference; less is harmless
# At the edge of a real patch, at least about this share of a row's neighbours are in it too.
_PATCH_SHARE = 0.25


def gross_errors(problem: Problem, network: Network) -> Array | None:
    """A mask of the rows that are far from the values around them, or None if there are none."""
    y, points = problem.y, problem.points
    if len(y) <= _NEIGHBORS:
        return None
    around = y[nearest_neighbors(points, points, _NEIGHBORS + 1)]
    differences = (y - np.median(around, axis=1)) * ~at_outlying_stations(y, network)
    sizes = np.abs(differences)
    mask = sizes > _largest_ordinary(sizes, np.diff(np.unique(y)).min(initial=np.ptp(y)))
    mask &= sizes > y[~mask].std()
    if not mask.any():
        return None
    alike = np.abs(around[mask] - y[mask, None]) < sizes[mask, None] / 2
    in_patches = (alike.sum(axis=1).mean() - 1) / _NEIGHBORS >= _PATCH_SHARE
    return None if in_patches else mask


def mean_explains(problem: Problem, mask: Array) -> bool:
    """Whether the mean's covariates, or one of its groupings, single out these rows."""
    sites, ones = problem.data.sites, mask.astype(float)
    columns, fits = [np.ones(len(mask))], []
    for term in (node.process for node in problem.roots["mean"].walk()):
        if isinstance(term, Groups):
            sizes = np.bincount(level := term.keys(sites).factorize()[0])
            # A level of one row would explain anything.
            fits.append((np.bincount(level, ones) / sizes * (sizes > 1))[level])
        elif isinstance(term, Known):
            columns.append(term.evaluate({}, sites))
        elif (x := term.line(sites) if isinstance(term, Term) else term.linear(sites)) is not None:
            columns.append(x)
    design = np.column_stack(columns)
    fits.append(design @ np.linalg.lstsq(design, ones)[0])
    return any(fit[mask].mean() > 0.5 for fit in fits)


def _largest_ordinary(sizes: Array, resolution: float) -> float:
    """The largest of the `sizes` that is not a gross error.

    Errors are the sizes above the lowest gap that is too wide for a Pareto tail. Under such a tail,
    i times the log ratio of the i-th largest size to the next is exponential, with the same mean
    for all i (Renyi 1953). So its ratio to the mean of the next m has an F(2, 2m) distribution.
    Lighter tails, such as a lognormal's, leave smaller gaps.
    """
    ordered = np.sort(sizes[sizes > 0])
    # Ties would pass for a very light tail, so they are spread over the response's `resolution`.
    ordered = np.sort(ordered + resolution * np.random.default_rng(0).random(len(ordered)))[::-1]
    gaps = -np.diff(np.log(ordered))
    spacings = gaps * np.arange(1, len(ordered))
    for i in np.flatnonzero(gaps[: int(_MOST_ERRORS * len(sizes))] > np.log(_LEAST_GAP))[::-1]:
        if m := min(_TAIL_ROWS, (len(gaps) - i) // 2):
            total = spacings[i + 1 : i + 1 + m].sum()
            # The significance levels of all the gaps add up to `_FALSE_ALARMS`.
            if (total / (total + spacings[i])) ** m < _FALSE_ALARMS / ((i + 1) * (i + 2)):
                return float(ordered[i + 1])
    return float(sizes.max())
