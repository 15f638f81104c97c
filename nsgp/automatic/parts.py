"""The parts of `Model.auto`. docs/auto.md gives the reason for each rule."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.automatic.fields import varying_fields
from nsgp.automatic.gross_errors import gross_errors, mean_explains
from nsgp.automatic.patterns import (
    Network,
    copied_rows,
    has_flat_patches,
    is_of_sites,
    mean_design,
    network_of,
    unexplained_sd,
)
from nsgp.automatic.pilot import PILOT_ROWS, Findings, screen, with_fitted_time
from nsgp.common.arguments import Array, list_rows
from nsgp.data.columns import as_frame, column_names
from nsgp.data.formulas import sum_of
from nsgp.errors import DataWarning, warn
from nsgp.fields import TIME_RANGE
from nsgp.likelihoods.base import Likelihood
from nsgp.likelihoods.exact import Exact
from nsgp.likelihoods.nngp import NNGP
from nsgp.machine import notices
from nsgp.observation.gaussian import GaussianResponse
from nsgp.posterior.default_likelihood import nngp_for
from nsgp.posterior.problem import Problem, Provenance, Specification
from nsgp.posterior.specification import BY_CRS, OF_ONE_PROCESS
from nsgp.priors import LogNormal
from nsgp.processes.constant import Constant, Fixed
from nsgp.processes.gp import summed
from nsgp.processes.isotropic import Isotropic
from nsgp.processes.linear import Linear
from nsgp.processes.matrix_log import MatrixLog
from nsgp.processes.sum import Known, summands
from nsgp.spatial.stations import rows_a_site
from nsgp.transforms.choices import BoxCox, SinhArcsinh

# Most measured fields lie between 0.3 and 2.
_SMOOTHNESS = LogNormal(math.log(0.65), 0.55)
_FLOOR = BoxCox(power=1, shift=0)  # the identity, except that predictions stop at zero
_ROOT = BoxCox(power=0.5, shift=0, linear_tails=True)
_EXACT_UP_TO = 200  # rows: with more, Exact is slower than NNGP and predicts no better
_CROWDED = 4  # rows at a site: this many are pooled, or they would fill each other's neighbour sets
_FEWEST_VALUES = 10  # a response with fewer is a code or a count, with no shape to learn
_MANY_TIES = 0.05  # share of the rows: this many zeros would make a learnt transform steep at zero
_FEWEST_TIES = 10  # fewer rows at a limit cannot bend a field
# Ties at a limit, flat patches and copied rows let the likelihood grow without end as the nugget
# shrinks at them, so it is fixed at the pilot's. For ties it is kept within these shares of z's SD.
_FLAT_NUGGET = (0.02, 1.0)
_MANY_COPIES = 0.01  # share of the rows: fewer copies are outweighed by the other rows


def choose(
    table: Any, response: Any, coords: Any, covariates: Any, given: dict[str, Any]
) -> dict[str, Any]:
    """Every keyword of `Model` that is not `given`, and those that are."""
    parts = _chosen(table, response, coords, covariates, given)
    if given.get("covariance") is not None:  # its processes have their own fields and likelihood
        parts = {key: x for key, x in parts.items() if key not in (*OF_ONE_PROCESS, "likelihood")}
    return parts | given


def _chosen(
    table: Any, response: Any, coords: Any, covariates: Any, given: dict[str, Any]
) -> dict[str, Any]:
    coords = list(coords) if np.iterable(coords) and not isinstance(coords, str) else coords
    covariates = () if covariates is None else covariates
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    # What is known is in the response's units, and known errors leave no room for outliers.
    nugget = _value(given.get("nugget"))
    known_mean = any(isinstance(x, Known | numbers.Real) for x in summands(given.get("mean")))
    sums = given.get("covariance")
    sds = [given.get("sd")] if sums is None else [gp.sd for gp in summed(sums)]
    in_units = known_mean or any(_value(sd) is not None for sd in sds) or bool(nugget)
    may_transform = "transform" not in given and not in_units
    with notices.recording():  # the model itself will repeat any warning
        problem = _stationary(table, response, coords, covariates, given)
        problem = with_fitted_time(problem)
        network = network_of(problem)
        if problem.observation.has_latent:
            return _with_family(problem, network, covariates, may_transform, given)
        outliers = problem.spec.outliers
        if "outliers" not in given and nugget is None:
            outliers = _unexplained_errors(table, problem, network, given)
        kept = slice(None) if outliers is None else ~outliers
        transforms = _transforms(problem.y[kept]) if may_transform else [given.get("transform")]
        # A floor at zero keeps the response's units. But its predictive mean needs the nugget, so
        # it is not used if the nugget is a column, which new sites may lack.
        if in_units and "transform" not in given and not isinstance(nugget, str):
            transforms = [_plain(problem.y[kept])]
        findings = screen(problem, network, transforms, outliers)
        z = GaussianResponse(response, problem.y[kept], findings.transform, None, {})
        unexplained = None
        if covariates and "mean" not in given:
            unexplained = unexplained_sd(mean_design(problem)[kept], z.start)
        parts = _shared_parts(problem, network, covariates, findings, given, unexplained)
    if (share := _fixed_nugget(problem, problem.y[kept], findings.nugget)) is not None:
        parts["nugget"] = Fixed(float(share * z.spread))
    if outliers is not None and "outliers" not in given:
        parts["outliers"] = np.zeros(len(problem.data.observed), bool)
        parts["outliers"][problem.data.observed] = outliers
        warn(
            f"Model.auto has set aside {outliers.sum():,} of {len(outliers):,} rows as gross "
            f"errors, since the response {response!r} there is far beyond the values around it "
            f"({list_rows(outliers, problem.data.table.index)}). If such values are real, as at a "
            "hot spot, pass outliers=None.",
            DataWarning,
        )
    return parts


def _unexplained_errors(
    table: Any, pilot: Problem, network: Network, given: dict[str, Any]
) -> Array | None:
    """The gross errors, unless the covariates or a user's own mean single those rows out."""
    if (mask := gross_errors(pilot, network)) is None:
        return None
    problems = [pilot]
    if "mean" in given:
        problems.append(Problem(table, replace(pilot.spec, mean=given["mean"]), Provenance()))
    return None if any(mean_explains(problem, mask) for problem in problems) else mask


def _shared_parts(
    problem: Problem,
    network: Network,
    covariates: list[str],
    findings: Findings,
    given: dict[str, Any],
    unexplained: float | None = None,
) -> dict[str, Any]:
    """The parts that are chosen in the same way with and without a family."""
    few = len(problem.y) <= _EXACT_UP_TO
    likelihood: Likelihood | None = Exact() if few else nngp_for(problem.observation)
    of_ranges = covariates
    if problem.covariance.is_sum:
        likelihood = None  # `Model` knows whether the replicates can share a factor
    elif not few and rows_a_site(problem.points) >= _CROWDED:
        # Pooled rows must share their ranges. `Model` knows whether a user's own process lets them.
        of_ranges = [term for term in covariates if is_of_sites(problem, term)]
        own = given.keys() & {"anisotropy", TIME_RANGE}
        likelihood = None if own else nngp_for(problem.observation, pool_repeats=True)
    # With many rows, a direction costs next to nothing to estimate.
    anisotropic = findings.anisotropic or len(problem.y) > PILOT_ROWS
    parts = varying_fields(problem, network, covariates, of_ranges, anisotropic, unexplained)
    return parts | {
        "likelihood": likelihood,
        "smoothness": _SMOOTHNESS,
        "transform": findings.transform,
    }


def _with_family(
    problem: Problem,
    network: Network,
    covariates: list[str],
    may_transform: bool,
    given: dict[str, Any],
) -> dict[str, Any]:
    """The parts of a model with a family, which itself describes the skew and the outliers."""
    findings = Findings(None)
    if problem.observation.takes_transform and may_transform and problem.y.min() >= 0:
        roots = [_ROOT, BoxCox(power=0, linear_tails=True)] if problem.y.min() > 0 else [_ROOT]
        findings = screen(problem, network, [_FLOOR, *roots], None)
    parts = _shared_parts(problem, network, covariates, findings, given)
    return {**parts, **problem.observation.auto_options()}


def _stationary(
    table: Any, response: Any, coords: Any, covariates: list[str], given: dict[str, Any]
) -> Problem:
    """The model of the pilot fits. Building it also checks the table."""
    mean = Linear(sum_of(covariates, column_names(as_frame(table)))) if covariates else Constant()
    geometry = given.get("geometry", BY_CRS)
    directions = coords is None or (isinstance(coords, list) and len(coords) in (2, 3))
    fields = mean, Constant(), Constant(), MatrixLog() if directions else Isotropic()
    keys = "axis_scale", "transform", "outliers", "family", "time", "replicates"
    kept = {key: given.get(key) for key in keys}
    smoothness = given.get("smoothness", _SMOOTHNESS)
    likelihood = NNGP(pool_repeats=kept["replicates"] is None)
    spec = Specification(response, coords, *fields, smoothness, likelihood, geometry, **kept)
    return Problem(table, spec, Provenance())


def _plain(y: Array) -> BoxCox | None:
    """A floor at zero if the response is never negative but comes near zero, or else None."""
    return _FLOOR if 0 <= y.min() < np.ptp(y) else None


def _transforms(y: Array) -> list[Any]:
    """The candidates, plainest first. For y >= 0 near zero, none predicts a negative value."""
    if len(np.unique(y)) < _FEWEST_VALUES:
        return [_plain(y)]
    if y.min() == 0 and np.mean(y == 0) >= _MANY_TIES:
        return [_plain(y), _ROOT]
    skewed = SinhArcsinh(linear_tails=True, **{"lower": 0} if y.min() >= 0 else {})
    return [_plain(y), skewed, *[BoxCox(linear_tails=True)] * bool(y.min() > 0)]


def _fixed_nugget(problem: Problem, y: Array, pilot_nugget: float) -> float | None:
    """The nugget to fix, as a share of z's SD, or None if it can be learnt."""
    at_limit = max(np.sum(y == y.min()), np.sum(y == y.max()))
    if has_flat_patches(problem) or at_limit >= max(_MANY_TIES * len(y), _FEWEST_TIES):
        return float(np.clip(pilot_nugget, *_FLAT_NUGGET))
    copied = pilot_nugget < math.inf and copied_rows(problem).mean() > _MANY_COPIES
    return pilot_nugget if copied else None


def _value(process: Any) -> Any:
    """The number or the column that fixes a field, or None."""
    if isinstance(process, numbers.Real):
        return process
    return process.value if isinstance(process, Fixed) else None
