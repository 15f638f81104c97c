"""From the vector x to the fields and back, through each process's Python methods."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import TIME_RANGE, Fields
from nsgp.posterior.covariance import kind_of
from nsgp.posterior.layout import Layout
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values

_DIFFERENCE = 1e-4  # the step of a central difference, as a share of the parameter's scale


def difference(function: Callable[[Array], Any], x: Array, i: int, scales: Array) -> Any:
    step = np.zeros(len(x))
    step[i] = _DIFFERENCE * scales[i]
    return (function(x + step) - function(x - step)) / (2 * step[i])


class TreeFields:
    """The fields as a function of x, and the chain rule back to x.

    In each method, `values` are those that `constrain` gave for the same x. A mean that is
    integrated out, so that `layout` lacks its parameter, is left at zero. Derivatives in the
    `numerical` parameters are central differences, with steps in proportion to `scales`.
    """

    def __init__(
        self, evaluator: Evaluator, layout: Layout, scales: Array, numerical: set[str]
    ) -> None:
        self.evaluator, self.roots, self.layout = evaluator, evaluator.roots, layout
        self.scales, self.numerical = scales, numerical
        self.without = None if layout.slices.keys() >= set(self.roots["mean"].depends) else "mean"

    def constrain(self, x: Array) -> Values:
        return self.layout.constrain(x)

    def fields(self, x: Array, values: Values) -> Fields:
        return self.evaluator.fields(values, self.without)

    def anisotropy(self, x: Array, values: Values, slot: str) -> Array:
        """Return a process's anisotropy of space, without any range in time."""
        return self.evaluator.field(self.roots[slot], values)

    def pull_back(
        self,
        x: Array,
        values: Values,
        cotangents: Values,
        wanted: frozenset[str],
        at: Array | None = None,
    ) -> Array:
        """Turn derivatives in the fields, by slot, into a gradient in the `wanted` parameters.

        The nugget's derivative is in its logarithm, and the others are in the fields themselves.
        With `at`, each process is linearised at those parameters instead of its own.
        """
        roots, evaluator, real = self.roots, self.evaluator, dict(cotangents)
        for slot in (slot for slot in real if kind_of(slot) in ("sd", TIME_RANGE)):
            real[slot] = real[slot] * evaluator.slope(slot, values)
        x, own = (x, values) if at is None else (at, self.constrain(at))
        natural: dict[str, Any] = {}
        for slot, cotangent in real.items():
            evaluator.pull_back(roots[slot], values, cotangent, wanted, natural, own)
        gradient = self.layout.pull_back(x, own, natural)
        for slot, cotangent in real.items() if wanted & self.numerical else ():

            def field(y: Array, slot: str = slot) -> Array:
                return evaluator.field(roots[slot], self.constrain(y))

            for i in self.layout.indices((wanted & self.numerical) & set(roots[slot].depends)):
                gradient[i] = np.vdot(cotangent, difference(field, x, i, self.scales))
        return gradient
