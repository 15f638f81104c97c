"""Patterns in the sites and the raw response that would mislead a fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.formulas import sum_of
from nsgp.data.levels import keys_of
from nsgp.posterior.problem import Problem
from nsgp.posterior.training_data import TrainingData
from nsgp.posterior.tree import some_rows
from nsgp.spatial.neighbors import nearest_neighbors, sort_sites
from nsgp.spatial.stations import places, stations_of

_SAMPLED_SITES = 1000  # the most sites at which to look for tracks or flat patches
# Sites lie along tracks if a typical site's nearest neighbours form a strip, whose width is less
# than `_TRACK_WIDTH` times its length.
_TRACK_NEIGHBORS, _TRACK_WIDTH = 7, 0.2
# The response has flat patches if, at over `_FLAT_SHARE` of the sites, the nearest rows are equal.
_FLAT_SHARE, _FLAT_NEIGHBORS = 0.01, 8
_LEAST_UNEXPLAINED = 0.01  # of the SD of z
READINGS = 3  # times at which a place must be read to count as a station
# A station is outlying if its median is this many interquartile ranges (four SDs) from the overall
# median. If such stations have more than `_MOST_OUTLYING` of the rows, none counts as outlying.
_OUTLYING_DISTANCE, _MOST_OUTLYING = 3.0, 0.25


def mean_design(problem: Problem) -> Array:
    """The design matrix of a stationary problem's linear mean, (n, p)."""
    design = problem.roots["mean"].process.linear(problem.data.sites)
    assert design is not None
    return design


def unexplained_sd(design: Array, z: Array) -> float:
    """The residual SD of least squares, shrunk towards z's SD if few degrees of freedom remain."""
    coefficients, _, rank, _ = np.linalg.lstsq(design, z)
    left, whole = len(z) - int(rank), float(z.std()) or 1.0
    share = float(np.linalg.norm(z - design @ coefficients)) / max(left, 1) ** 0.5 / whole
    return whole * max(share, _LEAST_UNEXPLAINED) ** (left / (left + 2))


def along_tracks(data: TrainingData) -> bool:
    """Whether the sites lie along lines, such as a ship's tracks.

    Nearby pairs then show one direction only, and a local anisotropy would follow the tracks.
    """
    order, repeat = sort_sites(coords := data.sites.scaled)
    distinct: Array = coords[order[repeat == 0]]
    if len(distinct) < _TRACK_NEIGHBORS:
        return True
    points = distinct[some_rows(distinct, _SAMPLED_SITES)]
    nearby = distinct[nearest_neighbors(distinct, points, _TRACK_NEIGHBORS)]
    spreads = np.linalg.svd(nearby - nearby.mean(axis=1, keepdims=True), compute_uv=False)
    return bool(np.median(spreads[:, 1] / spreads[:, 0]) < _TRACK_WIDTH)


def has_flat_patches(problem: Problem) -> bool:
    """Whether the response is exactly constant in places, as over a sea or where no rain fell."""
    order = sort_sites(coords := problem.points)[0]
    if len(coords) < _FLAT_NEIGHBORS:
        return False
    points = coords[order[some_rows(order, _SAMPLED_SITES)]]
    nearby = problem.y[nearest_neighbors(coords, points, _FLAT_NEIGHBORS)]
    return bool(np.mean(np.ptp(nearby, axis=1) == 0) > _FLAT_SHARE)


def is_of_sites(problem: Problem, covariate: str) -> bool:
    """Whether a column or a term has one value for all the rows at each place and time."""
    order, repeat = sort_sites(problem.points)
    design = problem.data.sites.design(sum_of([covariate], problem.data.table.columns))[order]
    return not np.diff(design, axis=0)[repeat[1:] > 0].any()


class Network(NamedTuple):
    """For each row, its station and the number of times or replicates in which that is read."""

    station: Array
    readings: Array


def network_of(problem: Problem) -> Network:
    """In a model without time or replicates, each row is a station of its own."""
    sites, within = problem.data.sites, problem.covariance.leading.axes.within
    occasions = [] if sites.time is None else [sites.time]
    occasions += [keys_of(sites, within).factorize()[0]] if within else []
    if not occasions:
        return Network(np.arange(len(problem.y)), np.ones(len(problem.y), int))
    station = stations_of(sites.scaled)[1]
    visits = places(np.column_stack([station, *occasions]))[0]
    return Network(station, np.bincount(visits[:, 0].astype(int))[station])


def at_outlying_stations(y: Array, network: Network) -> Array:
    """A mask of the rows of the few stations, if any, whose median is far from that of all rows."""
    if not (mask := network.readings >= READINGS).any():
        return mask
    usual = pd.Series(y).groupby(network.station).transform("median").to_numpy()
    low, middle, high = np.quantile(y, [0.25, 0.5, 0.75])
    mask &= np.abs(usual - middle) > _OUTLYING_DISTANCE * (high - low)
    return mask & (mask.mean() <= _MOST_OUTLYING)


def copied_rows(problem: Problem) -> Array:
    """A mask of the rows that repeat a site. It is all false unless every one is an exact copy.

    A fit would take exact copies as proof that there is no noise, unless other repeats differ.
    """
    order, repeat = sort_sites(problem.points)
    later, mask = np.flatnonzero(repeat), np.zeros(len(order), bool)
    copies, originals, design = order[later], order[later - 1], mean_design(problem)
    mask[copies] = all(np.array_equal(x[copies], x[originals]) for x in (problem.y, design))
    return mask
