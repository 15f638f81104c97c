"""A model's data and parts, checked and assembled: all that inference needs to know."""

import copy
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nsgp.common.arguments import Array, float_array, require_memory, require_rows
from nsgp.common.component import overrides
from nsgp.data.clock import Clock, in_days, with_dates
from nsgp.data.crs import Georeference
from nsgp.data.sites import Schema, Sites, columns_read, take, tidy_table
from nsgp.data.space import Space
from nsgp.data.training import record_survey
from nsgp.fields import SLOTS, TIME_RANGE
from nsgp.likelihoods.base import BoundLikelihood, Likelihood, has_gradient, has_information
from nsgp.likelihoods.exact import Exact
from nsgp.likelihoods.nngp import NNGP
from nsgp.likelihoods.parametric import ParametricLikelihood
from nsgp.likelihoods.pooled import repeats_crowd_neighbors
from nsgp.likelihoods.sgv import SGV
from nsgp.posterior import metric
from nsgp.posterior.layout import Layout
from nsgp.posterior.own_unknowns import PREFIX, OwnUnknowns
from nsgp.posterior.reading import read_coordinates, read_rows
from nsgp.posterior.slots import default_scales, slot_process
from nsgp.posterior.specification import Provenance as Provenance
from nsgp.posterior.specification import Specification as Specification
from nsgp.posterior.tree import Evaluator, Node, some_rows
from nsgp.priors import Prior, check_prior
from nsgp.processes.base import Context, Parameter, Values
from nsgp.processes.constant import Fixed
from nsgp.processes.structure import Structure
from nsgp.registry import resolve
from nsgp.spatial.matern import check_smoothness
from nsgp.spatial.neighbors import sort_sites
from nsgp.spatial.stations import places

EXACT_UP_TO = 400
_NEIGHBORS_OF_WEAK_ROWS = 31  # with 15, binary data give too short a range; the core works in fours
_METRIC_SITES = 1000  # whose anisotropies stand for all


class Problem:
    """`y` is the raw response, and `z` the same after any transform, at its starting values."""

    def __init__(self, table: Any, spec: Specification, provenance: Provenance) -> None:
        # Folds and files are built from the specification, long after the caller may reuse it.
        copied = (*SLOTS, TIME_RANGE, "smoothness", "axis_scale", "transform", "family")
        parts = {name: getattr(spec, name) for name in copied}
        self.spec = spec = replace(spec, **copy.deepcopy(parts))
        self.provenance = provenance
        frame, self.observed, self.observation = read_rows(table, spec, provenance)
        self.y, self.z = self.observation.y, self.observation.start
        frame, columns = read_coordinates(table, frame, self.observed, spec, provenance.memory)
        self.space = Space(columns, spec.geometry, time=_check_time(spec))
        self.schema = Schema(self.space, provenance.trust_formulas, "format1" in provenance.memory)
        self.schema.reference = Georeference.recalled(provenance.memory)
        self.processes = {slot: slot_process(slot, getattr(spec, slot)) for slot in SLOTS}
        sites = Sites(with_dates(frame, spec.time), self.schema)
        if spec.time is not None:
            given = "constant" if spec.time_range is None else spec.time_range
            given = in_days(given, TIME_RANGE, spec.time in self.schema.times)
            self.processes[TIME_RANGE] = slot_process(TIME_RANGE, given)
        self._set_axes(sites)
        self.likelihood, source = self._choose_likelihood(), self.observation
        context = Context(
            PREFIX, sites, source.centre, source.spread, "identity", provenance.memory
        )
        self.own = OwnUnknowns(self.likelihood, context)

        declared: dict[str, Parameter | Structure] = {}
        self.roots: dict[str, Node] = {}
        self.covariates: dict[str, set[Any]] = {}
        scales = default_scales(sites, self.space, source.centre, source.spread, self.weak_rows)
        for slot, (center, spread, link) in scales.items():
            context = Context(slot, sites, center, spread, link, provenance.memory)
            with columns_read(sites) as self.covariates[slot]:
                process = self.own.process(slot, self.processes[slot])
                root = self.roots[slot] = Node(process, context, declared)
                # One evaluation shows which columns the slot reads, and any mistake in a plugin.
                layout = Layout(declared)
                with np.errstate(all="ignore"):
                    Evaluator(self.roots, sites).field(root, layout.constrain(layout.initial()))
        if spec.response in self.schema.levels:
            raise ValueError(
                f"the response {spec.response!r} is also a coordinate or a covariate; take it "
                "out of coords and the formulas"
            )
        if isinstance(spec.smoothness, Prior):
            prior = check_prior(spec.smoothness, "smoothness", 0)
            declared["smoothness"] = Parameter(prior, initial=1.0, scale=0.5)
        else:
            check_smoothness(spec.smoothness)
        self.layout = Layout(declared | self.own.declared | self.response_parameters)
        self.layout.reported()  # a faulty summary must not wait until the draws are made
        if self.observation.has_latent:
            refuse_structures(self, "a family", "Model a transform of the response instead")
        self.bounds = self.roots["anisotropy"].process.bounds

        self.table = tidy_table(sites)
        known = {node.process.value for node in self.nodes() if isinstance(node.process, Fixed)}
        record_survey(self.schema, sites, known, provenance.memory, provenance.same_table)
        self.table[spec.response] = self.y
        for key, name in source.column_names.items():
            self.table[name] = self.table.get(name, source.columns[key])
        self.sites = Sites(self.table, self.schema)
        self.metric = metric.Metric(self.space, metric.first_stretch(self.sites, provenance.memory))
        self._check_nugget()
        # Only now is it known which covariates the anisotropy reads.
        if spec.likelihood is None and self._should_pool():
            self.likelihood = self._choose_likelihood(pool_repeats=True)

    @property
    def response_parameters(self) -> dict[str, Parameter]:
        """Those of the transform or of the family, which come last."""
        return dict(self.observation.parameters)

    @property
    def weak_rows(self) -> bool:
        return self.observation.weak

    def nodes(self) -> list[Node]:
        """Every use of a process, parents first. Saved runs refer to them by their places here."""
        return [node for root in self.roots.values() for node in root.walk()]

    def covariates_of(self, slots: Iterable[str]) -> set[Any]:
        return set().union(*(self.covariates[slot] for slot in slots))

    def _set_axes(self, sites: Sites) -> None:
        anisotropy, given = self.processes["anisotropy"], self.spec.axis_scale
        extents = np.ptp(sites.coords, axis=0)
        if sites.time is not None:
            self.space.clock = Clock.of(sites.time, self.space.time)
        if len(sites) > 1 and not extents.any():
            series = f", or for one series pass coords=[{self.space.time!r}] and no time="
            raise ValueError(
                f"all rows are at one site: {list(self.space.columns)} are constant. Check coords="
                + series * (sites.time is not None)
            )
        if self.space.geometry == "sphere":
            if not (anisotropy.isotropic or anisotropy.spherical) or given is not None:
                raise ValueError(
                    "on the sphere the anisotropy must be locally isotropic or a MatrixLog, with "
                    "no axis_scale: use nsgp.Isotropic(...) or nsgp.MatrixLog(...) rather than "
                    f"{anisotropy!r}"
                )
        elif given is not None:
            self.space.axis_scale = float_array(given, "axis_scale", extents.shape)
            if not np.all((self.space.axis_scale > 0) & np.isfinite(self.space.axis_scale)):
                raise ValueError(f"axis_scale must be positive and finite, not {given!r}")
        elif anisotropy.separate_axes:
            self.space.axis_scale = np.where(extents > 0, extents, 1.0)

    def _choose_likelihood(self, **options: Any) -> Likelihood:
        """The `options` are for a default that is `SGV` or `NNGP`."""
        if self.spec.likelihood is not None:
            given = resolve(Likelihood, self.spec.likelihood, "likelihood")
            return copy.deepcopy(given) if isinstance(given, ParametricLikelihood) else given
        if len(self.z) <= EXACT_UP_TO:
            return Exact()
        # SGV conditions on noise-free values, which smooth kernels make nearly singular.
        rough = not isinstance(self.spec.smoothness, Prior) and self.spec.smoothness <= 1.5
        return SGV(**options) if rough else self.nngp(**options)

    def nngp(self, **options: Any) -> NNGP:
        """With neighbours enough for this model's rows."""
        return NNGP(_NEIGHBORS_OF_WEAK_ROWS, **options) if self.weak_rows else NNGP(**options)

    def _should_pool(self) -> bool:
        """Whether sites are crowded with rows that are sure to share their anisotropy."""
        if not repeats_crowd_neighbors(self.points):
            return False
        read = self.covariates_of(self.roots.keys() & {"anisotropy", TIME_RANGE})
        site = places(self.points)[1]
        return all(self.table[name].groupby(site).nunique().max() == 1 for name in read)

    def _check_nugget(self) -> None:
        root, observation = self.roots["nugget"], self.observation
        if root.depends or root.reads or not observation.measured:
            return
        log_nugget = Evaluator(self.roots, self.sites).field(root, {})
        if observation.nugget_role is not None:
            message = f"the nugget is {observation.nugget_role}, and cannot be zero"
            require_rows(log_nugget > -np.inf, message, self.table.index)
        exact = np.flatnonzero(observation.without_outliers(log_nugget) == -np.inf)
        if len(exact) > 1:
            order, repeat = sort_sites(self.points[exact])
            repeated = np.isin(np.arange(len(self.z)), exact[order[repeat > 0]])
            message = (
                "with a nugget of zero, repeated sites would need equal responses and would make "
                "the covariance singular. Average the repeats, or allow a nugget"
            )
            require_rows(~repeated, message, self.table.index)

    def smoothness(self, values: Values) -> float:
        return float(values.get("smoothness", self.spec.smoothness))

    @functools.cached_property
    def points(self) -> Array:
        """The training sites in the `metric`."""
        return self.metric.points(self.sites)

    def stretch_at(self, values: Values) -> Array | None:
        """The metric's stretch that would suit these parameters; None if it is not to change."""
        free = self.spec.axis_scale is None and not self.processes["anisotropy"].isotropic
        reshape = free and self.likelihood.fitted_metric and self.sites.coords.shape[1] > 1
        if not reshape and self.space.clock is None:
            return None
        order = sort_sites(self.points)[0]  # so that the order of the rows does not matter
        sites = take(self.sites, order[:: 1 + len(order) // _METRIC_SITES])
        matrices = Evaluator(self.roots, sites, 1).anisotropy(values)
        if not np.isfinite(matrices).all() or not np.all(np.einsum("nii->ni", matrices) > 0):
            return None
        return metric.fitted_stretch(self.space, matrices, metric.extent_of(self.sites), reshape)

    def in_metric(self, stretch: Array) -> "Problem":
        """A copy with neighbours in another metric, which is saved with it."""
        other, memory = copy.copy(self), self.provenance.memory | {metric.KEY: stretch}
        other.provenance = replace(self.provenance, memory=memory)
        other.metric = metric.Metric(self.space, stretch)
        other.forget_graph()
        return other

    def thinned(self, count: int) -> "Problem":
        """The same parameters and priors for scattered rows, as a search's start. No family."""
        order, other = sort_sites(self.points)[0], copy.copy(self)
        rows = order[some_rows(order, count)]
        other.observation = self.observation.at_rows(rows, self.provenance.memory)
        other.sites, other.table = take(self.sites, rows), self.table.iloc[rows]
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


def _check_time(spec: Specification) -> Any:
    if spec.time is None and spec.time_range is not None:
        raise ValueError("time_range needs time=, the name of the column that holds the times")
    if spec.time is not None and (np.ndim(spec.time) or isinstance(spec.time, bool)):
        raise TypeError(f"time must be the name of one column, not a {type(spec.time).__name__}")
    if spec.time is not None and spec.time == spec.response:
        raise ValueError(
            f"the response {spec.response!r} is also the time; give time= another column"
        )
    return spec.time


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
