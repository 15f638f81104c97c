"""What fills each of a model's slots, and the scale of its default priors."""

import math
import numbers
from typing import Any

from nsgp.data.sites import Sites
from nsgp.data.space import Space
from nsgp.fields import TIME_RANGE
from nsgp.processes.base import ParameterProcess
from nsgp.processes.constant import Fixed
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
    if slot == "anisotropy":
        return process if process.matrix else Isotropic(process)
    if process.matrix:
        raise ValueError(
            f"{slot} needs a scalar process, but {process!r} yields matrices. Pass it as "
            "anisotropy=, and here one such as nsgp.Linear or nsgp.KnotGP"
        )
    return process


def default_scales(
    sites: Sites, space: Space, centre: float, sd: float, weak_rows: bool
) -> dict[str, tuple[float, float, str]]:
    """For each slot, the centre and spread of its default priors, and its link."""
    width = _WIDTH_OF_WEAK_ROWS if weak_rows else 1.5
    extent = box_diagonal(sites.coords) or 1.0
    scales = {
        "mean": (centre, 3 * sd, "identity"),
        "sd": (math.log(sd), width, "log"),
        "nugget": (math.log(0.2 * sd), width, "log"),
        "anisotropy": (2 * math.log(0.1 * extent), 3.0, "log"),
    }
    if space.clock is not None:
        scales[TIME_RANGE] = (math.log(0.1 * space.clock.span), _TIME_SPREAD, "log")
    return scales
