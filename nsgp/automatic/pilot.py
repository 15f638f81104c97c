"""Quick stationary fits, which choose the transform, and look for a direction and outliers."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from nsgp.arguments import Array
from nsgp.automatic.patterns import at_aloof_stations, copied_rows
from nsgp.automatic.spikes import MOST_OUTLIERS, far_apart, find_spikes, leave_one_out, mean_design
from nsgp.laplace.graph import in_fitted_metric
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.objective import Objective
from nsgp.posterior.density import Posterior
from nsgp.posterior.mean import integrated_mean
from nsgp.posterior.problem import Problem, Provenance
from nsgp.posterior.response import Response
from nsgp.posterior.tree import some_rows
from nsgp.processes.base import Values
from nsgp.spatial.neighbors import nearest_neighbors, sort_sites
from nsgp.threads import serial_blas

_LEAST_ROWS = 20  # fewer show nothing
# Of more rows, a pilot has so many patches of so many, which keep the data's own spacing.
_PATCHES, _PATCH_ROWS = 25, 40
PILOT_ROWS = _PATCHES * _PATCH_ROWS
_METRIC_ROWS = 4000  # at random: enough to tell the range in time from that in space, roughly
_SPAN_DIGITS = 6  # of a ratio of spans, beyond which it would depend on the unit of time
_TOLERANCE = 0.1  # in log density
# The log evidence that a choice must gain. A transform needs more with more rows, since a slight
# one adds nothing to what the varying fields do.
_TRANSFORM_WORTH, _TRANSFORM_WORTH_A_ROW, _DIRECTION_WORTH, _OUTLIER_WORTH = 3.0, 0.005, 0.5, 2.0
_PASSES = 3  # the largest outliers hide others
# Undoing a transform can blow up a covariate's effect at a few rows, which the evidence hardly
# notices. So its mean absolute leave-one-out error may be at most so many times the plain one's.
_LARGEST_ERROR_RATIO = 1.15


class Findings(NamedTuple):
    """What the pilots show.

    Attributes:
        anisotropic: Whether the ranges evidently differ with direction.
        nugget: Its SD, over that of the transformed response.
    """

    transform: Any
    outliers: Array | None
    anisotropic: bool = False
    nugget: float = math.inf


class _Pilot(NamedTuple):
    findings: Findings
    values: Values
    memory: dict[str, Any]
    log_evidence: float
    errors: Array  # absolute, in the response's units; NaN at outliers


def with_fitted_time(problem: Problem) -> Problem:
    """A stationary problem with its time scaled by a fit, so that nearby rows are alike."""
    if problem.space.time is None:
        return problem
    order = sort_sites(problem.points)[0]
    rows = np.union1d(order[some_rows(order, _METRIC_ROWS)], _spanning_rows(problem, order))
    spec = replace(problem.spec, smoothness=0.5, transform=None, outliers=None, family=None)
    table = problem.table.iloc[rows].copy()
    table[spec.response] = _normal_scores(problem.y[rows])
    try:
        thinned = in_fitted_metric(Problem(table, spec, Provenance(same_table=True)))
    except ValueError:  # the table is sound, but these rows are all alike
        return problem
    return _in_metric_of(thinned, problem)


def _in_metric_of(source: Problem, problem: Problem) -> Problem:
    """Each counts time in its own rows' span."""
    stretch, theirs, own = source.metric.stretch, source.space.clock, problem.space.clock
    assert stretch is not None and theirs and own
    factor = stretch[-1, -1] * round(own.span / theirs.span, _SPAN_DIGITS)
    return problem.in_metric(np.diag([*np.ones(len(stretch) - 1), factor]))


def _normal_scores(y: Array) -> Array:
    """They stand for the response whatever its family, its skew or its outliers."""
    return special.ndtri(pd.Series(y).rank().to_numpy() / (len(y) + 1))


def screen(problem: Problem, transforms: list[Any], outliers: bool) -> Findings:
    """Choose among `transforms`, preferring the first, and find `outliers` if asked to."""
    plain = Findings(transforms[0], problem.spec.outliers)
    if len(problem.y) < _LEAST_ROWS:
        return plain
    with serial_blas, np.errstate(all="ignore"):
        try:
            return _Pilots(problem).choose(transforms, outliers)
        except ValueError:  # the table is sound, but these rows are all alike, or singular
            return plain


class _Pilots:
    def __init__(self, problem: Problem) -> None:
        # A station that stands apart has an effect of its own, and needs no transform or outliers.
        rows, self.aloof = _pilot_rows(problem), at_aloof_stations(problem)
        self.problem, self.rows = problem, rows[~(copied_rows(problem) | self.aloof)[rows]]

    def choose(self, transforms: list[Any], outliers: bool) -> Findings:
        problem = self.problem
        mask = far_apart(problem, self.aloof) if outliers else problem.spec.outliers
        # Later fits keep this one's smoothness, which would cost more than all the rest.
        start = self._fit(transforms[0], mask, {}).values
        first, *others = (self._fit(each, mask, start) for each in transforms)
        finalists = [first, *sorted(others, key=lambda pilot: -pilot.log_evidence)[:1]]
        # A transform can hide outliers, and outliers can stand in for one, so both get their say.
        finalists = list(map(self._without_spikes, finalists)) if outliers else finalists
        cost = _TRANSFORM_WORTH + _TRANSFORM_WORTH_A_ROW * len(self.rows)
        plain, best = finalists[0], finalists[-1]
        # A root's atom at zero has no density to compare.
        gains = best.findings.transform == "sqrt" or best.log_evidence > plain.log_evidence + cost
        safe = np.nansum(best.errors - _LARGEST_ERROR_RATIO * plain.errors) <= 0
        return (best if gains and safe else plain).findings

    def _without_spikes(self, pilot: _Pilot) -> _Pilot:
        for _ in range(_PASSES):
            transform, mask, *_ = pilot.findings
            response = Response(self.problem.y, transform, mask, dict(pilot.memory))
            try:
                found = find_spikes(self.problem, response, pilot.values) & ~self.aloof
            except ValueError:  # a fit with no noise can be singular on all rows, yet stands
                break
            mask = found if mask is None else found | mask
            if not found.any() or mask.mean() > MOST_OUTLIERS:
                break
            if not found[self.rows].any():
                return pilot._replace(findings=pilot.findings._replace(outliers=mask))
            pilot = self._fit(transform, mask, pilot.values)
        return pilot

    def _fit(self, transform: Any, mask: Array | None, start: Values) -> _Pilot:
        whole, rows = self.problem, self.rows
        spec = replace(
            whole.spec, transform=transform, outliers=None if mask is None else mask[rows]
        )
        spec.smoothness = start.get("smoothness", spec.smoothness)
        problem = Problem(whole.table.iloc[rows], spec, Provenance(same_table=True))
        if whole.space.time is not None:
            problem = _in_metric_of(whole, problem)
        posterior = Posterior(problem, integrated_mean(problem))
        objective, layout = Objective(posterior, Hierarchy(posterior)), posterior.layout
        values = layout.constrain(layout.initial())
        x = layout.unconstrain({name: start.get(name, own) for name, own in values.items()})
        x, value, _ = objective.climb(x, None, _TOLERANCE)
        if value == -math.inf:
            raise ValueError("the covariance could not be factorised")
        upper, values = objective.preconditioner(x), layout.constrain(x)
        log_evidence = value - np.log(np.abs(upper.diagonal())).sum()
        if count := 0 if mask is None else mask[rows].sum():
            # Outliers are explained as a share of the rows that fall anywhere in the data's range.
            log_evidence += count * (math.log(count / len(rows) / np.ptp(whole.y)) - _OUTLIER_WORTH)
        # The Savage-Dickey ratio, for all shapes at zero. Beyond a pilot's rows, a direction costs
        # next to nothing to estimate.
        shapes = layout.indices(name for name in values if name.startswith("anisotropy.shape"))
        spread = np.linalg.inv(upper.T @ upper)[np.ix_(shapes, shapes)]
        gain = (x[shapes] @ np.linalg.solve(spread, x[shapes]) + np.linalg.slogdet(spread)[1]) / 2
        anisotropic = gain > _DIRECTION_WORTH or len(whole.y) > PILOT_ROWS
        findings = Findings(
            transform, mask, anisotropic, values["nugget"] / problem.response.spread
        )
        values["smoothness"] = problem.smoothness(values)
        errors = _errors(problem, values)
        return _Pilot(findings, values, problem.provenance.memory, log_evidence, errors)


def _errors(problem: Problem, values: Values) -> Array:
    response = problem.response
    predicted = response.z(values) - leave_one_out(problem, response, values)[1]
    if response.warp is not None:
        predicted = response.warp.curve(values).inverse(predicted)
    errors = np.abs(problem.y - predicted)
    return errors if response.outliers is None else np.where(response.outliers, np.nan, errors)


def _pilot_rows(problem: Problem) -> Array:
    coords = problem.points
    if len(coords) <= PILOT_ROWS:
        return np.arange(len(coords))
    # Sorted first, so that the order of the rows does not matter.
    order = sort_sites(coords)[0]
    centres = order[np.random.default_rng(0).choice(len(order), _PATCHES, replace=False)]
    patches = nearest_neighbors(coords, coords[centres], _PATCH_ROWS)
    return np.union1d(patches, _spanning_rows(problem, order))


def _spanning_rows(problem: Problem, order: Array) -> Array:
    """Rows that hold every category, and keep the covariates from being collinear."""
    design = mean_design(problem)[order]
    return order[linalg.qr(design.T, mode="r", pivoting=True)[1][: design.shape[1]]]
