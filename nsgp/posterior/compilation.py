"""The tree of built-in processes as compiled objects, which map a vector to the fields at once.

They repeat the processes' Python methods, whose overhead would make a run at 120 sites 1.3 to 1.5
times as long.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from nsgp import priors
from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.fields import SLOTS, Fields
from nsgp.posterior.layout import Layout
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, Node
from nsgp.processes.base import Values
from nsgp.processes.componentwise import Componentwise
from nsgp.processes.constant import Constant
from nsgp.processes.covariance_regression import CovarianceRegression
from nsgp.processes.isotropic import Isotropic
from nsgp.processes.knot_gp import KnotGP, parts_of
from nsgp.processes.linear import Linear

# For the priors that `core.FieldMap` applies itself: the kind of map, and its a and b.
_MAPS: dict[type, Callable[[Any], tuple[int, Any, Any]]] = {
    priors.Normal: lambda prior: (0, prior.mean, prior.sd),
    priors.LogNormal: lambda prior: (1, prior.log_mean, prior.log_sd),
    priors.Uniform: lambda prior: (2, prior.lower, prior.upper - prior.lower),
}
_OTHER_MAP = -1  # the kind of any other prior, which the core calls in Python
_ANISOTROPY = SLOTS.index("anisotropy")  # the last slot
# A squared Cholesky pivot above this share of its variance is safely positive despite rounding.
_LEAST_PIVOT = 1e-10
# With more sites Python's overhead is negligible, and the buffers would only cost memory.
_MOST_SITES = 20_000


class NotCompiled(Exception):
    """Some process or prior of the model has no compiled form."""


def rounding_matters(fields: Fields) -> bool:
    """Whether the nugget is so small that rounding may decide if the covariance has a factor.

    Compiled fields can differ from the Python methods' in the last digit. Predictions use the
    Python methods, so the posterior must then use them too.
    """
    return bool((fields.nugget < 2 * _LEAST_PIVOT**0.5 * fields.sd).any())


class CompiledFields:
    """`TreeFields` at `sites`, compiled.

    Raises `NotCompiled` unless every process with a parameter is of a built-in class itself, since
    a subclass may change anything.
    """

    def __init__(self, problem: Problem, layout: Layout, sites: Sites) -> None:
        gp = problem.covariance.leading
        if problem.covariance.is_sum or gp.axes.timed:
            raise NotCompiled
        if not layout.size or len(sites) > _MOST_SITES or problem.layout.structures:
            raise NotCompiled
        self._layout, self._sites, self._fixed = layout, sites, list[float]()
        self._knots: dict[tuple[Any, int], core.KnotMatrices] = {}
        self._slots = "mean", gp.sd, "nugget", gp.spatial
        roots = [self._slot(problem.roots[slot]) for slot in self._slots]
        self._fields = Fields(*(root.field for root in roots), isotropic=gp.isotropic)
        self._map = core.FieldMap(roots, *_prior_maps(layout), self._fixed)
        self._flags = functools.cache(functools.partial(_flags, layout, len(self._fixed)))
        self._direct = layout.slices.keys() - {n for x in problem.nodes() for n in x.depends}

    def _slot(self, root: Node) -> core.Process:
        if not self._layout.slices.keys() >= set(root.depends):
            return core.Process(np.zeros(len(self._sites)))
        process = self._process(root)
        if root.role not in ("sd", "nugget"):
            return process
        if root.depends:
            return core.ExponentialProcess(process)
        return core.Process(np.exp(process.field))

    def _process(self, node: Node) -> core.Process:
        process, sites, (n, d) = node.process, self._sites, self._sites.coords.shape
        if not node.depends:
            return core.Process(Evaluator({}, sites).field(node, {}))
        own = {key: self._layout.indices([name]) for key, name in node.names.items()}
        children = [self._process(child) for child in node.children.values()]
        if type(process) is Constant:
            if "variance" in own:
                return core.ConstantProcess(n, own["variance"][0], "log", 0.5)
            return core.ConstantProcess(n, own["value"][0], node.link, 1.0)
        if type(process) is Linear:
            return core.LinearProcess(sites.design(process.formula), own["coefficients"])
        if type(process) is KnotGP:
            return self._knot_gp(process, own)
        if type(process) is Isotropic:
            return core.IsotropicProcess(core.ExponentialProcess(*children), d)
        if type(process) is Componentwise:
            return core.ComponentwiseProcess(*children)
        if type(process) is CovarianceRegression and d == 2:
            design, rows = sites.design(process.formula), own["gamma"].reshape(2, -1)
            first, second = (core.LinearProcess(design, row) for row in rows)
            correlation = own["correlation"][0]
            return core.CovarianceRegressionProcess(first, second, own["psi"], correlation)
        raise NotCompiled

    def _knot_gp(self, process: KnotGP, own: dict[str, Array]) -> core.Process:
        basis, fixed = parts_of(process)
        for key, value in fixed.items():
            own[key] = np.array([self._layout.size + len(self._fixed)])
            self._fixed.append(value)
        if (shared := (basis, int(own["range"][0]))) not in self._knots:
            if (matrices := basis.compiled(self._sites.scaled)) is None:
                raise NotCompiled
            self._knots[shared] = matrices
        entries = np.concatenate([own[key] for key in ("mean", "sd", "range", "weights")])
        return core.KnotProcess(self._knots[shared], entries)

    def constrain(self, x: Array) -> Values:
        """Return the values that belong to no process, such as the smoothness."""
        return {name: self._layout.value(x, name) for name in self._direct}

    def fields(self, x: Array, values: Values) -> Fields:
        self._map.update(np.ascontiguousarray(x, dtype=float))
        f = self._fields
        # Copies, since a likelihood may keep them.
        return Fields(
            f.mean.copy(), f.sd.copy(), f.nugget.copy(), f.anisotropy.copy(), isotropic=f.isotropic
        )

    def anisotropy(self, x: Array, values: Values, slot: str) -> Array:
        """Return that field alone, in a buffer that the next call overwrites."""
        self._map.update(np.ascontiguousarray(x, dtype=float), _ANISOTROPY)
        return self._fields.anisotropy

    def pull_back(
        self, x: Array, values: Values, cotangents: Values, wanted: frozenset[str], at: None = None
    ) -> Array:
        mean, sd, nugget, anisotropy = map(cotangents.get, self._slots)
        first = _ANISOTROPY if nugget is None else 0
        self._map.update(np.ascontiguousarray(x, dtype=float), first)
        if nugget is not None:
            nugget = nugget / self._fields.nugget
        return self._map.pull_back((mean, sd, nugget, anisotropy), self._flags(wanted))


def _flags(layout: Layout, fixed: int, names: Collection[str]) -> Array:
    flags = np.zeros(layout.size + fixed, np.uint8)
    flags[layout.indices(name for name in names if name in layout.slices)] = 1
    return flags


def _prior_maps(layout: Layout) -> tuple[Array, list[Any]]:
    maps, others = np.full((3, layout.size), float(_OTHER_MAP)), []
    for name, where in layout.slices.items():
        prior, shape = layout.parameters[name].prior, layout.shapes[name]
        if type(prior) in _MAPS:
            for row, part in zip(maps, _MAPS[type(prior)](prior), strict=True):
                row[where] = np.broadcast_to(part, shape).ravel()
        elif len(shape) > 1 or where.start == where.stop:
            raise NotCompiled
        else:
            functions = (functools.partial(f, prior) for f in (priors.constrain, priors.pull_back))
            others.append((where.start, where.stop, where if shape else where.start, *functions))
    return maps, others
