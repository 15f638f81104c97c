"""The fields' derivatives in the vector x, site by site.

A process offers only reverse-mode derivatives, so these come from its `basis` or `linear` where
it has them, and otherwise from differences. No likelihood is evaluated.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.posterior.density import Posterior
from nsgp.posterior.tree import Evaluator, Node
from nsgp.processes.base import Values

_STEP = 1e-6  # of a forward difference, in the parameter's scale or in a child's field


class Derivative(NamedTuple):
    """The field at site i changes by `slope[i] * bases[name][i, j]` for a unit of that entry.

    The slope is (n,), or (n, d, d) for an anisotropy. Kept as two factors, many weights beneath a
    matrix process take no more room than their basis, which may be sparse.
    """

    slope: Array
    bases: dict[str, Any]


class Jacobian:
    """The real fields' derivatives in the `wanted` parameters, at x and the evaluator's sites."""

    def __init__(
        self, posterior: Posterior, x: Array, evaluator: Evaluator, wanted: Collection[str]
    ) -> None:
        self.layout, self.linearity = posterior.layout, posterior.problem.linearity
        self.steps, self.x, self.evaluator = _STEP * posterior.scales, x, evaluator
        self.values, self.sites, self.wanted = self.layout.constrain(x), evaluator.sites, wanted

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
                    yield Derivative(self._along(node, inputs, i), {name: basis})
        elif names:
            yield Derivative(ones, {name: self._basis(node, inputs, name) for name in names})
        for key, child in node.children.items():
            # A process acts site by site, so one shift of the child's field gives every slope.
            slope = self._change(node, inputs | {key: inputs[key] + _STEP}) / _STEP
            for part in self.of(child):
                yield part._replace(slope=(slope.T * part.slope).T)

    def _change(self, node: Node, inputs: Values) -> Array:
        return node.process.evaluate(inputs, self.sites) - self.evaluator.field(node, self.values)

    def _along(self, node: Node, inputs: Values, entry: int) -> Array:
        y = self.x.copy()
        y[entry] += (step := self.steps[entry])
        return self._change(node, {**inputs, **node.own(self.layout.constrain(y))}) / step

    def _basis(self, node: Node, inputs: Values, name: str) -> Any:
        if (own := self.linearity.basis(node, self.evaluator, self.values, name)) is not None:
            return own
        return np.column_stack([self._along(node, inputs, i) for i in self.layout.indices([name])])
