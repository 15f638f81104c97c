"""Quick stationary fits, which choose the transform and look for a direction."""

import contextlib
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from nsgp.automatic.patterns import Network, at_outlying_stations, copied_rows, mean_design
from nsgp.common.arguments import Array
from nsgp.laplace.graph import in_fitted_metric
from nsgp.laplace.objective import Objective
from nsgp.machine.threads import serial_blas
from nsgp.posterior.density import Posterior
from nsgp.posterior.mean import integrated_mean
from nsgp.posterior.problem import Problem, Provenance
from nsgp.posterior.tree import Evaluator, some_rows
from nsgp.processes.base import Values
from nsgp.spatial.neighbors import nearest_neighbors, sort_sites

_LEAST_ROWS = 20  # with fewer rows, no pilot is fitted
# A large table is cut down to patches of neighbouring rows, which keep the data's own spacing.
_PATCHES, _PATCH_ROWS = 25, 40
PILOT_ROWS = _PATCHES * _PATCH_ROWS
_METRIC_ROWS = 4000  # a random sample this large roughly gives the ratio of time's range to space's
_SPAN_DIGITS = 6  # decimals kept in a ratio of time spans; later ones depend on the unit of time
_TOLERANCE = 0.1  # in log density
# The log evidence that a transform or a direction must gain to be chosen. A transform must gain
# more with more rows, since the varying fields can do the work of a slight one.
_TRANSFORM_WORTH, _TRANSFORM_WORTH_A_ROW, _DIRECTION_WORTH = 3.0, 0.005, 0.5
# The many small responses dominate the evidence, but the few large ones dominate prediction errors.
# So a transform is refused if its leave-one-out CRPS or squared error exceeds `_LARGEST_LOSS_RATIO`
# times the plain model's by more than `_STANDARD_ERRORS`.
_LARGEST_LOSS_RATIO, _STANDARD_ERRORS = 1.1, 2.0


class Findings(NamedTuple):
    """What the pilots show.

    Attributes:
        anisotropic: Whether the ranges evidently differ with direction.
        nugget: The nugget's SD, as a share of the transformed response's SD.
    """

    transform: Any
    anisotropic: bool = False
    nugget: float = math.inf


class _Pilot(NamedTuple):
    findings: Findings
    values: Values
    log_evidence: float
    losses: Array  # each row's leave-one-out CRPS and squared error, (2, row)


def with_fitted_time(problem: Problem) -> Problem:
    """A stationary problem with its time scaled by a fit, so that nearby rows are alike."""
    if problem.data.space.time is None or problem.covariance.is_sum:  # a sum has no one metric
        return problem
    order = sort_sites(problem.points)[0]
    rows = np.union1d(order[some_rows(order, _METRIC_ROWS)], _spanning_rows(problem, order))
    spec = replace(problem.spec, smoothness=0.5, transform=None, outliers=None, family=None)
    table = problem.data.table.iloc[rows].copy()
    table[spec.response] = _normal_scores(problem.y[rows])
    try:
        thinned = in_fitted_metric(Problem(table, spec, Provenance(same_table=True)))
    except ValueError:  # the table is sound, but these rows are all alike
        return problem
    return _in_metric_of(thinned, problem)


def _in_metric_of(source: Problem, problem: Problem) -> Problem:
    """`problem` with the time scaling of `source`, allowing for their different spans of time."""
    stretch, theirs, own = source.metric.stretch, source.data.space.clock, problem.data.space.clock
    assert stretch is not None and theirs and own
    factor = stretch[-1, -1] * round(own.span / theirs.span, _SPAN_DIGITS)
    return problem.in_metric(np.diag([*np.ones(len(stretch) - 1), factor]))


def _normal_scores(y: Array) -> Array:
    """Normal quantiles of the ranks, which suit a fit whatever the family, skew or outliers."""
    return special.ndtri(pd.Series(y).rank().to_numpy() / (len(y) + 1))


def screen(
    problem: Problem, network: Network, transforms: list[Any], outliers: Array | None
) -> Findings:
    """Choose among `transforms`, preferring the first, by fits to rows that are not `outliers`."""
    # An outlying station gets an effect of its own, so it should not argue for a transform.
    left_out = copied_rows(problem) | at_outlying_stations(problem.y, network)
    left_out |= False if outliers is None else outliers
    rows, pilots = _pilot_rows(problem, np.flatnonzero(~left_out)), list[_Pilot]()
    # The table is sound, but a pilot's rows may be all alike, or have a singular covariance.
    with serial_blas, np.errstate(all="ignore"), contextlib.suppress(ValueError):
        if len(rows) >= _LEAST_ROWS:
            # Only this first fit estimates the smoothness, which is slow. The evidences are then
            # all for that smoothness, so the first transform is scored again, from its own mode.
            start = _fit(problem, rows, transforms[0], {}).values
            pilots.extend(_fit(problem, rows, each, start) for each in transforms)
    if not pilots:
        return Findings(transforms[0])
    plain, *others = pilots
    cost = _TRANSFORM_WORTH + _TRANSFORM_WORTH_A_ROW * len(rows)
    for pilot in sorted(others, key=lambda pilot: -pilot.log_evidence):
        excess = pilot.losses - _LARGEST_LOSS_RATIO * plain.losses
        safe = np.all(
            excess.mean(axis=1) <= _STANDARD_ERRORS * excess.std(axis=1) / len(rows) ** 0.5
        )
        if safe and pilot.log_evidence > plain.log_evidence + cost:
            return pilot.findings
    return plain.findings


def _fit(whole: Problem, rows: Array, transform: Any, start: Values) -> _Pilot:
    spec = replace(whole.spec, transform=transform, outliers=None)
    spec.smoothness = start.get("smoothness", spec.smoothness)
    problem = Problem(whole.data.table.iloc[rows], spec, Provenance(same_table=True))
    if whole.data.space.time is not None:
        problem = _in_metric_of(whole, problem)
    posterior = Posterior(problem, integrated_mean(problem))
    objective, layout = Objective(posterior), posterior.layout
    values = layout.constrain(layout.initial())
    x = layout.unconstrain({name: start.get(name, own) for name, own in values.items()})
    x, value, _ = objective.maximize(x, _TOLERANCE)
    if value == -math.inf:
        raise ValueError("the covariance could not be factorised")
    upper, values = objective.curvature(x).upper, layout.constrain(x)
    log_evidence = value - np.log(np.abs(upper.diagonal())).sum()
    # The Savage-Dickey ratio, for all shapes at zero.
    shapes = layout.indices(name for name in values if name.startswith("anisotropy.shape"))
    spread = np.linalg.inv(upper.T @ upper)[np.ix_(shapes, shapes)]
    gain = (x[shapes] @ np.linalg.solve(spread, x[shapes]) + np.linalg.slogdet(spread)[1]) / 2
    nugget = values["nugget"] / problem.observation.spread
    findings = Findings(transform, gain > _DIRECTION_WORTH, nugget)
    values["smoothness"] = problem.smoothness(values)
    return _Pilot(findings, values, log_evidence, _losses(problem, values))


def _losses(problem: Problem, values: Values) -> Array:
    """The leave-one-out CRPS and squared error, (2, row), about a least-squares trend."""
    observation, y, design = problem.observation, problem.y, mean_design(problem)
    if observation.has_latent:  # a censored row's error is unknown, so the evidence alone decides
        return np.zeros((2, len(y)))
    fields = Evaluator(problem.roots, problem.data.sites, 1).fields(values, "mean")
    z = observation.gaussian_data(values, fields)[0]
    seen = problem.metric.fields(replace(fields, mean=design @ np.linalg.lstsq(design, z)[0]))
    parts = observation.left_out(problem.bound_at(values), z, seen, fields.nugget)
    law = observation.laws("response", [values])(list(parts[..., None]), {}, None)
    return np.array([law.crps(y), (law.moments()[0] - y) ** 2])


def _pilot_rows(problem: Problem, usable: Array) -> Array:
    if len(usable) <= PILOT_ROWS:
        return usable
    # Sorted first, so that the order of the rows does not matter.
    order = usable[sort_sites(coords := problem.points[usable])[0]]
    centres = order[np.random.default_rng(0).choice(len(order), _PATCHES, replace=False)]
    patches = nearest_neighbors(coords, problem.points[centres], _PATCH_ROWS)
    return np.union1d(usable[patches], _spanning_rows(problem, order))


def _spanning_rows(problem: Problem, order: Array) -> Array:
    """Rows that hold every category, and keep the covariates from being collinear."""
    design = mean_design(problem)[order]
    return order[linalg.qr(design.T, mode="r", pivoting=True)[1][: design.shape[1]]]
