"""What fills each of a model's slots, and the scale of its default priors."""

import math
import numbers
from typing import Any

from nsgp.data.clock import in_days
from nsgp.data.sites import Schema, Sites
from nsgp.fields import TIME_RANGE
from nsgp.observation.base import ObservationModel
from nsgp.posterior.axes import Axes
from nsgp.posterior.covariance import BoundGP, Covariance, kind_of
from nsgp.posterior.specification import OF_ONE_PROCESS, Specification
from nsgp.processes.base import ParameterProcess
from nsgp.processes.constant import Fixed
from nsgp.processes.gp import GP, as_columns, summed
from nsgp.processes.isotropic import Isotropic
from nsgp.registry import resolve
from nsgp.spatial.coordinates import box_diagonal

# Of the priors on the log SD and nugget. Binary data and sparse counts hardly rule out a vast SD
# with a short range, so the prior must.
_WIDTH_OF_WEAK_ROWS = 0.75
_TIME_SPREAD = 2.0  # of the log range's prior: records span anything from one range to thousands


def slot_process(slot: str, given: Any) -> ParameterProcess:
    if isinstance(given, numbers.Real):
        given = Fixed(float(given))
    process = resolve(ParameterProcess, given, slot)
    if kind_of(slot) == "anisotropy":
        return process if process.matrix else Isotropic(process)
    if process.matrix:
        raise ValueError(
            f"{slot} needs a scalar process, but {process!r} yields matrices. Pass it as "
            "anisotropy=, and here one such as nsgp.Linear or nsgp.KnotGP"
        )
    return process


def bind_covariance(spec: Specification, sites: Sites, schema: Schema) -> Covariance:
    """The model's processes: those of `covariance=`, or else the one that its keywords describe."""
    replicates = () if spec.replicates is None else as_columns(spec.replicates, "replicates")
    given = {key: getattr(spec, key) for key in OF_ONE_PROCESS}
    processes: dict[str | None, GP] = {}
    if spec.covariance is None:
        processes[None] = GP("the model's", **given)
    else:
        for key in (key for key, x in given.items() if repr(x) != repr(OF_ONE_PROCESS[key])):
            raise ValueError(
                f"{key}= describes a model's only process, so it cannot go with covariance=. Give "
                f"it to each process that should have it, as in nsgp.GP('name', {key}=...)"
            )
        processes |= {gp.name: gp for gp in summed(spec.covariance)}
    bound = [_bind(name, gp, replicates, sites, schema) for name, gp in processes.items()]
    return Covariance(bound, sites.coords.shape[1])


def _bind(
    name: str | None, gp: GP, replicates: tuple[Any, ...], sites: Sites, schema: Schema
) -> BoundGP:
    owner, prefix = ("the model", "") if name is None else (f"GP({name!r})", f"{name}.")
    within = tuple(dict.fromkeys([*replicates, *(gp.within or ())]))
    axes = Axes(owner, gp.axes, gp.by, within, sites, schema.space)
    unused = {
        "anisotropy": not axes.coordinates and gp.anisotropy != "isotropic" and "the coordinates",
        TIME_RANGE: not axes.timed and gp.time_range is not None and "the model's time=",
        "ranges": not axes.covariates and gp.ranges is not None and "any covariate",
    }
    for key in filter(unused.get, unused):
        raise ValueError(
            f"{owner} has {key}=, but does not run over {unused[key]}. Leave that out, or change "
            "its axes"
        )
    fields = {"sd": slot_process(f"{prefix}sd", gp.sd)}
    if axes.coordinates:
        process = fields["anisotropy"] = slot_process(f"{prefix}anisotropy", gp.anisotropy)
        if axes.partial and not (process.isotropic or process.separate_axes):
            raise ValueError(
                f"{owner} runs over only some of the coordinates, so its anisotropy must be "
                f"nsgp.Isotropic(...) or nsgp.Axiswise(...), and not {process!r}"
            )
    if axes.timed:
        given = "constant" if gp.time_range is None else gp.time_range
        given = in_days(given, prefix + TIME_RANGE, schema.space.time in schema.times)
        fields[TIME_RANGE] = slot_process(prefix + TIME_RANGE, given)
    return BoundGP(name, axes, fields, gp.smoothness, gp.ranges)


def default_scales(
    covariance: Covariance, sites: Sites, schema: Schema, source: ObservationModel
) -> dict[str, tuple[float, float, str]]:
    """For each slot, the centre and spread of its default priors, and its link."""
    width, sd = _WIDTH_OF_WEAK_ROWS if source.weak else 1.5, source.spread
    scales = {"mean": (source.centre, 3 * sd, "identity")}
    nugget = {"nugget": (math.log(0.2 * sd), width, "log")}
    for gp in covariance.processes:
        own = sd / math.sqrt(len(covariance.processes)) / gp.axes.typical_multiplier(sites)
        scales[gp.sd] = (math.log(own), width, "log")
        if gp.name is None:  # in the order that saved fits have
            scales |= nugget
        if gp.axes.coordinates:
            extent = box_diagonal(sites.coords[:, gp.axes.coordinates]) or 1.0
            scales[gp.spatial] = (2 * math.log(0.1 * extent), 3.0, "log")
        if gp.axes.timed and (clock := schema.space.clock) is not None:
            scales[gp.temporal] = (math.log(0.1 * clock.span), _TIME_SPREAD, "log")
    return scales | nugget
