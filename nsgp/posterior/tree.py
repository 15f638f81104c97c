"""The tree of processes behind the fields, with caching and reverse-mode derivatives."""

import copy
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, suggest
from nsgp.common.component import defined_together, overrides
from nsgp.data.sites import Sites, take
from nsgp.fields import TIME_RANGE, Fields
from nsgp.posterior.covariance import BoundGP, Covariance, kind_of
from nsgp.posterior.own_unknowns import borrowed_names
from nsgp.posterior.structures import unpadded
from nsgp.processes.base import Child, Context, Parameter, ParameterProcess, Summand, Values
from nsgp.processes.links import LINKS
from nsgp.processes.structure import Structure
from nsgp.registry import resolve

# Two fields are the same if they agree this closely, relative to their size, at this many sites.
_SAME, _COMPARED_SITES = 1e-9, 1000


def _declare(declared: dict[str, Any], name: str, item: Parameter | Structure) -> str:
    def described(x: Any) -> Any:
        return (repr(x.prior), x.shape) if isinstance(x, Parameter) else (type(x), repr(x))

    if described(declared.setdefault(name, item)) != described(item):
        raise ValueError(
            f"{name} is shared, but its priors or shapes differ; declare it alike in each "
            "process, or take it out of shared="
        )
    return name


class Node:
    """One use of a process. Its unknowns are added to `declared` under their full names.

    `depends` names the parameters in and beneath it, and `reads` the structures. `summands` has
    the children of a sum, by their names as terms. `name` is its `role`, such as "sd", after the
    `prefix` of the Gaussian process that it belongs to.
    """

    def __init__(
        self,
        process: ParameterProcess,
        context: Context,
        declared: dict[str, Parameter | Structure],
        shared: Mapping[str, str] | None = None,
        prefix: str = "",
    ) -> None:
        self.prefix, self.role, self.name = prefix, context.name, prefix + context.name
        self.link, self.process = context.link, copy.deepcopy(process)
        self.names: dict[str, str] = {}
        self.latent: list[str] = []
        self.children: dict[str, Node] = {}
        self.structures: dict[str, str] = {}
        self.summands: dict[str, Node] = {}
        shared = shared or borrowed_names(process)
        for key, item in self.process.parameters(context).items():
            name = shared.get(key, f"{self.name}.{key}").removesuffix(".value")
            if isinstance(item, Child):
                self.children[key] = self._child(key, item, context, declared)
                if isinstance(item, Summand):
                    self.summands[item.name] = self.children[key]
            elif isinstance(item, Parameter):
                self.names[key] = _declare(declared, name, item)
                self.latent += [name] * bool(item.latent)
            elif isinstance(item, Structure):
                self.structures[key] = _declare(declared, name, item)
            else:
                raise TypeError(f"{process!r} declares {key!r} as {item!r}, not an nsgp.Parameter")
        for key in set(shared) - set(self.names) - set(self.structures):
            raise ValueError(f"{self.name} has no {key!r} to share. {suggest(key, self.names)}")
        self.depends = [name for node in self.walk() for name in node.names.values()]
        self.reads = [name for node in self.walk() for name in node.structures.values()]
        self.analytic = overrides(process, ParameterProcess, "vjp") and defined_together(
            process, "evaluate", "vjp"
        )

    def _child(self, key: str, child: Child, context: Context, declared: Any) -> "Node":
        name = f"{self.name}.{key}"
        process = resolve(ParameterProcess, child.process, name)
        if process.matrix or child.link not in LINKS:
            raise ValueError(f"{name} needs a scalar process and one of the links {list(LINKS)}")
        shared = {own: f"{self.name}.{common}" for own, common in child.shared.items()}
        return Node(process, context.of_child(key, child), declared, shared, self.prefix)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children.values():
            yield from child.walk()

    def own(self, values: Values) -> dict[str, Any]:
        return {key: values[name] for key, name in self.names.items()}


class Roots(dict[str, Node]):
    """The tree of each slot, and the `covariance` that those of the Gaussian processes make up."""

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance


class Evaluator:
    """Fields at one set of sites. It recomputes a process only when its parameters change."""

    def __init__(self, roots: Mapping[str, Node], sites: Sites, keep: int = 2) -> None:
        # Two results for each process: the chain's current one, and a rejected proposal's.
        self.roots, self.sites, self.keep = roots, sites, keep
        self.cache: dict[str, OrderedDict[Any, Array]] = {}

    def inputs(self, node: Node, own: Values, values: Values) -> dict[str, Any]:
        """What a process is given: its parameters from `own`, and all else at `values`."""
        found = node.own(own) | {key: self.field(c, values) for key, c in node.children.items()}
        for key, name in node.structures.items():
            found[key] = unpadded(values[name])
        return found

    def _run(self, node: Node, values: Values) -> Array:
        shape: tuple[int, ...] = (len(self.sites),)
        if node.process.matrix:
            shape += (self.sites.coords.shape[1],) * 2
        out = np.asarray(node.process.evaluate(self.inputs(node, values, values), self.sites))
        if out.shape != shape:
            raise ValueError(
                f"{node.process!r} returned shape {out.shape} rather than {shape}; its evaluate "
                "must return (n,), or (n, d, d) with matrix = True"
            )
        return np.ascontiguousarray(out, dtype=float)

    def field(self, node: Node, values: Values) -> Array:
        key: Any = b"".join([values[name].tobytes() for name in node.depends])
        if node.reads:
            key = key, *(values[name].tobytes() for name in node.reads)
        cache = self.cache.setdefault(node.name, OrderedDict())
        if key not in cache:
            if len(cache) >= self.keep:
                cache.popitem(last=False)
            cache[key] = self._run(node, values)
        cache.move_to_end(key)
        return cache[key]

    def real(self, values: Values) -> Callable[[str], Array]:
        """A function from a slot to its real field."""
        return lambda slot: self.field(self.roots[slot], values)

    @property
    def covariance(self) -> Covariance:
        assert isinstance(self.roots, Roots)
        return self.roots.covariance

    def fields(self, values: Values, without: str | None = None) -> Fields:
        """The fields on their natural scales. The mean or the nugget may be left at zero."""
        field, n = self.real(values), len(self.sites)
        mean = np.zeros(n) if without == "mean" else field("mean")
        nugget = np.zeros(n) if without == "nugget" else np.exp(field("nugget"))
        return self.covariance.fields(mean, nugget, field, values, self.sites)

    def anisotropy(self, values: Values, gp: BoundGP | None = None) -> Array:
        """That of space and then of any time, by default for the leading process."""
        return (gp or self.covariance.leading).anisotropy(self.real(values))

    def unseen(self, node: Node, values: Values) -> list[tuple[Array, Array]]:
        """The effects without weights, of a process and of any terms that it adds up."""
        own = node.process.unseen(self.inputs(node, values, values), self.sites)
        return [*own, *(x for term in node.summands.values() for x in self.unseen(term, values))]

    def slope(self, slot: str, values: Values) -> Array:
        """Of the SD, or of the squared range in time, in its process's real field."""
        real = self.field(self.roots[slot], values)
        return 2 * np.exp(2 * real) if kind_of(slot) == TIME_RANGE else np.exp(real)

    def pull_back(
        self,
        node: Node,
        values: Values,
        cotangent: Array,
        wanted: Collection[str],
        out: dict[str, Any],
        at: Values,
    ) -> None:
        """Add to `out` the derivatives that analytic processes give, linearised `at` there."""
        if not node.analytic or not any(name in wanted for name in node.depends):
            return
        derivatives = node.process.vjp(self.inputs(node, at, values), self.sites, cotangent)
        for key, name in node.names.items():
            out[name] = out.get(name, 0.0) + np.asarray(derivatives[key])[()]
        for key, child in node.children.items():
            self.pull_back(child, values, derivatives[key], wanted, out, at)


def some_rows(sites: Sized, count: int) -> Array:
    """Up to `count` places among the sites, scattered but always the same."""
    return np.sort(np.random.default_rng(0).permutation(len(sites))[:count])


def same_field(node: Node, sites: Sites, pairs: Iterable[Iterable[Values]]) -> bool:
    """Whether the two sets of values in each pair give one field."""
    evaluator = Evaluator({}, take(sites, some_rows(sites, _COMPARED_SITES)))
    with np.errstate(all="ignore"):
        fields = ([evaluator.field(node, values) for values in pair] for pair in pairs)
        return all(np.abs(a - b).max() <= _SAME * np.abs(a).max() for a, b in fields)
