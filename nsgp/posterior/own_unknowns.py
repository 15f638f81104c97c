"""A `ParametricLikelihood`'s unknowns under their full names, and the fields that it gives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, suggest
from nsgp.common.component import call_arguments
from nsgp.data.sites import Sites
from nsgp.fields import SLOTS
from nsgp.likelihoods.parametric import ParametricLikelihood, has_taper
from nsgp.posterior.structures import unpadded
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values
from nsgp.processes.constant import Constant
from nsgp.processes.isotropic import Isotropic
from nsgp.processes.structure import Structure

PREFIX = "likelihood"


class OwnUnknowns:
    """`items` and `names` go by the likelihood's keys. Any other likelihood has none."""

    def __init__(self, likelihood: Any, context: Context) -> None:
        self.likelihood, self.items = likelihood, dict[str, Parameter | Structure]()
        parametric = isinstance(likelihood, ParametricLikelihood)
        for key, item in likelihood.parameters(context).items() if parametric else ():
            if isinstance(item, Parameter):  # the hints speak of fields
                item = replace(item, latent=False, mirrored=False, scaled_by=None)
            elif not isinstance(item, Structure):
                raise TypeError(
                    f"{likelihood!r} declares {key!r} as {item!r}, not an nsgp.Parameter or an "
                    "nsgp.Structure"
                )
            self.items[key] = item
        self.names = {key: f"{PREFIX}.{key}".removesuffix(".value") for key in self.items}
        self.declared = {self.names[key]: item for key, item in self.items.items()}
        self.parameters = {name for name, x in self.declared.items() if isinstance(x, Parameter)}
        self.slots = tuple(likelihood.slots) if parametric else ()
        for slot in set(self.slots) - set(SLOTS):
            raise ValueError(f"{likelihood!r} lists the slot {slot!r}. {suggest(slot, SLOTS)}")

    def values(self, values: Values) -> dict[str, Any]:
        """As the likelihood takes them."""
        return {
            key: values[name] if name in self.parameters else unpadded(values[name])
            for key, name in self.names.items()
        }

    def taper(self, values: Values, points: Array, others: Array) -> Array:
        """The factor on the covariance of two sets of points in the model's metric."""
        if not has_taper(self.likelihood):
            return np.ones((len(points), len(others)))
        return self.likelihood.taper(self.values(values), points, others)

    def process(self, slot: str, given: ParameterProcess) -> ParameterProcess:
        """The one that the model was `given`, unless the likelihood gives this field."""
        if slot not in self.slots:
            return given
        if not _is_default(given):
            raise ValueError(
                f"{self.likelihood!r} gives the {slot} itself, so it cannot be {given!r} too. "
                f"Use nsgp.Model, not Model.auto, and leave out {slot}=; see that likelihood's "
                "own arguments"
            )
        process = _OwnField(self, slot)
        return Isotropic(process) if slot == "anisotropy" else process


class _OwnField(ParameterProcess):
    def __init__(self, unknowns: OwnUnknowns, slot: str) -> None:
        self.unknowns, self.slot = unknowns, slot

    def __deepcopy__(self, memo: Any) -> "_OwnField":
        return self  # it learns nothing, and its likelihood is already a private copy

    def __repr__(self) -> str:
        return f"the {self.slot} of {self.unknowns.likelihood!r}"

    def parameters(self, context: Context) -> Mapping[str, Parameter | Structure]:
        return self.unknowns.items

    def evaluate(self, values: Values, sites: Sites) -> Array:
        return self.unknowns.likelihood.field(self.slot, values, sites)


def borrowed_names(process: ParameterProcess) -> Mapping[str, str]:
    """The full names of a process's unknowns, if they are a likelihood's."""
    return process.unknowns.names if isinstance(process, _OwnField) else {}


def _is_default(process: Any) -> bool:
    if type(process) is Isotropic:
        return not process.bounds and _is_default(process.process)
    if type(process) is Constant:
        args, kwargs = call_arguments(process)
        return all(x is None for x in (*args, *kwargs.values()))
    return isinstance(process, str) and process == "constant"
