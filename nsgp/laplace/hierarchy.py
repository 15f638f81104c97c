"""The split of a model's parameters into hyperparameters, latent weights and the rest.

Given the hyperparameters, the weights and the rest are nearly normal. Together they are called the
*inner* parameters. There are two kinds of hyperparameter:

- A *scale* multiplies a group of weights, and does nothing else, as in `Multiscale`.
- A *basis parameter* shapes a `LatentField` in any other way, as the range of a knot GP does.

The posterior's vector x is non-centred: each weight is standard normal under the prior. The search
works on the *centred* vector y, which holds each scale's ratio to its reference in place of the
scale's entry, and that ratio times each of its weights in place of the weight. The likelihood
depends on those products and not on the ratios, so a ratio may be zero. Without scales, y is x.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.scales import Scales
from nsgp.posterior.density import Posterior
from nsgp.posterior.layout import as_slice
from nsgp.posterior.linearity import linked
from nsgp.posterior.tree import Evaluator, Node
from nsgp.processes.base import Values

_DIFFERENCE = 1e-6  # in a basis parameter's scale


class LatentField(NamedTuple):
    """A process whose field is affine in its weights, given its basis parameters.

    Attributes:
        names: Those of the weights.
        weights: Their places among the weights of all latent fields.
        hyper: The places of its basis parameters in x.
    """

    node: Node
    names: list[str]
    weights: Any
    hyper: Array


class Hierarchy:
    """Each array holds places in x.

    Attributes:
        hyper: The basis parameters, then the scales.
        latent: The weights: of any very large groups, of the latent fields, and of other groups.
        inner: The weights, then the rest.
        in_mean: All the parameters of the mean.
        in_fields: The places, among the inner parameters, of the latent fields' weights.
        groups: Likewise, of each scale's weights.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.layout = layout = posterior.layout
        self.linearity, self.steps = posterior.problem.linearity, _DIFFERENCE * posterior.scales
        self.scales = Scales(layout, self.linearity.scale_of)
        # A mean that is integrated out has no place in x.
        nodes = [n for n in self.linearity.fields if layout.slices.keys() >= set(n.depends)]
        names = dict.fromkeys(name for node in nodes for name in node.depends)
        weights = layout.indices(name for name in names if name in self.linearity.weights)
        self.basis_parameters = layout.indices(n for n in names if n not in self.linearity.weights)
        self.hyper = np.concatenate([self.basis_parameters, self.scales.entries])
        self.latent = np.insert(self.scales.weights, many := self.scales.many, weights)
        self.rest = np.setdiff1d(np.arange(layout.size), [*self.hyper, *self.latent])
        self.inner = np.concatenate([self.latent, self.rest])
        self.in_mean = layout.indices(
            layout.slices.keys() & posterior.problem.roots["mean"].depends
        )
        self.in_fields = slice(many, many + len(weights))
        self._scaled = np.delete(np.arange(len(self.latent)), self.in_fields)
        self.groups = [self._scaled[self.scales.group == g] for g in range(len(self.scales))]
        self.fields = [self._latent_field(node, weights) for node in nodes]
        self._evaluator = Evaluator({}, self.linearity.sample if nodes else self.linearity.sites)

    def _latent_field(self, node: Node, weights: Array) -> LatentField:
        names = [name for name in dict.fromkeys(node.depends) if name in self.linearity.weights]
        order = np.argsort(weights)
        places = order[np.searchsorted(weights[order], self.layout.indices(names))]
        hyper = np.intersect1d(self.layout.indices(node.depends), self.basis_parameters)
        return LatentField(node, names, as_slice(places), hyper)

    def spreads(self, y: Array) -> Array:
        """The prior SD of each inner entry of y."""
        spreads = np.ones(len(self.inner))
        spreads[self._scaled] = y[self.scales.entries][self.scales.group]
        return spreads

    def centred(self, x: Array) -> Array:
        y = x.copy()
        y[self.scales.entries] = self.scales.ratios(x[self.scales.entries])
        return self.with_inner(y, x[self.inner])

    def with_inner(self, y: Array, inner: Array) -> Array:
        """The centred vector with y's hyperparameters and these inner entries of x."""
        y = y.copy()
        y[self.inner] = self.spreads(y) * inner
        return y

    def inner_of(self, y: Array) -> Array:
        """The inner entries of x. A weight whose scale is zero is taken to be zero."""
        spreads = self.spreads(y)
        return y[self.inner] / np.where(spreads > 0, spreads, 1)

    def at_reference(self, y: Array) -> Array:
        """The x that has the same fields as y, with every scale at its reference."""
        x = y.copy()
        x[self.scales.entries] = 0
        return x

    def field(self, latent: LatentField, values: Values) -> Array:
        """A latent field at a sample of the sites, flattened."""
        return self._evaluator.field(latent.node, values).ravel()

    def design(self, latent: LatentField, values: Values) -> Array:
        """The derivative of that field in its weights."""
        return self.linearity.design(latent.node, self._evaluator, values, latent.names)

    def slopes(
        self, latent: LatentField, function: Callable[[LatentField, Values], Any], x: Array
    ) -> Iterator[tuple[int, Any]]:
        """The derivative of a function of a latent field, in each of its basis parameters."""
        here = function(latent, self.layout.constrain(x))
        for i in latent.hyper:
            moved = x.copy()
            moved[i] += self.steps[i]
            yield i, (function(latent, self.layout.constrain(moved)) - here) / self.steps[i]

    def hyperparameter_blocks(self) -> list[Array]:
        """The hyperparameters of each process, together with those of any that it shares with."""
        blocks = [np.unique([i for x in each for i in x.hyper]) for each in self.linked_fields()]
        names = dict.fromkeys(name for name, _ in self.linearity.scale_of.values())
        blocks += [np.intersect1d(self.layout.indices([name]), self.hyper) for name in names]
        return [block for block in blocks if len(block)]

    def linked_fields(self) -> list[list[LatentField]]:
        """The latent fields, in sets that have parameters in common."""
        sets = linked(latent.node.depends for latent in self.fields)
        return [[x for x in self.fields if names & set(x.node.depends)] for names in sets]
