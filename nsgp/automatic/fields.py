"""The processes of `Model.auto`'s fields. docs/auto.md gives the reason for each rule."""

import math
from typing import Any

import numpy as np

from nsgp.automatic.patterns import READINGS, Network, along_tracks
from nsgp.fields import TIME_RANGE
from nsgp.posterior.problem import Problem
from nsgp.posterior.training_data import TrainingData
from nsgp.priors import Normal
from nsgp.processes.base import ParameterProcess
from nsgp.processes.isotropic import Isotropic
from nsgp.processes.matrix_log import MatrixLog
from nsgp.processes.multiscale import KNOTS, LOG_SD_SPREAD, BoundedMultiscale, default_levels
from nsgp.spatial.stations import places

_MOST_COARSE_LEVELS = 2  # for the range and the direction, which are the hardest fields to learn
# The numbers of rows at which the mean gets levels, and at which it gets as many as the SD. With
# denser data the range follows finer detail, so the mean must carry the larger scales.
_MEAN_BUMPS_FROM, _FINE_MEAN_FROM = 1000, 50_000
_LEVELS_BESIDE_STATIONS = 3  # the mean's levels, which spread a station's effect to places nearby
_MOST_TIME_LEVELS, _MEAN_TIME_LEVELS, _TIMES_A_KNOT = 3, 2, 3
_READINGS_FOR_NUGGET = 20  # a typical station needs this many readings for a nugget of its own
_MOST_LASTING, _LARGEST_LASTING = 400, 3e7  # stations, and entries of their field's dense design
_MOST_FOR_NUGGET = 500  # stations: each adds a weight to a dense factor


def varying_fields(
    problem: Problem,
    network: Network,
    covariates: list[str],
    of_ranges: list[str],
    anisotropic: bool,
    unexplained: float | None,
) -> dict[str, Any]:
    """The process for each field, by its keyword in `Model`.

    Args:
        of_ranges: Those of the `covariates` that ranges and directions may follow.
        anisotropic: Whether the pilot fit found that the range differs with direction.
        unexplained: The SD of z that the covariates leave, if it is known.
    """

    def multiscale(
        levels: Any, time_levels: int = 0, terms: list[str] = covariates, **options: Any
    ) -> BoundedMultiscale:
        options |= {"time_levels": time_levels} if time_levels else {}
        return BoundedMultiscale(terms, levels=levels, **options)

    # The effective number of rows. A site's information about a variance is the square of its
    # information about z, which grows with its rows to at most 1.
    weight = problem.observation.weight
    information = 1 - (1 - weight) ** np.bincount(places(problem.points)[1])
    rows = math.ceil(np.sum(information**2))
    stations, readings = int(network.station.max()) + 1, float(np.median(network.readings))
    revisited = readings >= READINGS
    # However often they are read, a few stations show little of what lies between them.
    fine = default_levels(extent := min(rows, stations) if revisited else rows)
    coarse = min(max(1, fine - 1), _MOST_COARSE_LEVELS)
    in_time = _time_levels(problem.data, rows)

    mean_levels = fine - (extent < _FINE_MEAN_FROM) if extent >= _MEAN_BUMPS_FROM else 0
    mean = problem.processes["mean"]
    replicated = revisited and problem.covariance.is_sum
    if replicated and stations <= _MOST_LASTING and stations * len(problem.y) <= _LARGEST_LASTING:
        # Replicates pin each station's mean so closely that smooth bumps overshoot between them.
        mean = multiscale(0, min(in_time, _MEAN_TIME_LEVELS), lasting=True)
    elif revisited:
        levels = max(mean_levels, min(default_levels(rows), _LEVELS_BESIDE_STATIONS))
        mean = multiscale(levels, min(in_time, _MEAN_TIME_LEVELS), stations=True)
    elif mean_levels or in_time or covariates:
        mean = multiscale(mean_levels, min(in_time, _MEAN_TIME_LEVELS))

    size = multiscale(coarse, min(in_time, 1), of_ranges)
    if replicated:
        # Replicates show the range around each station, so it may vary as finely as with any rows.
        finer = min(max(1, default_levels(rows) - 1), _MOST_COARSE_LEVELS)
        size = multiscale(finer, min(in_time, 1), of_ranges, trend=True)
    anisotropy: ParameterProcess = Isotropic(size)
    if not problem.processes["anisotropy"].isotropic:
        knots = list(KNOTS[: 0 if along_tracks(problem.data) else coarse])
        # A direction that the pilot did not show is still allowed, under a learnt scale.
        options = {"levels": knots} if anisotropic else {"levels": [1, *knots], "constant": 0}
        shape = multiscale(**options, terms=of_ranges)
        shared = ["scales"] if of_ranges or options["levels"] else []
        anisotropy = MatrixLog(size, shape, shared=shared)

    sd = nugget = multiscale(fine, in_time)
    if readings * weight**2 >= _READINGS_FOR_NUGGET and stations <= _MOST_FOR_NUGGET:
        nugget = multiscale(fine, in_time, stations=True)
    if unexplained is not None:
        sd = multiscale(fine, in_time, constant=Normal(math.log(unexplained), LOG_SD_SPREAD))
    parts = {"mean": mean, "sd": sd, "nugget": nugget, "anisotropy": anisotropy}
    return parts | ({TIME_RANGE: size} if in_time else {})


def _time_levels(data: TrainingData, rows: int) -> int:
    if data.sites.time is None:
        return 0
    times = len(np.unique(data.sites.time))
    resolved = sum(_TIMES_A_KNOT * count <= times for count in KNOTS[:_MOST_TIME_LEVELS])
    return max(1, min(resolved, default_levels(rows)))
