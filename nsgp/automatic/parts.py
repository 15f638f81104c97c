"""The parts of `Model.auto`. docs/auto.md gives the reason for each rule."""

import math
import numbers
from typing import Any

import numpy as np

from nsgp.arguments import Array, list_rows
from nsgp.automatic.fields import varying_fields
from nsgp.automatic.patterns import copied_rows, has_flat_patches, largest_repeat_gap
from nsgp.automatic.pilot import PILOT_ROWS, Findings, screen, with_fitted_time
from nsgp.data.columns import as_frame, column_names
from nsgp.data.formulas import sum_of
from nsgp.errors import DataWarning, warn
from nsgp.families.binomial import Binomial
from nsgp.families.censored import Censored
from nsgp.families.counts import NegativeBinomial
from nsgp.likelihoods.exact import Exact
from nsgp.likelihoods.nngp import NNGP
from nsgp.posterior.problem import Problem, Provenance, Specification
from nsgp.posterior.response import Response
from nsgp.posterior.specification import BY_CRS
from nsgp.priors import LogNormal
from nsgp.processes.constant import Constant, Fixed
from nsgp.processes.isotropic import Isotropic
from nsgp.processes.linear import Linear
from nsgp.processes.matrix_log import MatrixLog
from nsgp.results import notices
from nsgp.transforms.choices import BoxCox, SinhArcsinh

# Most measured fields lie between 0.3 and 2.
_SMOOTHNESS = LogNormal(math.log(0.65), 0.55)
_EXACT_UP_TO = 200  # rows: beyond them it is slower than NNGP, and predicts no better
# Smooth data with a nugget under the first share of their SD have no noise. A learnt one would
# fall until the covariance was singular, so it is fixed at the second.
_NOISELESS, _JITTER = 5e-4, 1e-4
_NOISY_GAP = 10 * _JITTER  # between two rows at one site, which that nugget could not explain
_FEWEST_VALUES = 10  # a response with fewer is a code or a count, with no shape to learn
_EXTREME = 0.25  # of the other values' range: an outlier so far beyond it gets a warning
_MANY_ZEROS = 0.05  # of the rows: such ties would draw a learnt transform to be steepest at them
# Flat patches and copied rows let the likelihood grow without limit as the nugget shrinks, so it is
# fixed at the pilot's. With flat patches it is kept within these shares of the response's SD.
_FLAT_NUGGET = (0.02, 1.0)
_MANY_COPIES = 0.01  # of the rows: fewer are outweighed by the rest
# In logs or log odds. Binary data cannot show a nugget, nor can a negative binomial's tell it from
# the dispersion. This one changes no prediction, and keeps the latent covariance well conditioned.
_UNSEEN_NUGGET = 0.05


def choose(
    table: Any, response: Any, coords: Any, covariates: Any, given: dict[str, Any]
) -> dict[str, Any]:
    """Every keyword of `Model` that is not `given`, and those that are."""
    coords = list(coords) if np.iterable(coords) and not isinstance(coords, str) else coords
    covariates = () if covariates is None else covariates
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    # A known field is in the response's units, and known errors leave no room for outliers.
    known = {slot: _value(given.get(slot)) for slot in ("mean", "sd", "nugget")}
    in_units = known["mean"] is not None or known["sd"] is not None or known["nugget"]
    with notices.recording():  # the model itself will repeat any warning
        problem = _stationary(table, response, coords, covariates, given)
        problem = with_fitted_time(problem)
        if problem.observations is not None:
            free = "transform" not in given and not in_units
            return _with_family(problem, covariates, free) | given
        varied = len(np.unique(problem.y)) >= _FEWEST_VALUES
        free = varied and "transform" not in given and not in_units
        transforms = _transforms(problem.y) if free else [given.get("transform")]
        outliers = varied and "outliers" not in given and known["nugget"] is None
        findings = screen(problem, transforms, outliers)
    parts = varying_fields(problem, covariates, findings.anisotropic)
    if (share := _fixed_nugget(problem, findings.nugget)) is not None:
        spread = Response(problem.y, findings.transform, findings.outliers, {}).spread
        parts["nugget"] = Fixed(float(share * spread))
    parts["likelihood"] = Exact() if len(problem.y) <= _EXACT_UP_TO else problem.nngp()
    parts |= {"smoothness": _SMOOTHNESS, "transform": findings.transform}
    if findings.outliers is not None:
        parts["outliers"] = np.zeros(len(problem.observed), bool)
        parts["outliers"][problem.observed] = findings.outliers
        if "outliers" not in given:
            _warn_of_extremes(problem, findings.outliers)
    return parts | given


def _with_family(problem: Problem, covariates: list[str], may_transform: bool) -> dict[str, Any]:
    """The family describes the response's shape and its outliers, so little is left to look for."""
    assert problem.observations is not None
    family, rows = problem.observations.family, len(problem.y)
    findings = Findings(None, None, anisotropic=rows > PILOT_ROWS)
    if isinstance(family, Censored) and may_transform and problem.y.min() > 0:
        findings = screen(problem, [None, BoxCox(power=0.5), "log"], outliers=False)
    parts = varying_fields(problem, covariates, findings.anisotropic)
    binary = isinstance(family, Binomial) and np.all(
        problem.observations.columns.get("trials", 1) == 1
    )
    if binary or isinstance(family, NegativeBinomial):
        parts["nugget"] = Fixed(_UNSEEN_NUGGET)
    parts["likelihood"] = Exact() if rows <= _EXACT_UP_TO else problem.nngp()
    return parts | {"smoothness": _SMOOTHNESS, "transform": findings.transform}


def _warn_of_extremes(problem: Problem, outliers: Array) -> None:
    """Were such values real, no prediction would come near them."""
    kept, margin = problem.y[~outliers], _EXTREME * np.ptp(problem.y[~outliers])
    if (far := (problem.y < kept.min() - margin) | (problem.y > kept.max() + margin)).any():
        warn(
            f"The response {problem.spec.response!r} is far beyond all its other values in "
            f"{list_rows(far, problem.table.index)}, which Model.auto has set aside as outliers. "
            "If such values are real, as at a hot spot, pass outliers=None.",
            DataWarning,
        )


def _stationary(
    table: Any, response: Any, coords: Any, covariates: list[str], given: dict[str, Any]
) -> Problem:
    """The model of the pilot fits. Building it also checks the table."""
    mean = Linear(sum_of(covariates, column_names(as_frame(table)))) if covariates else Constant()
    geometry = given.get("geometry", BY_CRS)
    directions = coords is None or (isinstance(coords, list) and len(coords) in (2, 3))
    fields = mean, Constant(), Constant(), MatrixLog() if directions else Isotropic()
    keys = "axis_scale", "transform", "outliers", "family", "time"
    kept = {key: given.get(key) for key in keys}
    smoothness = given.get("smoothness", _SMOOTHNESS)
    spec = Specification(response, coords, *fields, smoothness, NNGP(), geometry, **kept)
    return Problem(table, spec, Provenance())


def _transforms(y: Array) -> list[Any]:
    """The candidates, the plainest first."""
    if y.min() == 0 and np.mean(y == 0) >= _MANY_ZEROS and y.mean() > np.median(y):
        return [None, "sqrt"]
    return [None, SinhArcsinh(), BoxCox()] if y.min() > 0 else [None, SinhArcsinh()]


def _fixed_nugget(problem: Problem, pilots: float) -> float | None:
    """Its share of the response's SD, or None if it can be learnt."""
    if has_flat_patches(problem):
        return float(np.clip(pilots, *_FLAT_NUGGET))
    if pilots < _NOISELESS:
        return _JITTER if largest_repeat_gap(problem) < _NOISY_GAP * problem.y.std() else None
    return pilots if pilots < math.inf and copied_rows(problem).mean() > _MANY_COPIES else None


def _value(process: Any) -> Any:
    """The number or the column that fixes a field, or None."""
    if isinstance(process, numbers.Real):
        return process
    return process.value if isinstance(process, Fixed) else None
