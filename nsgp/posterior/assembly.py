"""Building the tree of each slot, which declares the model's unknowns."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.data.sites import Sites, columns_read
from nsgp.posterior.covariance import Covariance, kind_of
from nsgp.posterior.layout import Layout
from nsgp.posterior.own_unknowns import OwnUnknowns
from nsgp.posterior.tree import Evaluator, Node, Roots
from nsgp.posterior.twins import staggers
from nsgp.processes.base import Context, Parameter, ParameterProcess
from nsgp.processes.structure import Structure


class Assembly:
    """The `processes` of the slots at the training `sites`, with their default priors' `scales`.

    Attributes:
        declared: Their unknowns, and those of the Gaussian processes themselves.
        covariates: The columns that each slot reads, and each process's `by_key` and `axes_key`.
    """

    def __init__(
        self,
        covariance: Covariance,
        processes: dict[str, ParameterProcess],
        scales: dict[str, tuple[float, float, str]],
        own: OwnUnknowns,
        sites: Sites,
        memory: dict[str, Any],
    ) -> None:
        self.roots, self.sites = Roots(covariance), sites
        self.declared: dict[str, Parameter | Structure] = {}
        self.covariates: dict[str, set[Any]] = {}
        shifts = staggers(covariance)
        for slot, (center, spread, link) in scales.items():
            kind, gp = kind_of(slot), covariance.owner(slot)
            prefix = slot.removesuffix(kind)
            context = Context(kind, sites, center, spread, link, memory, _prefix=prefix)
            with _naming(prefix), columns_read(sites) as self.covariates[slot]:
                self._build(slot, process := own.process(kind, processes[slot]), context, prefix)
            if gp in shifts and kind != "sd":
                shift = shifts[gp] * (2 if kind == "anisotropy" else 1)
                self._start_from(process, replace(context, center=center + shift), prefix)
        for gp in covariance.processes:
            context = Context("axes", sites, 0, 1, "identity", memory, _prefix=gp.prefix)
            with columns_read(sites) as self.covariates[gp.by_key]:
                gp.axes.multiplier(sites)
            with columns_read(sites) as self.covariates[gp.axes_key]:
                gp.axes.learn(sites, context.remember)
            self.declared |= gp.parameters(math.exp(shifts.get(gp, 0.0)))

    def _build(self, slot: str, process: ParameterProcess, context: Context, prefix: str) -> None:
        root = self.roots[slot] = Node(process, context, self.declared, prefix=prefix)
        # One evaluation shows which columns the slot reads, and any mistake in a plugin.
        layout = Layout(self.declared)
        with np.errstate(all="ignore"):
            Evaluator({}, self.sites).field(root, layout.constrain(layout.initial()))

    def _start_from(self, process: ParameterProcess, context: Context, prefix: str) -> None:
        """Take the starting values that the process has in another context, but not the priors."""
        Node(process, context, others := dict[str, Parameter | Structure](), prefix=prefix)
        for name, other in others.items():
            if isinstance(own := self.declared[name], Parameter) and isinstance(other, Parameter):
                self.declared[name] = replace(own, initial=other.initial, scale=other.scale)


@contextmanager
def _naming(prefix: str) -> Iterator[None]:
    """A field's process is not told which Gaussian process it serves, so say it in errors."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if prefix:
            error.add_note(f"This is in GP({prefix[:-1]!r}).")
        raise
