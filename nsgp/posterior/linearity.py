"""Which parameters the fields are linear in, and so which ones can be integrated out.

A process says so through `Parameter.latent` and `Parameter.scaled_by`, and through its methods
`basis`, `sparse_basis` and `linear`. If it sets `exact_hints`, it is taken at its word. Other
processes were written when these were only hints, so this module tries each claim once.
"""

import functools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from nsgp.common.arguments import Array
from nsgp.common.component import defined_together
from nsgp.data.sites import Sites, take
from nsgp.posterior.layout import Layout
from nsgp.posterior.tree import Evaluator, Node, same_field, some_rows
from nsgp.priors import Normal, constrain
from nsgp.processes.base import Values, affine_basis, claims

# A scale's entry of x is tabulated at these points. Under the default prior they span 6e-8 to 5.5.
SCALE_GRID = np.linspace(-5, 7, 481)
_SITES_PER_WEIGHT, _FEWEST_SITES = 5, 100  # of the sample at which latent fields are evaluated
_SAMPLE_ROUNDS = 20  # of adding sites to it
# Hyperparameters may get no more than a random walk, so few are made that were not declared.
_MOST_HYPERPARAMETERS = 12
# Relative to the weights' effect on a field: too little to matter, and mere rounding.
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-10
_STEP = 1e-6  # of a difference in the weights


def linked(members: Iterable[Collection[str]]) -> list[set[str]]:
    """The unions of those collections of names that overlap."""
    groups: list[set[str]] = []
    for names in map(set, members):
        joined = names.union(*(group for group in groups if group & names))
        groups = [group for group in groups if not group & names] + [joined]
    return groups


def generic_point(layout: Layout, x: Array) -> Array:
    """A point near x with nothing special about it, such as a zero or two equal entries."""
    return x + layout.scales() * np.random.default_rng(0).uniform(0.3, 0.6, layout.size)


def _own_basis(node: Node, inputs: Values, sites: Sites, key: str) -> Any:
    """The derivative in one of its values that a scalar process offers, or None."""
    process = node.process
    for method in ("sparse_basis", "basis") if node.names[key] in node.latent else ():
        if defined_together(process, "evaluate", method):
            return getattr(process, method)(inputs, sites, key)
    alone = len(inputs) == 1 and defined_together(process, "evaluate", "linear")
    return process.linear(sites) if alone else None


class Linearity:
    """What is known of one model's processes.

    Attributes:
        scale_of: For each parameter of weights that act only through their products with scales,
            the name of the scales' parameter and each weight's place in it.
        fields: The processes, with any children, whose fields are affine in other latent weights
            once their remaining parameters are given.
        weights: The names of those other weights.
    """

    def __init__(self, roots: Mapping[str, Node], layout: Layout, sites: Sites) -> None:
        self.layout, self.sites = layout, sites
        self._nodes = nodes = [node for root in roots.values() for node in root.walk()]
        self._x = generic_point(layout, layout.initial())
        self.fields: list[Node] = []
        self.weights: list[str] = []
        with np.errstate(all="ignore"):
            self._with_basis = {node.name for node in nodes if self._has_basis(node)}
            self.scale_of = {name: s for name in self._latent(nodes) if (s := self._scale(name))}
            parts = [part for root in roots.values() for part in self._parts(root)]
            inside = [node for part in parts for node in part.walk()]
            # A parameter that also acts elsewhere has effects that these fields do not show.
            outside = {name for node in nodes if node not in inside for name in node.names.values()}
            for names in linked(part.depends for part in parts):
                group = [part for part in parts if names & set(part.depends)]
                if not names & outside and (found := self._affine_weights(group)):
                    self.fields += group
                    self.weights += found
        self.fields.sort(key=nodes.index)

    def basis(self, node: Node, evaluator: Evaluator, values: Values, name: str) -> Any:
        """The derivative of a node's field in the entries of x that belong to `name`.

        It is (n, size), and may be sparse. It is None unless the process gives a true one.
        """
        if node.name not in self._with_basis:
            return None
        inputs = evaluator.inputs(node, values, values)
        keys = [key for key, full in node.names.items() if full == name]
        parts = [_own_basis(node, inputs, evaluator.sites, key) for key in keys]
        if any(part is None for part in parts) or not self._is_normal(name):
            return None
        return self.layout.standardize(name, sum(parts[1:], parts[0]))

    def design(
        self, node: Node, evaluator: Evaluator, values: Values, names: Sequence[str]
    ) -> Array:
        """The dense bases, side by side, of parameters in which a node's field is affine."""

        def dense(name: str) -> Array:
            if (own := self.basis(node, evaluator, values, name)) is not None:
                return own.toarray() if sparse.issparse(own) else own
            field = functools.partial(evaluator.field, node)
            return self.layout.standardize(name, affine_basis(field, values, name))

        bases = [dense(name) for name in names if name in node.depends]
        if len(bases) == 1:
            return bases[0]
        return np.hstack([np.empty((evaluator.field(node, values).size, 0)), *bases])

    def is_regression(self, node: Node) -> bool:
        """Whether a node's field is `linear(sites) @ b`, with a normal prior on b."""
        process = node.process
        if len(node.depends) != 1 or node.children or not self._is_normal(node.depends[0]):
            return False
        if not defined_together(process, "evaluate", "linear"):
            return False
        if (design := process.linear(self.sites)) is None or claims(process, "exact_hints"):
            return design is not None
        values = self._values(node.depends, self._random(node.depends))
        field = Evaluator({}, self.sites).field(node, values)
        error = np.abs(design @ np.ravel(values[node.depends[0]]) - field).max()
        return bool(error <= _NEGLIGIBLE**2 * np.abs(field).max())

    @functools.cached_property
    def _trial(self) -> Evaluator:
        """The few sites at which claims are tried."""
        return Evaluator({}, take(self.sites, some_rows(self.sites, _FEWEST_SITES)))

    def _values(self, names: Iterable[str], entries: Array | float) -> Values:
        """A generic point, with other entries for some parameters."""
        x = self._x.copy()
        x[self.layout.indices(names)] = entries
        return self.layout.constrain(x)

    def _random(self, names: Iterable[str]) -> Array:
        return np.random.default_rng(0).normal(0, 2, len(self.layout.indices(names)))

    def _is_normal(self, name: str) -> bool:
        return isinstance(self.layout.parameters[name].prior, Normal)

    def _latent(self, nodes: Iterable[Node]) -> list[str]:
        return list(dict.fromkeys(n for node in nodes for part in node.walk() for n in part.latent))

    def _has_basis(self, node: Node) -> bool:
        """Whether each basis that a process offers is its field's derivative."""
        if node.children or node.process.matrix:
            return False
        if claims(node.process, "exact_hints"):
            return True
        sites, inputs = self._trial.sites, self._trial.inputs(node, *[self._values([], 0)] * 2)
        for key, name in node.names.items():
            if (basis := _own_basis(node, inputs, sites, key)) is not None:
                step = _STEP * self._random([name])
                moved = inputs | {key: inputs[key] + step.reshape(np.shape(inputs[key]))}
                change = node.process.evaluate(moved, sites) - node.process.evaluate(inputs, sites)
                error = np.abs(basis.reshape(len(sites), -1) @ step - change).max()
                if not error <= _NEGLIGIBLE * np.abs(change).max():
                    return False
        return True

    def _scale(self, name: str) -> tuple[str, Array] | None:
        """The scales that some weights act through, if they do so wherever either is used."""
        claim = self.layout.parameters[name].scaled_by
        owners = [node for node in self._nodes if name in node.names.values()]
        scales = {node.names.get(claim[0]) for node in owners} if claim else {None}
        if len(scales) > 1 or (scale := scales.pop()) is None or not self._is_normal(name):
            return None
        assert claim is not None
        places, prior = np.asarray(claim[1]), self.layout.parameters[scale].prior
        users = [node for node in self._nodes if scale in node.names.values()]
        table = constrain(prior, np.add.outer(SCALE_GRID, np.zeros(self.layout.shapes[scale])))
        rising = np.all(table[0] > 0) and np.all(np.diff(table, axis=0) > 0)
        if not rising or not all(self._trades(node, scale) for node in users):
            return None
        return scale, places

    def _trades(self, node: Node, scale: str) -> bool:
        """Whether a node's field stays the same as its scales grow and their weights shrink."""
        values = dict(before := self._values([], 0))
        factors = np.exp(self._random([scale]) / 4)
        values[scale] = values[scale] * factors.reshape(self.layout.shapes[scale])
        traded = False
        for name in node.latent:
            claim = self.layout.parameters[name].scaled_by
            if claim is not None and node.names.get(claim[0]) == scale:
                entries = self._x[self.layout.slices[name]] / factors[np.asarray(claim[1])]
                values[name], traded = self._values([name], entries)[name], True
        exact = claims(node.process, "exact_hints")
        return traded and (exact or same_field(node, self.sites, [(before, values)]))

    def _is_affine(self, node: Node, names: Collection[str]) -> bool:
        names = [name for name in names if name in node.depends]
        if claims(node.process, "exact_hints") and set(names) <= set(node.latent):
            return True
        bare, weights = self._values(names, 0), self._random(names)
        offset = self._trial.field(node, bare).ravel()
        change = self.design(node, self._trial, bare, names) @ weights
        error = self._trial.field(node, self._values(names, weights)).ravel() - offset - change
        allowed = _NEGLIGIBLE * np.abs(change).max() + _ROUNDING * np.abs(offset).max()
        return bool(np.abs(error).max() <= allowed)

    def _affine_weights(self, group: Sequence[Node]) -> list[str]:
        """Latent weights in which all these fields are jointly affine, the most numerous first."""
        layout, latent, found = self.layout, self._latent(group), list[str]()
        if not self.scale_of.keys().isdisjoint(latent):
            return []
        for name in sorted(latent, key=lambda name: -len(layout.indices([name]))):
            if self._is_normal(name) and all(self._is_affine(n, [*found, name]) for n in group):
                found.append(name)
        hyper = layout.indices({name for node in group for name in node.depends} - set(found))
        as_declared = len(found) == len(latent) and all(n.latent and not n.children for n in group)
        return found if as_declared or len(hyper) <= _MOST_HYPERPARAMETERS else []

    def _parts(self, node: Node) -> Iterator[Node]:
        """The processes without children, or a parent that must be taken together with them."""
        below = [name for child in node.children.values() for name in child.depends]
        entangled = node.latent or not set(node.names.values()).isdisjoint(below)
        if not node.children or (
            entangled and 0 < len(self._latent([node])) == len(self._affine_weights([node]))
        ):
            yield node
        else:
            for child in node.children.values():
                yield from self._parts(child)

    @functools.cached_property
    def sample(self) -> Sites:
        """Sites enough to see every one of `weights` act, such as the effect of a rare group."""
        sites, rng = self.sites, np.random.default_rng(0)
        own = {node: [n for n in self.weights if n in node.depends] for node in self.fields}
        widest = max((len(self.layout.indices(names)) for names in own.values()), default=0)
        rows = some_rows(sites, max(_FEWEST_SITES, _SITES_PER_WEIGHT * widest))
        everywhere = Evaluator({}, sites)
        for node, names in own.items():
            bare = self._values(names, 0)
            for _ in range(_SAMPLE_ROUNDS if names and len(rows) < len(sites) else 0):
                design = self.design(node, Evaluator({}, take(sites, rows)), bare, names)
                if not np.isfinite(design).all():
                    break
                unseen = linalg.null_space(np.linalg.qr(design, mode="r"), _ROUNDING)
                if not unseen.size:
                    break
                hidden = self._values(names, unseen @ rng.standard_normal(unseen.shape[1]))
                effect = np.abs(everywhere.field(node, hidden) - everywhere.field(node, bare))
                effect = effect.reshape(len(sites), -1).max(axis=1)
                missed = np.flatnonzero(effect > _NEGLIGIBLE * np.abs(design).max())
                if not len(missed):
                    break
                more = rng.permutation(missed)[: _SITES_PER_WEIGHT * unseen.shape[1]]
                rows = np.union1d(rows, more)
        return take(sites, rows)
