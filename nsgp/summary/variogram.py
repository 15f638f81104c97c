"""Semivariances of a fit's residuals, and what the fit expects of the very same pairs."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.levels import keys_of
from nsgp.data.sites import take
from nsgp.data.space import EARTH_RADIUS_KM, east_north
from nsgp.fields import Fields, Inputs, ProcessFields, SumFields
from nsgp.likelihoods.parametric import has_taper
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.training_data import TrainingData
from nsgp.posterior.tree import Evaluator, some_rows
from nsgp.processes.base import Values
from nsgp.spatial.coordinates import box_diagonal
from nsgp.spatial.kernel import covariance
from nsgp.spatial.matern import correlation
from nsgp.spatial.stations import places
from nsgp.summary.lags import sample_pairs
from nsgp.summary.residuals import Residuals

ALL = -1  # the region and the direction of the pairs that are taken regardless of either
_LEAST_PAIRS = 10  # a mean of fewer squares is mostly noise, though under 40 rows it must serve
_PAIRS = 2500  # for one point, whose sampling error is then about 3%
_MOST_PAIRS = 400_000  # in all: each draw takes a few hundredths of a second
_TAPER_BLOCK = 64  # pairs at a time, since a taper comes as a matrix; they are as many times dearer
_PROBED_SITES, _PROBED_DRAWS = 500, 10
_LEVELLED = 0.02  # the correlation at which a variogram has reached its sill
_TRIED_RANGES = np.geomspace(1e-3, 200, 200)  # among which that distance is found
_LONG = 0.9  # the quantile, over the sites, of the range that the lags should cover
# The lags reach so many nearest sites however few there are, and however short the fitted range.
_NEIGHBORS = (5, 30)
_CROWDING = 1.5  # the bins' edges go as this power, since short lags matter most to predictions
_ROWS_A_TIME = 10  # on average, or half of the places: with fewer, times count as unshared
_SLICE = 0.25  # of the range in time, within which unshared times are paired


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of training rows, in cells that each give one point of a variogram.

    Attributes:
        rows: Shape (pair, 2).
        cell: Each pair's row in `cells`.
        cells: Their `region`, `direction`, mean `lag` and number of `pairs`.
        window: How far apart in time a pair's rows may be.
    """

    rows: Array
    cell: Array
    cells: pd.DataFrame
    window: float


class Ranges:
    """What a few draws say of the anisotropy at a few sites, which sets a variogram's defaults.

    Attributes:
        reach: The distance, in `Sites.scaled`, by which most correlations have died away.
        diagonal: Whether the longest ranges lie nearer to the diagonals than to the axes.
        in_time: A typical range in time, or 0.
    """

    def __init__(self, draws: Draws) -> None:
        problem, chosen = draws.problem, draws.choose(draws.count(None, _PROBED_DRAWS))
        sites = take(problem.data.sites, some_rows(problem.data.sites, _PROBED_SITES))
        evaluator, space = Evaluator(problem.roots, sites, 1), problem.data.space
        self.in_time, reaches, flats = 0.0, [], []
        for gp in reversed(problem.covariance.processes):
            matrices = np.mean([evaluator.anisotropy(draw, gp) for draw in chosen], axis=0)
            if gp.axes.timed:
                self.in_time = math.sqrt(np.median(matrices[:, -1, -1]))
            if kept := gp.axes.coordinates:
                flat = space.horizontal(sites.coords[:, kept], matrices)
                units = (
                    np.ones(flat.shape[1]) if space.axis_scale is None else space.axis_scale[kept]
                )
                flats.append(flat / np.outer(units, units))
                nu = float(np.median([gp.smoothness(draw) for draw in chosen]))
                ranges = next(r for r in _TRIED_RANGES if correlation(nu, r) < _LEVELLED)
                longest = np.quantile(np.linalg.eigvalsh(flats[-1])[:, -1], _LONG)
                reaches.append(ranges * math.sqrt(longest))
        self.reach = max(reaches, default=math.inf)
        self.diagonal = False
        if flats and (flat := flats[-1]).shape[1] == 2:
            xx, xy, _, yy = flat.reshape(-1, 4).T / np.einsum("nii->n", flat)
            self.diagonal = bool(np.sum(4 * xy**2 - (xx - yy) ** 2) > 1e-9)


def usable_rows(problem: Problem) -> Array:
    """A mask of the rows that are not outliers. It refuses data that have no telling variogram."""
    if problem.observation.weak:
        raise ValueError(
            f"each row of {problem.spec.response!r} says so little of the latent field, as with "
            "binary data or counts near zero, that a variogram would only echo the model. Check "
            "the fit with nsgp.plot.residuals(fit) and nsgp.plot.calibration(fit), and see what "
            "varies with nsgp.plot.field(fit, 'sd') or 'range'"
        )
    outliers = problem.observation.outliers
    return np.ones(len(problem.y), bool) if outliers is None else ~outliers


def default_lag(data: TrainingData, regions: Array, reach: float) -> float:
    """A third of a typical region's diagonal, or less if the variogram is level before that."""
    from scipy.spatial import KDTree

    points = data.sites.scaled
    sizes = [box_diagonal(points[regions == i]) for i in range(regions.max() + 1)]
    third = (float(np.median(sizes)) or box_diagonal(points)) / 3
    sites = np.unique(points[some_rows(points, 40 * _PROBED_SITES)], axis=0)
    ranks = np.minimum(_NEIGHBORS, len(sites)).tolist()
    nearest, near = np.median(KDTree(sites).query(sites[:_PROBED_SITES], ranks)[0], axis=0)
    return float(max(min(third, max(reach, near)), 1.01 * nearest)) or 1.0


def _slices(data: TrainingData, time_range: float) -> tuple[Array, float]:
    """A number that rows share if they may be paired, and the longest lag in time among them."""
    if (time := data.sites.time) is None:
        return np.zeros(len(data.table), int), 0.0
    distinct, slices = np.unique(time, return_inverse=True)
    count = len(np.unique(data.sites.scaled[some_rows(time, _PROBED_SITES)], axis=0))
    shared = np.bincount(slices)[slices].mean() >= np.clip(count / 2, 2, _ROWS_A_TIME)
    if shared or len(distinct) == 1:
        return slices, 0.0
    width = max(_SLICE * time_range, 3 * _ROWS_A_TIME * np.ptp(time) / len(time))
    width = float(f"{min(width, 1.1 * np.ptp(time)):.2g}")
    return np.unique((time - distinct[0]) // width, return_inverse=True)[1], width


def _nearest(data: TrainingData, pairs: Array, directions: Array) -> Array:
    """Which of the unit vectors `directions`, (direction, axis), each pair is nearest to."""
    one, other = data.sites.scaled[pairs.T]
    steps = other - one
    if data.space.geometry == "sphere":
        middle = one + other
        middle *= EARTH_RADIUS_KM / np.linalg.norm(middle, axis=1, keepdims=True).clip(1e-9)
        steps = np.einsum("ni,nij->nj", steps, east_north(middle))
    return np.abs(steps @ directions.T).argmax(axis=1)


def choose_pairs(
    problem: Problem, regions: Array, directions: Array, max_lag: float, bins: int, in_time: float
) -> Pairs:
    """Pairs within each region by direction, and among all regions.

    `regions` numbers the rows from 0, and is negative at those to leave out. Repeats of a site have
    a cell of their own at lag zero, in every direction.
    """
    points, rng = problem.data.sites.scaled, np.random.default_rng(0)
    edges, count = max_lag * np.linspace(0, 1, bins + 1) ** _CROWDING, regions.max() + 1
    slices, window = _slices(problem.data, in_time)
    # Rows in different copies of a process would show only its sill.
    if within := [name for gp in problem.covariance.processes for name in gp.axes.within]:
        copies = keys_of(problem.data.sites, within).factorize()[0]
        slices = places(np.column_stack([slices, copies]))[1]
    most = _MOST_PAIRS // (math.isqrt(_TAPER_BLOCK) if has_taper(problem.likelihood) else 1)
    each = int(np.clip(most // (bins * (count * len(directions) + 1)), 4 * _LEAST_PAIRS, _PAIRS))
    found, cells, least = [], [], np.clip(len(points) // 4, 1, _LEAST_PAIRS)
    for region in [*range(count), ALL]:
        rows = np.flatnonzero(regions >= 0 if region == ALL else regions == region)
        wanted = each * (1 if region == ALL else len(directions))
        for i, among in enumerate(sample_pairs(points[rows], slices[rows], edges, wanted, rng)):
            ways = _nearest(problem.data, pairs := rows[among], directions)
            for way in [ALL] if region == ALL else range(len(directions)):
                own = pairs if way == ALL or not i else pairs[ways == way]
                if len(own) >= least:
                    lag = np.linalg.norm(points[own[:, 0]] - points[own[:, 1]], axis=1).mean()
                    cells.append((region, way, lag, len(own)))
                    found.append(own)
    table = pd.DataFrame(cells, columns=["region", "direction", "lag", "pairs"])
    if (table.region == ALL).all():
        raise ValueError(
            f"no distance up to {max_lag:.3g} has enough pairs of rows in one region and "
            "direction. Pass a longer max_lag, or fewer regions, directions or bins"
        )
    return Pairs(
        np.concatenate(found), np.repeat(np.arange(len(table)), table.pairs), table, window
    )


def _eliminate(matrices: Array, steps: Array) -> tuple[Array, Array]:
    """`log |A|` and `h' A^-1 h`, for A (d, d, n) and h (d, n). LAPACK is slow on tiny matrices."""
    log_determinant, form = np.zeros((2, steps.shape[1]))
    while len(steps):
        pivot, column = matrices[0, 0], matrices[1:, 0]
        log_determinant += np.log(pivot)
        form += steps[0] ** 2 / pivot
        matrices = matrices[1:, 1:] - column[:, None] * (column / pivot)
        steps = steps[1:] - column * (steps[0] / pivot)
    return log_determinant, form


def _covariances(process: ProcessFields, i: Array, j: Array) -> Array:
    """One process's covariance at the listed pairs alone."""
    coords, columns, caps, by = process.inputs
    matrices = np.ascontiguousarray(process.anisotropy.transpose(1, 2, 0))
    steps, scale = coords.T.take(j, 1) - coords.T.take(i, 1), process.sd * (1 if by is None else by)
    own = _eliminate(matrices, np.zeros(matrices.shape[1:]))[0]
    joint, form = _eliminate((matrices.take(i, 2) + matrices.take(j, 2)) / 2, steps)
    form += np.minimum((columns[i] - columns[j]) ** 2, caps) @ process.weights
    ones, smoothness = np.ones(len(form)), process.smoothness
    unit = Fields(ones, ones, ones, ones[:, None, None], isotropic=True)
    matern = covariance(
        [[0.0]], unit.take([0]), smoothness, other_coords=np.sqrt(form)[:, None], other_fields=unit
    )[0]
    return scale[i] * scale[j] * np.exp((own[i] + own[j]) / 4 - joint / 2) * matern


def _tapers(problem: Problem, draw: Values, pairs: Array) -> Array | float:
    if not has_taper(problem.likelihood):
        return 1.0
    blocks = np.array_split(pairs, -(-len(pairs) // _TAPER_BLOCK))
    return np.concatenate(
        [problem.own.taper(draw, *problem.points[x.T]).diagonal() for x in blocks]
    )


def semivariances(draws: Draws, pairs: Pairs, count: int) -> tuple[Array, Array]:
    """Each cell's empirical and fitted semivariance in `count` draws, both (draw, cell).

    With r the `Residuals`, they are the means over its pairs of `(r_i - r_j)^2 / 2` and of
    `(C_ii + nugget_i^2 + C_jj + nugget_j^2) / 2 - C_ij`.
    """
    problem, chosen = draws.problem, draws.choose(count)
    used, among = np.unique(pairs.rows.ravel(), return_inverse=True)
    (i, j), sites = among.reshape(-1, 2).T.copy(), problem.data.sites
    points = sites.coords if sites.time is None else np.column_stack([sites.coords, sites.time])
    plain = Inputs(points[used], np.empty((len(used), 0)), np.empty(0), None)
    residuals, found = Residuals(problem, chosen, used), []
    for draw in chosen:
        r, fields = residuals.at(draw)
        alone = ProcessFields(
            fields.sd, fields.anisotropy, plain.caps, problem.smoothness(draw), plain
        )
        each = fields.processes if isinstance(fields, SumFields) else [alone]
        shared = np.sum([_covariances(process, i, j) for process in each], axis=0)
        total = fields.sd**2 + fields.nugget**2
        fitted = (total[i] + total[j]) / 2 - shared * _tapers(problem, draw, pairs.rows)
        found.append([np.bincount(pairs.cell, x) for x in ((r[i] - r[j]) ** 2 / 2, fitted)])
    empirical, fitted = np.swapaxes(found, 0, 1) / pairs.cells.pairs.to_numpy()
    return empirical, fitted
