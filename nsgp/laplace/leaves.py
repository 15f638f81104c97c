"""Finding the processes whose fields are linear in latent weights.

`Parameter.latent` is a hint. It is tried here, since sharing or subclassing can make it untrue.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.common.component import defined_together
from nsgp.data.sites import Sites, take
from nsgp.posterior.layout import Layout
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, Node, some_rows
from nsgp.priors import Normal
from nsgp.processes.base import Values, affine_basis

_ANCHORS_PER_WEIGHT, _FEWEST_ANCHORS = 5, 100
_ANCHOR_ROUNDS = 20
# Hyperparameters may get no more than a random walk, so few are made that were not declared.
_MOST_HYPERPARAMETERS = 12
# Relative to the weights' effect on a field: too little to matter, and mere rounding.
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-10


class Leaf:
    """A process, with any children, whose field at `sites` is affine in the `latent` parameters."""

    def __init__(self, node: Node, layout: Layout, latent: Collection[str], sites: Sites) -> None:
        self.node, self.layout, self.evaluator = node, layout, Evaluator({}, sites)
        self.names = list(dict.fromkeys(node.depends))
        self.latent = [name for name in self.names if name in latent]
        self.size = len(sites) * (sites.coords.shape[1] ** 2 if node.process.matrix else 1)
        self._has_basis = _has_basis(node)

    def field(self, values: Values) -> Array:
        return self.evaluator.field(self.node, values).ravel()

    def basis(self, values: Values, name: str) -> Array:
        """The field's derivative in the entries of x that belong to `name`."""
        node = self.node
        if self._has_basis:
            keys = [key for key, full in node.names.items() if full == name]
            own, sites = self.evaluator.inputs(node, values, values), self.evaluator.sites
            parts = [node.process.basis(own, sites, key) for key in keys]
            return self.layout.standardize(name, sum(parts[1:], parts[0]))
        return self.layout.standardize(name, affine_basis(self.field, values, name))

    def design(self, values: Values) -> Array:
        """The `basis` of each latent parameter, side by side."""
        bases = [self.basis(values, name) for name in self.latent]
        return bases[0] if len(bases) == 1 else np.hstack([np.empty((self.size, 0)), *bases])


def _has_basis(node: Node) -> bool:
    simple = not node.children and not node.process.matrix
    return simple and defined_together(node.process, "evaluate", "basis")


def linked(members: Iterable[Collection[str]]) -> list[set[str]]:
    """The unions of those collections of names that overlap."""
    groups: list[set[str]] = []
    for names in map(set, members):
        joined = names.union(*(group for group in groups if group & names))
        groups = [group for group in groups if not group & names] + [joined]
    return groups


def nudged(layout: Layout, x: Array) -> Array:
    """A point near x with nothing special about it, such as a zero or two equal entries."""
    return x + layout.scales() * np.random.default_rng(0).uniform(0.3, 0.6, layout.size)


def declared_leaves(problem: Problem, layout: Layout) -> dict[str, Array]:
    """As `find_leaves`, taking every hint on trust, as runs saved without its arrays did."""
    latent = [name for name, parameter in layout.parameters.items() if parameter.latent]
    nodes = [
        node
        for node in problem.nodes()
        if set(node.depends) & set(latent) and not node.children and not node.process.matrix
    ]
    latent = [name for name in latent if any(name in node.depends for node in nodes)]
    widest = max((len(layout.indices([name])) for name in latent), default=0)
    return _arrays(problem, layout, nodes, latent, _first_anchors(problem, widest))


def find_leaves(problem: Problem, layout: Layout) -> dict[str, Array]:
    """Return `leaves` among the nodes, `latent` entries of x, and `anchors` among the sites."""
    if not any(node.latent for node in problem.nodes()):
        return declared_leaves(problem, layout)
    trial = _Trial(problem, layout)
    with np.errstate(all="ignore"):
        roots = [root for root in problem.roots.values() if set(root.depends) <= set(layout.slices)]
        units = [unit for root in roots for unit in trial.units(root)]
        inside = [node for unit in units for node in unit.walk()]
        # The surrogate would miss the effect of a parameter that also acts outside the leaves.
        outside = {n for node in problem.nodes() if node not in inside for n in node.names.values()}
        nodes: list[Node] = []
        latent: list[str] = []
        for names in linked(unit.depends for unit in units):
            group = [unit for unit in units if names & set(unit.depends)]
            if not names & outside and (found := trial.latent(group)):
                nodes, latent = nodes + group, latent + found
        return _arrays(problem, layout, nodes, latent, trial.anchors(nodes, latent))


def _arrays(
    problem: Problem, layout: Layout, nodes: Sequence[Node], latent: Sequence[str], anchors: Array
) -> dict[str, Array]:
    leaves = np.flatnonzero([node in nodes for node in problem.nodes()])
    return {"leaves": leaves, "latent": layout.indices(latent), "anchors": anchors}


def _first_anchors(problem: Problem, weights: int) -> Array:
    count = max(_FEWEST_ANCHORS, _ANCHORS_PER_WEIGHT * weights)
    return some_rows(problem.data.sites, count) if weights else np.arange(0)


def _hinted(nodes: Iterable[Node]) -> list[str]:
    return list(dict.fromkeys(n for node in nodes for part in node.walk() for n in part.latent))


class _Trial:
    """Evaluations at one ordinary point."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout = problem, layout
        self.sites = take(problem.data.sites, some_rows(problem.data.sites, _FEWEST_ANCHORS))
        self.x = nudged(layout, layout.initial())

    def _values(self, names: Iterable[str], weights: Array | float) -> Values:
        x = self.x.copy()
        x[self.layout.indices(names)] = weights
        return self.layout.constrain(x)

    def _affine(self, node: Node, latent: Collection[str]) -> bool:
        leaf = Leaf(node, self.layout, latent, self.sites)
        weights = np.random.default_rng(0).normal(0, 2, len(self.layout.indices(leaf.latent)))
        bare = self._values(leaf.latent, 0.0)
        offset, change = leaf.field(bare), leaf.design(bare) @ weights
        error = leaf.field(self._values(leaf.latent, weights)) - offset - change
        allowed = _NEGLIGIBLE * np.abs(change).max() + _ROUNDING * np.abs(offset).max()
        return bool(np.abs(error).max() <= allowed)

    def latent(self, group: Sequence[Node]) -> list[str]:
        """Hinted weights in which all these fields are jointly affine, the most numerous first."""
        layout, hinted, found = self.layout, _hinted(group), list[str]()
        for name in sorted(hinted, key=lambda name: -len(layout.indices([name]))):
            normal = isinstance(layout.parameters[name].prior, Normal)
            if normal and all(self._affine(node, [*found, name]) for node in group):
                found.append(name)
        hyper = layout.indices({name for node in group for name in node.depends} - set(found))
        as_declared = len(found) == len(hinted) and all(n.latent and not n.children for n in group)
        return found if as_declared or len(hyper) <= _MOST_HYPERPARAMETERS else []

    def units(self, node: Node) -> Iterator[Node]:
        """The processes that could be leaves: a whole branch if it is affine, or else its parts."""
        below = [part for child in node.children.values() for part in child.walk()]
        shares = any(name in part.depends for name in node.names.values() for part in below)
        # A branch's basis takes an evaluation for each weight, so a child's own is preferred.
        worthwhile = node.latent or shares or not any(map(_has_basis, below))
        if not below or (worthwhile and 0 < len(_hinted([node])) == len(self.latent([node]))):
            yield node
        else:
            for child in node.children.values():
                yield from self.units(child)

    def anchors(self, nodes: Sequence[Node], latent: Sequence[str]) -> Array:
        """Random sites, and more where weights act that those miss, as a rare group's effect."""
        layout, sites, rng = self.layout, self.problem.data.sites, np.random.default_rng(0)
        whole = [Leaf(node, layout, latent, sites) for node in nodes]
        widest = max((len(layout.indices(leaf.latent)) for leaf in whole), default=0)
        rows = _first_anchors(self.problem, widest)
        for leaf in (leaf for leaf in whole if leaf.latent):
            bare = self._values(leaf.latent, 0.0)
            for _ in range(_ANCHOR_ROUNDS if len(rows) < len(sites) else 0):
                design = Leaf(leaf.node, layout, latent, take(sites, rows)).design(bare)
                if not np.isfinite(design).all():
                    break
                unseen = linalg.null_space(np.linalg.qr(design, mode="r"), _ROUNDING)
                if not unseen.size:
                    break
                weights = unseen @ rng.standard_normal(unseen.shape[1])
                effect = np.abs(leaf.field(self._values(leaf.latent, weights)) - leaf.field(bare))
                effect = effect.reshape(len(sites), -1).max(axis=1)
                missed = np.flatnonzero(effect > _NEGLIGIBLE * np.abs(design).max())
                if not len(missed):
                    break
                more = rng.permutation(missed)[: _ANCHORS_PER_WEIGHT * unseen.shape[1]]
                rows = np.union1d(rows, more)
        return rows
