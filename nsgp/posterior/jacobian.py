"""The fields' derivatives in the vector x, site by site.

A process offers only reverse-mode derivatives, so these come from its `basis` or `linear` where
it has them, and otherwise from differences. No likelihood is evaluated.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import defined_together, overrides
from nsgp.posterior.layout import Layout
from nsgp.posterior.tree import Evaluator, Node
from nsgp.priors import Normal
from nsgp.processes.base import ParameterProcess, Values

_STEP = 1e-6  # of a forward difference, in the parameter's scale or in a child's field
# A declared basis is used if it gives a difference along a random direction this closely.
_AGREEMENT = 1e-3


class Derivative(NamedTuple):
    """The field at site i changes by `slope[i] * bases[name][i, j]` for a unit of that entry.

    The slope is (n,), or (n, d, d) for an anisotropy. Kept as two factors, many weights beneath a
    matrix process take no more room than their basis, which may be sparse.
    """

    slope: Array
    bases: dict[str, Any]


def has_sparse_basis(process: ParameterProcess) -> bool:
    own = overrides(process, ParameterProcess, "sparse_basis")
    return own and defined_together(process, "evaluate", "sparse_basis")


class Jacobian:
    """The real fields' derivatives in the `wanted` parameters, at x and the evaluator's sites."""

    def __init__(
        self, layout: Layout, scales: Array, x: Array, evaluator: Evaluator, wanted: Collection[str]
    ) -> None:
        self.wanted = wanted
        self.layout, self.steps, self.x, self.evaluator = layout, _STEP * scales, x, evaluator
        self.values, self.sites = layout.constrain(x), evaluator.sites

    def of(self, node: Node) -> Iterator[Derivative]:
        if not any(name in self.wanted for name in node.depends):
            return
        inputs = self.evaluator.inputs(node, self.values, self.values)
        ones = np.ones(len(self.sites))
        names = [name for name in dict.fromkeys(node.names.values()) if name in self.wanted]
        if node.process.matrix:
            for name in names:
                entries = self.layout.indices([name])
                for i, unit in zip(entries, np.eye(len(entries)), strict=True):
                    basis = np.broadcast_to(unit, (len(ones), len(unit)))
                    yield Derivative(self._along(node, inputs, [i]), {name: basis})
        elif names:
            yield Derivative(ones, {name: self._basis(node, inputs, name) for name in names})
        for key, child in node.children.items():
            # A process acts site by site, so one shift of the child's field gives every slope.
            slope = self._change(node, inputs | {key: inputs[key] + _STEP}) / _STEP
            for part in self.of(child):
                yield part._replace(slope=(slope.T * part.slope).T)

    def _change(self, node: Node, inputs: Values) -> Array:
        return node.process.evaluate(inputs, self.sites) - self.evaluator.field(node, self.values)

    def _along(
        self, node: Node, inputs: Values, entries: Array | list[int], direction: Array | float = 1.0
    ) -> Array:
        step, y = self.steps[entries].min(), self.x.copy()
        y[entries] += step * direction
        return self._change(node, {**inputs, **node.own(self.layout.constrain(y))}) / step

    def _basis(self, node: Node, inputs: Values, name: str) -> Any:
        entries = self.layout.indices([name])
        normal = isinstance(self.layout.parameters[name].prior, Normal)
        if (
            normal
            and len(entries) > 1
            and (declared := self._declared(node, inputs, name)) is not None
        ):
            basis = self.layout.standardize(name, declared)
            direction = np.random.default_rng(0).standard_normal(len(entries))
            change = self._along(node, inputs, entries, direction)
            if np.abs(basis @ direction - change).max() <= _AGREEMENT * np.abs(change).max():
                return basis
        return np.column_stack([self._along(node, inputs, [i]) for i in entries])

    def _declared(self, node: Node, inputs: Values, name: str) -> Any:
        """The process's own derivative in a parameter's natural value, if it gives one."""
        process, key = node.process, next(k for k, full in node.names.items() if full == name)
        if name in node.latent and has_sparse_basis(process):
            return process.sparse_basis(inputs, self.sites, key)
        if name in node.latent and defined_together(process, "evaluate", "basis"):
            return process.basis(inputs, self.sites, key)
        alone = len(inputs) == 1 and defined_together(process, "evaluate", "linear")
        return process.linear(self.sites) if alone else None
