"""Moving between two labellings that give nearly the same fields.

A chain keeps a flag and a vector x in a fixed orientation; the parameters are x or its
reflection. Flipping the flag is a Metropolis move, and the samplers, which see only x, keep
their tuning across it.
"""

import numpy as np

from nsgp.checks import Array
from nsgp.inference.posterior import Posterior
from nsgp.samplers.base import Relaxed, accept


def find_reflection(posterior: Posterior) -> tuple[Array, Array] | None:
    """The anisotropy's reflection as x -> signs * x[order], if its children allow one."""
    root, layout = posterior.problem.roots["anisotropy"], posterior.layout
    order, signs = np.arange(layout.size), np.ones(layout.size)
    for key, (source, sign) in root.process.reflection().items():
        child, other = root.children[key], root.children[source]
        if repr(child.process) != repr(other.process) or not child.depends:
            return None
        for name, origin in zip(child.depends, other.depends, strict=True):
            order[layout.slices[name]] = layout.indices([origin])
            # A field changes sign with its location parameters, but not with its scales.
            if len(child.depends) == 1 or np.all(layout.parameters[name].prior._support[0] < 0):
                signs[layout.slices[name]] = sign
    identity = np.arange(layout.size)
    involution = np.array_equal(order[order], identity) and np.array_equal(signs[order], signs)
    return (
        (order, signs) if involution and (np.any(order != identity) or np.any(signs < 0)) else None
    )


class Oriented:
    """The posterior as a function of x, for the current flag."""

    def __init__(self, posterior: Posterior, reflect: bool) -> None:
        self.posterior, self.flipped = posterior, False
        self.reflection = find_reflection(posterior) if reflect else None

    def parameters(self, x: Array) -> Array:
        if self.reflection is None or not self.flipped:
            return x
        return self.reflection[1] * x[self.reflection[0]]

    def log_density(self, x: Array) -> float:
        return self.posterior.log_density(self.parameters(x))

    def relaxed(self, x: Array, wanted: frozenset[str]) -> Relaxed:
        value, gradient, violation, normal = self.posterior.relaxed(self.parameters(x), wanted)
        normal = None if normal is None else self.parameters(normal)
        return Relaxed(value, self.parameters(gradient), violation, normal)

    def wall(self, x: Array, wanted: frozenset[str]) -> Array | None:
        normal = self.posterior.wall(self.parameters(x), wanted)
        return None if normal is None else self.parameters(normal)

    def flip(self, x: Array, rng: np.random.Generator) -> None:
        if self.reflection is not None:
            current = self.log_density(x)
            self.flipped = not self.flipped
            # Barker's rule, since Metropolis would alternate strictly at an exact symmetry.
            if not accept(-np.logaddexp(0, current - self.log_density(x)), rng):
                self.flipped = not self.flipped
