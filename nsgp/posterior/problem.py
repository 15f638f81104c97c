"""A model's data and parts, checked and assembled: all that inference needs to know."""

import copy
import functools
import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from nsgp.arguments import float_array, require_memory, require_rows
from nsgp.component import overrides
from nsgp.data.sites import Schema, Sites, columns_read, tidy_table
from nsgp.data.space import Space
from nsgp.data.training import record_survey
from nsgp.fields import SLOTS
from nsgp.likelihoods.base import BoundLikelihood, Likelihood, has_gradient
from nsgp.likelihoods.exact import Exact
from nsgp.likelihoods.nngp import NNGP
from nsgp.likelihoods.sgv import SGV
from nsgp.posterior.layout import Layout
from nsgp.posterior.reading import read_rows
from nsgp.posterior.specification import Provenance as Provenance
from nsgp.posterior.specification import Specification as Specification
from nsgp.posterior.tree import Evaluator, Node
from nsgp.priors import Prior, check_prior
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values
from nsgp.processes.constant import Fixed
from nsgp.processes.isotropic import Isotropic
from nsgp.registry import resolve
from nsgp.spatial.matern import check_smoothness
from nsgp.spatial.neighbors import sort_sites

EXACT_UP_TO = 400
_NEIGHBORS_OF_WEAK_ROWS = 31  # with 15, binary data give too short a range; the core works in fours
# Of the priors on the log SD and nugget. Binary data and sparse counts hardly rule out a vast SD
# with a short range, so the prior must.
_WIDTH_OF_WEAK_ROWS = 0.75


class Problem:
    """`y` is the raw response, and `z` is `response.z` at the transform's starting values.

    `observations` is None unless there is a family.
    """

    def __init__(self, table: Any, spec: Specification, provenance: Provenance) -> None:
        # Folds and files are built from the specification, long after the caller may reuse it.
        copied = (*SLOTS, "smoothness", "axis_scale", "transform", "family")
        parts = {name: getattr(spec, name) for name in copied}
        self.spec = spec = replace(spec, **copy.deepcopy(parts))
        self.provenance = provenance
        frame, self.observed, self.response, self.observations = read_rows(table, spec, provenance)
        self.y, self.z = self.response.y, self.response.start
        columns = (spec.coords,) if isinstance(spec.coords, str) else tuple(spec.coords)
        self.space = Space(columns, spec.geometry)
        self.schema = Schema(self.space, provenance.trust_formulas, "format1" in provenance.memory)
        self.processes = {slot: _slot_process(slot, getattr(spec, slot)) for slot in SLOTS}
        sites = Sites(frame, self.schema)
        self._set_axes(sites)

        declared: dict[str, Parameter] = {}
        self.roots: dict[str, Node] = {}
        self.covariates: dict[str, set[Any]] = {}
        for slot, (center, spread, link) in self._scales(sites).items():
            context = Context(slot, sites, center, spread, link, provenance.memory)
            with columns_read(sites) as self.covariates[slot]:
                root = self.roots[slot] = Node(self.processes[slot], context, declared)
                # One evaluation shows which columns the slot reads, and any mistake in a plugin.
                layout = Layout(declared)
                with np.errstate(all="ignore"):
                    Evaluator(self.roots, sites).field(root, layout.constrain(layout.initial()))
        if spec.response in self.schema.levels:
            raise ValueError(f"the response {spec.response!r} is also a coordinate or a covariate")
        if isinstance(spec.smoothness, Prior):
            prior = check_prior(spec.smoothness, "smoothness", 0)
            declared["smoothness"] = Parameter(prior, initial=1.0, scale=0.5)
        else:
            check_smoothness(spec.smoothness)
        self.layout = Layout(declared | self.response_parameters)
        self.bounds = self.roots["anisotropy"].process.bounds

        self.table = tidy_table(sites)
        known = {node.process.value for node in self.nodes() if isinstance(node.process, Fixed)}
        record_survey(self.schema, sites, known, provenance.memory, provenance.same_table)
        self.table[spec.response] = self.y
        if (observations := self.observations) is not None:
            for key, name in observations.family.columns().items():
                self.table[name] = self.table.get(name, observations.columns[key])
        self.sites = Sites(self.table, self.schema)
        self.likelihood = self._choose_likelihood()
        self._check_nugget()

    @property
    def response_parameters(self) -> dict[str, Parameter]:
        """Those of the transform or of the family, which come last."""
        return (self.observations or self.response).parameters

    def nodes(self) -> list[Node]:
        """Every use of a process, parents first. Saved runs refer to them by their places here."""
        return [node for root in self.roots.values() for node in root.walk()]

    def covariates_of(self, slots: Iterable[str]) -> set[Any]:
        return set().union(*(self.covariates[slot] for slot in slots))

    def _set_axes(self, sites: Sites) -> None:
        anisotropy, given = self.processes["anisotropy"], self.spec.axis_scale
        extents = np.ptp(sites.coords, axis=0)
        if len(sites) > 1 and not extents.any():
            raise ValueError(f"all rows are at one site: {list(self.space.columns)} are constant")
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

    def _scales(self, sites: Sites) -> dict[str, tuple[float, float, str]]:
        """For each slot, the centre and spread of its default priors, and its link."""
        source = self.observations or self.response
        sd = source.spread
        width = _WIDTH_OF_WEAK_ROWS if self.observations and self.observations.weak else 1.5
        extent = math.hypot(*np.ptp(sites.coords, axis=0)) or 1.0
        return {
            "mean": (source.centre, 3 * sd, "identity"),
            "sd": (math.log(sd), width, "log"),
            "nugget": (math.log(0.2 * sd), width, "log"),
            "anisotropy": (2 * math.log(0.1 * extent), 3.0, "log"),
        }

    def _choose_likelihood(self) -> Likelihood:
        if self.spec.likelihood is not None:
            return resolve(Likelihood, self.spec.likelihood, "likelihood")
        if len(self.z) <= EXACT_UP_TO:
            return Exact()
        # SGV conditions on noise-free values, which smooth kernels make nearly singular.
        rough = not isinstance(self.spec.smoothness, Prior) and self.spec.smoothness <= 1.5
        return SGV() if rough else self.nngp()

    def nngp(self) -> NNGP:
        """With neighbours enough for this model's rows."""
        weak = self.observations is not None and self.observations.weak
        return NNGP(_NEIGHBORS_OF_WEAK_ROWS) if weak else NNGP()

    def _check_nugget(self) -> None:
        root, rows = self.roots["nugget"], self.observations
        if root.depends or (rows is not None and rows.side is None and not rows.heavy_tailed):
            return
        log_nugget = Evaluator(self.roots, self.sites).field(root, {})
        if rows is not None and rows.heavy_tailed:
            message = "the nugget is the scale of StudentT's errors, and cannot be zero"
            require_rows(log_nugget > -np.inf, message, self.table.index)
        exact = np.flatnonzero(self.response.without_outliers(log_nugget) == -np.inf)
        if len(exact) > 1:
            order, repeat = sort_sites(self.sites.coords[exact])
            repeated = np.isin(np.arange(len(self.z)), exact[order[repeat > 0]])
            message = (
                "with a nugget of zero, repeated sites would need equal responses and would make "
                "the covariance singular. Average the repeats, or allow a nugget"
            )
            require_rows(~repeated, message, self.table.index)

    def smoothness(self, values: Values) -> float:
        return float(values.get("smoothness", self.spec.smoothness))

    @functools.cached_property
    def bound(self) -> BoundLikelihood:
        start = self.layout.constrain(self.layout.initial())
        bound = self.likelihood.bind(self.sites.scaled, self.smoothness(start))
        capable = has_gradient(bound) and overrides(bound, BoundLikelihood, "precision")
        if self.observations is not None and not capable:
            raise ValueError(
                f"a family needs a likelihood with value_and_grad and precision methods, unlike "
                f"{self.likelihood!r}; use nsgp.Exact(), nsgp.SGV() or nsgp.NNGP()"
            )
        return bound

    def bound_at(self, values: Values) -> BoundLikelihood:
        if "smoothness" not in values:
            return self.bound
        nu = self.smoothness(values)
        return self.bound.with_smoothness(nu) or self.likelihood.bind(self.sites.scaled, nu)


class HoldsProblem:
    """The base of `Model` and `Fit`, which keep their `Problem` out of the public interface."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem


def problem_of(holder: HoldsProblem) -> Problem:
    return holder._problem


def _slot_process(slot: str, given: Any) -> ParameterProcess:
    if isinstance(given, numbers.Real):
        given = Fixed(float(given))
    process = resolve(ParameterProcess, given, slot)
    if slot == "anisotropy":
        return process if process.matrix else Isotropic(process)
    if process.matrix:
        raise ValueError(f"{slot} needs a scalar process, but {process!r} yields matrices")
    return process


def check_draws(problem: Problem, count: int, mcmc: bool = False) -> None:
    size = problem.layout.size
    if not size:
        raise ValueError("every field is fixed, so there is nothing to estimate")
    if mcmc and problem.observations is not None:
        size += len(problem.y)  # each row's latent value is kept too
    require_memory(
        4.0 * count * (size + 8),
        f"Keeping {count:,} draws of {size} parameters",
        "Ask for fewer draws; thin= runs as long and keeps fewer.",
    )
