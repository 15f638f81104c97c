"""A model's Gaussian processes: from their slots' fields to a likelihood's, and back."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, suggest
from nsgp.data.sites import Sites
from nsgp.fields import TIME_RANGE, Fields, ProcessFields, SumFields, processes_of
from nsgp.posterior.axes import Axes
from nsgp.priors import LogNormal, Prior, check_prior
from nsgp.processes.base import Parameter, ParameterProcess, Values
from nsgp.processes.bounds import Bounds
from nsgp.spatial.matern import check_smoothness

# The prior's median of a covariate's range, in its SDs, over the square of their number; and the SD
# of its logarithm. The more there are, the less likely is each to matter. An idle one's posterior
# is then nearly its prior, which a Laplace fit needs.
_IDLE_RANGE, _RANGE_SPREAD = 10.0, 3.0
_FIRST_RANGE = 2.0  # over the root of their number: a search starts with all of them mattering
_KINDS = "sd", "anisotropy", TIME_RANGE  # of the slots that a process can have

RealField = Callable[[str], Array]  # from a slot to the field that its process gives


def kind_of(slot: str) -> str:
    """A slot's name without that of its process, such as "sd" for "lasting.sd"."""
    return slot.rpartition(".")[2]


class BoundGP:
    """One process of a model. Its slots and parameters have names that begin with `prefix`.

    Attributes:
        name: None for the process of a model without `covariance=`.
        fields: What fills its "sd" and, as its `axes` need, its "anisotropy" and its range in time.
        nu: Its smoothness, or that one's prior.
    """

    def __init__(
        self,
        name: str | None,
        axes: Axes,
        fields: dict[str, ParameterProcess],
        nu: float | Prior,
        range_prior: Prior | None = None,
    ) -> None:
        self.name, self.axes, self.fields = name, axes, fields
        self.prefix, self.nu, self.range_prior = "" if name is None else f"{name}.", nu, range_prior
        self.sd, self.spatial, self.temporal = (self.prefix + x for x in _KINDS)
        self.smoothness_name, self.ranges_name = f"{self.prefix}smoothness", f"{self.prefix}ranges"
        # These stand for its other columns, among the slots by which a model lists what it reads.
        self.by_key, self.axes_key = f"{self.prefix}by", f"{self.prefix}axes"
        in_space = not axes.coordinates or fields["anisotropy"].isotropic
        self.isotropic = in_space and not (axes.coordinates and axes.timed)

    @property
    def slots(self) -> list[str]:
        return [self.prefix + kind for kind in self.fields]

    @property
    def range_slots(self) -> list[str]:
        """Those of its anisotropy and its range in time, if it has them."""
        return [slot for slot in self.slots if slot != self.sd]

    def parameters(self, stretch: float) -> dict[str, Parameter]:
        """Those that belong to no slot. The covariates' ranges start `stretch` times as long."""
        declared = {}
        if count := len(covariates := self.axes.covariates):
            default = LogNormal(math.log(_IDLE_RANGE * count**2), _RANGE_SPREAD)
            first = stretch * _FIRST_RANGE * count**0.5
            declared[self.ranges_name] = Parameter(
                self.range_prior or default,
                count,
                initial=None if self.range_prior else first,
                scale=None if self.range_prior else first,
                labels=list(map(str, covariates)),
            )
        if isinstance(self.nu, Prior):
            prior = check_prior(self.nu, self.smoothness_name, 0)
            declared[self.smoothness_name] = Parameter(prior, initial=1.0, scale=0.5)
        else:
            check_smoothness(self.nu)
        return declared

    def smoothness(self, values: Values) -> float:
        return float(values.get(self.smoothness_name, self.nu))

    def in_space(self, field: RealField) -> Array:
        """The anisotropy of its coordinates alone, which it must have."""
        matrices, kept = field(self.spatial), self.axes.coordinates
        return (
            np.ascontiguousarray(matrices[:, kept][:, :, kept]) if self.axes.partial else matrices
        )

    def anisotropy(self, field: RealField) -> Array:
        """That of its coordinates and then of any time, (n, d, d). Without either, it is 1."""
        d = len(self.axes.coordinates)
        spatial = self.in_space(field) if d else np.empty((len(field(self.sd)), 0, 0))
        if d and not self.axes.timed:
            return spatial
        matrices = np.zeros((len(spatial), d + 1, d + 1))
        matrices[:, :d, :d] = spatial
        matrices[:, d, d] = np.exp(2 * field(self.temporal)) if self.axes.timed else 1
        return matrices

    def scale(self, field: RealField, sites: Sites) -> Array:
        """Its SD times any `by`, (n,)."""
        sd, by = np.exp(field(self.sd)), self.axes.multiplier(sites)
        return sd if by is None else sd * by

    def at(self, field: RealField, values: Values, sites: Sites) -> ProcessFields:
        ranges = np.asarray(values.get(self.ranges_name, ()), float)
        own = np.exp(field(self.sd)), self.anisotropy(field), ranges, self.smoothness(values)
        return ProcessFields(*own, self.axes.at(sites), self.isotropic)

    def by_slot(self, gradient: Fields | ProcessFields, d: int) -> Iterator[tuple[str, Array]]:
        """The adjoint of its fields, for `Sites.coords` with d columns."""
        yield self.sd, gradient.sd
        matrices, kept = gradient.anisotropy, self.axes.coordinates
        if self.axes.timed:
            yield self.temporal, matrices[..., -1, -1]
        if self.axes.partial:
            whole = np.zeros((*matrices.shape[:-2], d, d))
            whole[..., np.c_[kept], kept] = matrices[..., : len(kept), : len(kept)]
            yield self.spatial, whole
        elif kept:
            yield self.spatial, matrices[..., :d, :d]


class AllBounds(dict[str, Bounds]):
    """The hard limits of each anisotropy that has any, by its slot."""

    def __str__(self) -> str:
        return "; ".join(
            str(bounds) if slot == "anisotropy" else f"{bounds}, in {slot}"
            for slot, bounds in self.items()
        )

    def excess(self, field: RealField) -> float:
        """As `Bounds.excess`, for the one that is nearest to its limits."""
        found = [bounds.excess(field(slot)) for slot, bounds in self.items()]
        return float(np.max(found, initial=-math.inf))


class Covariance:
    """The sum of a model's `processes`, at sites with `d` coordinates.

    Attributes:
        is_sum: Whether likelihoods and predictors get `SumFields`, as all but one plain process do.
        leading: The first process that runs over coordinates, or else the first.
        by_name: The processes that have names.
        smoothness_names: Those of the smoothnesses that are estimated.
    """

    def __init__(self, processes: Sequence[BoundGP], d: int) -> None:
        self.processes, self._d = list(processes), d
        self.is_sum = len(processes) > 1 or not processes[0].axes.plain
        self.leading = next((gp for gp in processes if gp.axes.coordinates), processes[0])
        self.by_name = {gp.name: gp for gp in processes if gp.name is not None}
        self.smoothness_names = {gp.smoothness_name for gp in processes if isinstance(gp.nu, Prior)}

    def owner(self, slot: str) -> BoundGP | None:
        """The process that a slot belongs to; None for the mean and the nugget."""
        return next((gp for gp in self.processes if slot in gp.slots), None)

    def fields(
        self, mean: Array, nugget: Array, field: RealField, values: Values, sites: Sites
    ) -> Fields:
        if self.is_sum:
            return SumFields.of(
                mean, nugget, [gp.at(field, values, sites) for gp in self.processes]
            )
        gp = self.leading
        sd, matrices = np.exp(field(gp.sd)), gp.anisotropy(field)
        return Fields(mean, sd, nugget, matrices, isotropic=gp.isotropic)

    def named(self, name: Any) -> BoundGP:
        if name not in (found := self.by_name):
            advice = suggest(name, found) if found else "Only those of covariance= have names"
            raise ValueError(f"the model has no process {name!r}. {advice}")
        return found[name]

    def sd(self, field: RealField, sites: Sites) -> Array:
        """That of the whole sum, (n,). Unlike `fields`, it reads no covariate axis or level."""
        each = [np.abs(gp.scale(field, sites)) for gp in self.processes]
        return functools.reduce(np.hypot, each)

    def by_slot(self, gradient: Fields) -> dict[str, Array]:
        """Derivatives in the fields, with any leading axes, as those in each slot's natural field.

        That of a range in time is its square.
        """
        found = {"mean": gradient.mean, "nugget": gradient.nugget}
        for gp, own in zip(self.processes, processes_of(gradient), strict=True):
            found.update(gp.by_slot(own, self._d))
        return found

    def in_ranges(self, gradient: Fields) -> dict[str, Array]:
        """Likewise, the derivatives in the covariates' ranges, by the names of those parameters."""
        each: Sequence[Any] = processes_of(gradient)
        pairs = zip(self.processes, each, strict=True)
        return {gp.ranges_name: own.ranges for gp, own in pairs if gp.axes.covariates}

    def in_smoothness(self, slopes: Array | None) -> dict[str, Array]:
        """An `InformationRoot`'s entries for the smoothnesses that are estimated, by name."""
        columns = () if slopes is None else slopes.reshape(len(slopes), -1).T
        found = zip((gp.smoothness_name for gp in self.processes), columns, strict=False)
        return {name: column for name, column in found if name in self.smoothness_names}
