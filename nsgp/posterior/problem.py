"""A model's parts, checked and bound to its data: all that inference needs to know."""

import copy
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nsgp.common.arguments import Array, require_memory
from nsgp.common.component import overrides
from nsgp.data.clock import in_days
from nsgp.data.columns import as_frame
from nsgp.data.sites import columns_read
from nsgp.fields import SLOTS, TIME_RANGE
from nsgp.likelihoods.base import BoundLikelihood, Likelihood, has_gradient, has_information
from nsgp.likelihoods.parametric import ParametricLikelihood
from nsgp.posterior import metric
from nsgp.posterior.default_likelihood import default_likelihood, should_pool
from nsgp.posterior.layout import Layout
from nsgp.posterior.linearity import Linearity
from nsgp.posterior.nugget import check_nugget
from nsgp.posterior.own_unknowns import PREFIX, OwnUnknowns
from nsgp.posterior.reading import read_rows
from nsgp.posterior.slots import default_scales, slot_process
from nsgp.posterior.specification import Provenance as Provenance
from nsgp.posterior.specification import Specification as Specification
from nsgp.posterior.training_data import read_sites, set_axes, tidy_data
from nsgp.posterior.tree import Evaluator, Node, some_rows
from nsgp.priors import Prior, check_prior
from nsgp.processes.base import Context, Parameter, Values
from nsgp.processes.constant import Fixed
from nsgp.processes.structure import Structure
from nsgp.registry import resolve
from nsgp.spatial.matern import check_smoothness
from nsgp.spatial.neighbors import sort_sites


class Problem:
    """The processes, their parameters' layout and the likelihood, bound to the training `data`.

    `y` is the raw response, and `z` the same after any transform, at its starting values. A caller
    that already has `as_frame(table)` passes it as `frame`, so that a lazy grid is read once.
    """

    def __init__(
        self, table: Any, spec: Specification, provenance: Provenance, frame: Any = None
    ) -> None:
        # Folds and files are built from the specification, long after the caller may reuse it.
        copied = (*SLOTS, TIME_RANGE, "smoothness", "axis_scale", "transform", "family")
        parts = {name: getattr(spec, name) for name in copied}
        self.spec = spec = replace(spec, **copy.deepcopy(parts))
        self.provenance = provenance
        frame = as_frame(table) if frame is None else frame
        frame, observed, source = read_rows(table, frame, spec, provenance)
        self.observation, self.y, self.z = source, source.y, source.start
        self.processes = {slot: slot_process(slot, getattr(spec, slot)) for slot in SLOTS}
        sites, schema = read_sites(table, frame, observed, spec, provenance)
        set_axes(schema.space, sites, self.processes["anisotropy"], spec.axis_scale)
        if spec.time is not None:
            given = "constant" if spec.time_range is None else spec.time_range
            given = in_days(given, TIME_RANGE, spec.time in schema.times)
            self.processes[TIME_RANGE] = slot_process(TIME_RANGE, given)
        if spec.likelihood is None:
            self.likelihood = default_likelihood(source, spec.smoothness)
        else:
            found = resolve(Likelihood, spec.likelihood, "likelihood")
            has_unknowns = isinstance(found, ParametricLikelihood)
            self.likelihood = copy.deepcopy(found) if has_unknowns else found
        context = Context(
            PREFIX, sites, source.centre, source.spread, "identity", provenance.memory
        )
        self.own = OwnUnknowns(self.likelihood, context)

        declared: dict[str, Parameter | Structure] = {}
        self.roots: dict[str, Node] = {}
        self.covariates: dict[str, set[Any]] = {}
        scales = default_scales(sites, schema.space, source.centre, source.spread, source.weak)
        for slot, (center, spread, link) in scales.items():
            context = Context(slot, sites, center, spread, link, provenance.memory)
            with columns_read(sites) as self.covariates[slot]:
                process = self.own.process(slot, self.processes[slot])
                root = self.roots[slot] = Node(process, context, declared)
                # One evaluation shows which columns the slot reads, and any mistake in a plugin.
                layout = Layout(declared)
                with np.errstate(all="ignore"):
                    Evaluator(self.roots, sites).field(root, layout.constrain(layout.initial()))
        if spec.response in schema.levels:
            raise ValueError(
                f"the response {spec.response!r} is also a coordinate or a covariate; take it "
                "out of coords and the formulas"
            )
        if isinstance(spec.smoothness, Prior):
            prior = check_prior(spec.smoothness, "smoothness", 0)
            declared["smoothness"] = Parameter(prior, initial=1.0, scale=0.5)
        else:
            check_smoothness(spec.smoothness)
        self.layout = Layout(declared | self.own.declared | dict(source.parameters))
        self.layout.reported()  # a faulty summary must not wait until the draws are made
        if self.observation.has_latent:
            refuse_structures(self, "a family", "Model a transform of the response instead")
        self.bounds = self.roots["anisotropy"].process.bounds

        known = {node.process.value for node in self.nodes() if isinstance(node.process, Fixed)}
        self.data = data = tidy_data(sites, schema, observed, source, known, provenance)
        self.metric = metric.Metric(data.space, metric.first_stretch(data.sites, provenance.memory))
        check_nugget(self.roots, data, source, self.points)
        # Only now is it known which covariates the anisotropy reads.
        read = self.covariates_of(self.roots.keys() & {"anisotropy", TIME_RANGE})
        if spec.likelihood is None and should_pool(self.points, data.table, read):
            self.likelihood = default_likelihood(source, spec.smoothness, pool_repeats=True)

    def nodes(self) -> list[Node]:
        """Every use of a process, parents first. Saved runs refer to them by their places here."""
        return [node for root in self.roots.values() for node in root.walk()]

    @functools.cached_property
    def linearity(self) -> Linearity:
        return Linearity(self.roots, self.layout, self.data.sites)

    def covariates_of(self, slots: Iterable[str]) -> set[Any]:
        return set().union(*(self.covariates[slot] for slot in slots))

    def smoothness(self, values: Values) -> float:
        return float(values.get("smoothness", self.spec.smoothness))

    @functools.cached_property
    def points(self) -> Array:
        """The training sites in the `metric`."""
        return self.metric.points(self.data.sites)

    def stretch_at(self, values: Values) -> Array | None:
        """The metric's stretch that would suit these parameters; None if it is not to change."""
        free = self.spec.axis_scale is None and not self.processes["anisotropy"].isotropic
        reshape = free and self.likelihood.fitted_metric and self.data.sites.coords.shape[1] > 1
        if not reshape and self.data.space.clock is None:
            return None
        return metric.stretch_for(self.data, self.points, self.roots, values, reshape)

    def in_metric(self, stretch: Array) -> "Problem":
        """A copy with neighbours in another metric, which is saved with it."""
        other, memory = copy.copy(self), self.provenance.memory | {metric.KEY: stretch}
        other.provenance = replace(self.provenance, memory=memory)
        other.metric = metric.Metric(self.data.space, stretch)
        other.forget_graph()
        return other

    def thinned(self, count: int) -> "Problem":
        """The same parameters and priors for scattered rows, as a search's start. No family."""
        order, other = sort_sites(self.points)[0], copy.copy(self)
        rows = order[some_rows(order, count)]
        other.observation = self.observation.at_rows(rows, self.provenance.memory)
        other.data = self.data.at_rows(rows)
        other.y, other.z = other.observation.y, other.observation.start
        other.forget_graph()
        return other

    def forget_graph(self) -> None:
        """Free its memory. It is made again, the same, if it is needed."""
        for name in ("points", "bound"):
            vars(self).pop(name, None)

    @functools.cached_property
    def bound(self) -> BoundLikelihood:
        bound = self._bind(self.layout.constrain(self.layout.initial()))
        capable = has_gradient(bound) and overrides(bound, BoundLikelihood, "precision")
        if self.observation.has_latent and not capable:
            raise ValueError(
                f"a family needs a likelihood with value_and_grad and precision methods, unlike "
                f"{self.likelihood!r}; use nsgp.Exact(), nsgp.SGV() or nsgp.NNGP()"
            )
        return bound

    def _bind(self, values: Values) -> BoundLikelihood:
        if isinstance(likelihood := self.likelihood, ParametricLikelihood):
            return likelihood.bind(self.points, self.smoothness(values), self.own.values(values))
        return likelihood.bind(self.points, self.smoothness(values))

    def bound_at(self, values: Values) -> BoundLikelihood:
        bound: BoundLikelihood | None = self.bound
        if own := self.own.values(values):
            bound = self.bound.with_values(own)
        if bound is not None and "smoothness" in values:
            bound = bound.with_smoothness(self.smoothness(values))
        return self._bind(values) if bound is None else bound

    @property
    def has_information(self) -> bool:
        """A likelihood's information says nothing of its own parameters."""
        return has_information(self.bound) and not self.own.parameters


class HoldsProblem:
    """The base of `Model` and `Fit`, which keep their `Problem` out of the public interface."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem


Holder = TypeVar("Holder", bound=HoldsProblem)


def problem_of(holder: HoldsProblem) -> Problem:
    return holder._problem


def holding(holder: Holder, problem: Problem) -> Holder:
    """The holder itself if it has this problem, and otherwise a copy that has."""
    if problem is not holder._problem:
        holder = copy.copy(holder)
        holder._problem = problem
    return holder


def refuse_structures(problem: Problem, what: str, advice: str) -> None:
    for name in problem.layout.structures:
        raise ValueError(f"{name} is discrete or of varying size, which rules out {what}. {advice}")


def check_draws(problem: Problem, count: int, mcmc: bool = False) -> None:
    size = problem.layout.size
    if not size and not problem.layout.structures:
        raise ValueError(
            "every field is fixed, so there is nothing to estimate; make one a process, "
            "such as sd='constant'"
        )
    if mcmc and problem.observation.has_latent:
        size += len(problem.y)  # each row's latent value is kept too
    require_memory(
        4.0 * count * (size + 8),
        f"Keeping {count:,} draws of {size} parameters",
        "Ask for fewer draws; thin= runs as long and keeps fewer.",
    )
