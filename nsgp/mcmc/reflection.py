"""Label switching: moves between labellings, or signs, that give nearly the same fields.

A chain keeps a flag for each reflection and a vector x in a fixed orientation; the parameters are
x after the flagged reflections. Each keeps volume, so flipping a flag is a Metropolis move, and
the samplers, which see only x, keep their tuning across it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.posterior.density import Posterior
from nsgp.posterior.layout import Layout
from nsgp.posterior.linearity import generic_point
from nsgp.posterior.tree import Node, same_field
from nsgp.priors import Normal, support
from nsgp.samplers.base import Relaxed, accept


class Reflection(NamedTuple):
    """x -> signs * x[order] + shift, which is its own inverse.

    `sources` names, for each parameter that it relabels, the one whose values that takes.
    """

    order: Array
    signs: Array
    sources: dict[str, str]
    shift: Array | float = 0.0

    def linear_part(self, vector: Array) -> Array:
        return self.signs * vector[self.order]


def find_reflections(posterior: Posterior) -> list[Reflection]:
    """In the order of a saved chain's flags."""
    matrices = (root for root in posterior.problem.roots.values() if root.process.matrix)
    relabellings = (_relabelling(root, posterior.layout) for root in matrices)
    return [*(each for each in relabellings if each is not None), *_mirrors(posterior)]


def _relabelling(root: Node, layout: Layout) -> Reflection | None:
    """An anisotropy's `reflection`, if its children allow one."""
    order, signs, sources = np.arange(layout.size), np.ones(layout.size), {}
    for key, (source, sign) in root.process.reflection().items():
        # A subclass may inherit a reflection of children that it does not have.
        if not {key, source} <= root.children.keys() or sign not in (1, -1):
            return None
        child, other = root.children[key], root.children[source]
        shapes, others = ([layout.shapes[name] for name in x.depends] for x in (child, other))
        if repr(child.process) != repr(other.process) or not shapes or shapes != others:
            return None
        for name, origin in zip(child.depends, other.depends, strict=True):
            order[layout.slices[name]], sources[name] = layout.indices([origin]), origin
            # A field changes sign with its location parameters, but not with its scales.
            if len(child.depends) == 1 or np.all(support(layout.parameters[name].prior)[0] < 0):
                signs[layout.slices[name]] = sign
    identity = np.arange(layout.size)
    involution = np.array_equal(order[order], identity) and np.array_equal(signs[order], signs)
    changes = np.any(order != identity) or np.any(signs < 0)
    return Reflection(order, signs, sources) if involution and changes else None


def _mirrors(posterior: Posterior) -> Iterator[Reflection]:
    """Changes of sign that the data cannot see but the prior can, so that both signs count."""
    problem, layout = posterior.problem, posterior.layout
    centre = layout.constrain(np.zeros(layout.size))
    normal = [name for name, p in layout.parameters.items() if isinstance(p.prior, Normal)]
    for name in (name for name in normal if layout.parameters[name].mirrored):
        if not np.any(centre[name]):
            continue
        root = next(root for root in problem.roots.values() if name in root.depends)
        owners = [node for node in root.walk() if name in node.names.values()]
        weights = [w for node in owners for part in node.walk() for w in part.latent if w in normal]
        x = generic_point(layout, layout.initial())
        # An amplitude's sign is free only together with its weights'.
        for names in ([name], [name, *weights]):
            signs = np.ones(layout.size)
            signs[layout.indices(names)] = -1
            shift = layout.unconstrain({each: -centre[each] for each in names})
            if same_field(
                root, problem.data.sites, [map(layout.constrain, (x, signs * x + shift))]
            ):
                yield Reflection(np.arange(layout.size), signs, {}, shift)
                break


class ReflectedPosterior:
    """The posterior as a function of x, for the current flags: the bits of `flipped`.

    Its likelihood is raised to the `power`.
    """

    def __init__(self, posterior: Posterior, reflect: bool) -> None:
        self.posterior, self.flipped, self.power = posterior, 0, 1.0
        self.reflections = find_reflections(posterior) if reflect else []

    def _flagged(self) -> list[Reflection]:
        return [each for bit, each in enumerate(self.reflections) if self.flipped >> bit & 1]

    def parameters(self, x: Array) -> Array:
        for reflection in self._flagged():
            x = reflection.linear_part(x) + reflection.shift
        return x

    def _pull_back(self, gradient: Array) -> Array:
        for reflection in reversed(self._flagged()):
            gradient = reflection.linear_part(gradient)
        return gradient

    def _wanted(self, wanted: frozenset[str]) -> frozenset[str]:
        """The parameters whose values come from the `wanted` parts of x."""
        for reflection in self._flagged():
            wanted = frozenset(reflection.sources.get(name, name) for name in wanted)
        return wanted

    def log_density(self, x: Array) -> float:
        value = self.posterior.log_density(u := self.parameters(x))
        return value if self.power == 1 else self._tempered(value, u)

    def _tempered(self, value: float, u: Array) -> float:
        return self.power * value - (1 - self.power) * 0.5 * float(u @ u)

    def relaxed(self, x: Array, wanted: frozenset[str]) -> Relaxed:
        result = self.posterior.relaxed(u := self.parameters(x), self._wanted(wanted))
        if self.power != 1:
            gradient = self.power * result.gradient - (1 - self.power) * u
            result = result._replace(value=self._tempered(result.value, u), gradient=gradient)
        normal = None if result.normal is None else self._pull_back(result.normal)
        return Relaxed(result.value, self._pull_back(result.gradient), result.violation, normal)

    def wall(self, x: Array, wanted: frozenset[str]) -> Array | None:
        normal = self.posterior.wall(self.parameters(x), self._wanted(wanted))
        return None if normal is None else self._pull_back(normal)

    def flip(
        self,
        walkers: Array,
        rng: np.random.Generator,
        use: Callable[[int], object] = lambda walker: None,
    ) -> None:
        """Update each flag, which all of a chain's `walkers`, (walker, size), share.

        `use` is told of each walker before its density is asked for.
        """

        def total() -> float:
            return sum((use(i), self.log_density(x))[1] for i, x in enumerate(walkers))

        for bit in range(len(self.reflections)):
            current = total()
            self.flipped ^= 1 << bit
            # Barker's rule, since Metropolis would alternate strictly at an exact symmetry.
            if not accept(-np.logaddexp(0, current - total()), rng):
                self.flipped ^= 1 << bit
