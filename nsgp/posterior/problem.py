"""A model's parts, checked and bound to its data: all that inference needs to know."""

import copy
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

from nsgp.common.arguments import Array, require_memory
from nsgp.common.component import overrides
from nsgp.data.columns import as_frame
from nsgp.fields import SLOTS, TIME_RANGE, Fields, SumFields, independent_sets
from nsgp.likelihoods.base import (
    BoundLikelihood,
    Likelihood,
    SumContext,
    has_gradient,
    has_information,
)
from nsgp.likelihoods.exact import Exact
from nsgp.likelihoods.parametric import ParametricLikelihood
from nsgp.posterior import metric, sums
from nsgp.posterior.assembly import Assembly
from nsgp.posterior.covariance import AllBounds
from nsgp.posterior.default_likelihood import (
    default_for_sum,
    default_likelihood,
    is_small_network,
    should_pool,
)
from nsgp.posterior.layout import Layout
from nsgp.posterior.linearity import Linearity
from nsgp.posterior.nugget import check_nugget
from nsgp.posterior.own_unknowns import PREFIX, OwnUnknowns
from nsgp.posterior.reading import read_rows
from nsgp.posterior.slots import bind_covariance, default_scales, slot_process
from nsgp.posterior.specification import Provenance as Provenance
from nsgp.posterior.specification import Specification as Specification
from nsgp.posterior.training_data import read_sites, set_axes, tidy_data
from nsgp.posterior.tree import Evaluator, Node, some_rows
from nsgp.processes.base import Context, Values
from nsgp.processes.constant import Fixed
from nsgp.registry import resolve
from nsgp.spatial.greedy import identities, with_sets_apart
from nsgp.spatial.neighborhoods import Neighborhoods, response_neighborhoods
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
        copied = [*SLOTS, TIME_RANGE, "smoothness", "axis_scale", "transform", "family"]
        copied += ["covariance", "replicates"]
        parts = {name: getattr(spec, name) for name in copied}
        self.spec = spec = replace(spec, **copy.deepcopy(parts))
        self.provenance = provenance
        frame = as_frame(table) if frame is None else frame
        frame, observed, source = read_rows(table, frame, spec, provenance)
        self.observation, self.y, self.z = source, source.y, source.start
        sites, schema = read_sites(table, frame, observed, spec, provenance)
        self.covariance = covariance = bind_covariance(spec, sites, schema)
        own = {gp.prefix + kind: x for gp in covariance.processes for kind, x in gp.fields.items()}
        processes = {slot: slot_process(slot, getattr(spec, slot)) for slot in ("mean", "nugget")}
        set_axes(schema.space, sites, [x for x in own.values() if x.matrix], spec.axis_scale)
        scales = default_scales(covariance, sites, schema, source)
        self.processes = {slot: (processes | own)[slot] for slot in scales}
        if spec.likelihood is None and covariance.is_sum:
            self.likelihood = default_for_sum(source, covariance)
        elif spec.likelihood is None:
            self.likelihood = default_likelihood(source, covariance.leading.nu)
        else:
            found = resolve(Likelihood, spec.likelihood, "likelihood")
            has_unknowns = isinstance(found, ParametricLikelihood)
            self.likelihood = copy.deepcopy(found) if has_unknowns else found
        context = Context(
            PREFIX, sites, source.centre, source.spread, "identity", provenance.memory
        )
        self.own = OwnUnknowns(self.likelihood, context)

        built = Assembly(covariance, self.processes, scales, self.own, sites, provenance.memory)
        self.roots, self.covariates = built.roots, built.covariates
        if spec.response in schema.levels:
            raise ValueError(
                f"the response {spec.response!r} is also a coordinate or a covariate; take it "
                "out of coords, the formulas and any GP"
            )
        self.layout = Layout(built.declared | self.own.declared | dict(source.parameters))
        self.layout.reported()  # a faulty summary must not wait until the draws are made
        if self.observation.has_latent:
            refuse_structures(self, "a family", "Model a transform of the response instead")
        matrices = {slot: root.process for slot, root in self.roots.items() if root.process.matrix}
        self.bounds = AllBounds({slot: x.bounds for slot, x in matrices.items() if x.bounds})

        known = {node.process.value for node in self.nodes() if isinstance(node.process, Fixed)}
        known |= {name for gp in covariance.processes for name in gp.axes.within}
        self.data = data = tidy_data(sites, schema, observed, source, known, provenance)
        self.metric = metric.Metric(data.space, metric.first_stretch(data.sites, provenance.memory))
        check_nugget(self.roots, data, source, self._identities)
        if spec.likelihood is None and covariance.is_sum:
            if self._replicated and is_small_network(self._context(self._first_fields())):
                self.likelihood = Exact()
        elif spec.likelihood is None:
            # Only now is it known which covariates the anisotropy reads.
            read = self.covariates_of(covariance.leading.range_slots)
            if should_pool(self.points, data.table, read):
                nu = covariance.leading.nu
                self.likelihood = default_likelihood(source, nu, pool_repeats=True)

    def nodes(self) -> list[Node]:
        """Every use of a process, parents first. Saved runs refer to them by their places here."""
        return [node for root in self.roots.values() for node in root.walk()]

    @functools.cached_property
    def linearity(self) -> Linearity:
        return Linearity(self.roots, self.layout, self.data.sites)

    def covariates_of(self, slots: Iterable[str]) -> set[Any]:
        return set().union(*(self.covariates[slot] for slot in slots))

    def smoothness(self, values: Values) -> float:
        """That of the first process."""
        return self.covariance.processes[0].smoothness(values)

    def _first_fields(self) -> Fields:
        """Those at the starting values."""
        values = self.layout.constrain(self.layout.initial())
        return Evaluator(self.roots, self.data.sites, 1).fields(values, "mean")

    @property
    def _replicated(self) -> bool:
        return all(gp.axes.within for gp in self.covariance.processes)

    def _identities(self) -> Array:
        fields = self._first_fields()
        return identities(fields) if isinstance(fields, SumFields) else self.points

    @functools.cached_property
    def points(self) -> Array:
        """The training sites in the `metric`. One more axis keeps any replicates far apart."""
        points = self.metric.points(self.data.sites)
        if not self._replicated:
            return points
        return with_sets_apart(points, independent_sets(self._first_fields()))

    def neighborhoods(self, k: int) -> Neighborhoods:
        """Up to k earlier rows for each. They are the same whenever the model is loaded."""
        if not self.covariance.is_sum:
            return response_neighborhoods(self.points, k, "maxmin")
        return sums.neighborhoods(self.bound, self._first_fields(), k)

    @property
    def chooses_graph(self) -> bool:
        """Whether its likelihood chooses neighbours by a sum's fields, and not by a metric."""
        return self.covariance.is_sum and self.likelihood.fitted_metric

    def with_graph_for(self, fields: Fields) -> "Problem":
        """A copy of a sum with neighbours that suit these fields, which are saved with it."""
        other = copy.copy(self)
        other.provenance = replace(self.provenance, memory=sums.for_fit(self.provenance.memory))
        other.bound = sums.bind(self.likelihood, other._context(fields))
        return other

    def stretch_at(self, values: Values) -> Array | None:
        """The metric's stretch that would suit these parameters; None if it is not to change."""
        if self.covariance.is_sum:
            return None
        free = (
            self.spec.axis_scale is None
            and not self.covariance.leading.fields["anisotropy"].isotropic
        )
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
        other.provenance = replace(self.provenance, memory=sums.forgotten(self.provenance.memory))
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

    def _context(self, fields: Fields) -> SumContext:
        read = self.covariates_of(self.roots.keys() - {"mean"})
        alike = sums.alike_rows(self.data, self.observation, read)
        return sums.context_of(fields, alike, self.provenance.memory)

    def _bind(self, values: Values) -> BoundLikelihood:
        if self.covariance.is_sum:
            return sums.bind(self.likelihood, self._context(self._first_fields()))
        if isinstance(likelihood := self.likelihood, ParametricLikelihood):
            return likelihood.bind(self.points, self.smoothness(values), self.own.values(values))
        return likelihood.bind(self.points, self.smoothness(values))

    def bound_at(self, values: Values) -> BoundLikelihood:
        if self.covariance.is_sum:  # its fields have the smoothness
            return self.bound
        bound: BoundLikelihood | None = self.bound
        if own := self.own.values(values):
            bound = self.bound.with_values(own)
        if bound is not None and self.covariance.smoothness_names:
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
