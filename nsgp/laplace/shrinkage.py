"""Groups of weights that each act only through their product with a scale.

The likelihood then depends on those products alone, so one quadratic in them serves every value of
the scales. The products are written as the weights that would give them at reference scales, the
priors' medians, and a scale as its ratio to that reference.
"""

import copy
from collections.abc import Collection, Iterator
from typing import Self

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from nsgp.common.arguments import Array
from nsgp.laplace.leaves import nudged
from nsgp.laplace.surrogate import Conditional
from nsgp.posterior.layout import Layout
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import same_field
from nsgp.priors import Normal

# A scale's entry of x is tabulated here. Under the default prior that is from 6e-8 to 5.5.
GRID = np.linspace(-5, 7, 481)
_STEP = 1e-5  # of a difference in such an entry
_LEAST_RATIO = 1e-3  # stands for zero, where a group's evidence is read from its posterior


class Groups:
    """The split of x into `scales` and the `inner` parameters: weights first, then the `rest`.

    Attributes:
        group: For each weight, the place of its scale in `scales`.
        ratios: Each scale's ratio at each point of `GRID`, (scale, point).
        prior_slopes: There, the derivative of its log prior density in its log ratio.
        ceilings: The largest ratio that each scale may have.
        raised: A mask of the scales that are declared to start above their reference.
    """

    def __init__(self, layout: Layout, scale_of: dict[int, int]) -> None:
        self.layout, self.weights = layout, np.array(list(scale_of))
        self.scales, self.group = np.unique(list(scale_of.values()), return_inverse=True)
        self.rest = np.setdiff1d(np.arange(layout.size), [*self.scales, *self.weights])
        self.inner = np.concatenate([self.weights, self.rest])
        self._scale_names = self.names(self.scales)
        self._reference = self._natural(np.zeros(1))
        self.ratios = self.ratios_at(GRID[:, None]).T
        self.ceilings = self.ratios[:, -1]
        with np.errstate(all="ignore"):  # `find` refuses ratios that do not rise
            steps = np.gradient(logs := np.log(self.ratios), axis=1, edge_order=2)
            self._log_priors = -(GRID**2) / 2 - logs - np.log(steps)
            self.prior_slopes = np.gradient(self._log_priors, axis=1) / steps
        self.raised = layout.initial()[self.scales] > _STEP

    @classmethod
    def find(cls, problem: Problem, layout: Layout) -> Self | None:
        """None unless all latent weights claim a scale, and a trial bears that out."""
        scale_of: dict[int, int] = {}
        for node in problem.nodes():
            for name in node.latent:
                parameter = problem.layout.parameters[name]
                if parameter.scaled_by is None or not isinstance(parameter.prior, Normal):
                    return None
                key, places = parameter.scaled_by
                scales = layout.indices([node.names[key]])[np.asarray(places)]
                scale_of |= zip(layout.indices([name]), scales, strict=True)
        if not scale_of:
            return None
        groups, x = cls(layout, scale_of), nudged(layout, layout.initial())
        products = groups.spreads(groups.ratios_at(x[groups.scales])) * x[groups.inner]
        pair = [layout.constrain(y) for y in (x, groups.at_reference(products))]
        roots = (root for root in problem.roots.values() if set(root.depends) <= set(layout.slices))
        rising = np.all(groups.ratios[:, :1] > 0) and np.all(np.diff(groups.ratios) > 0)
        return (
            groups
            if rising and all(same_field(r, problem.data.sites, [pair]) for r in roots)
            else None
        )

    def only(self, names: Collection[str]) -> Self:
        """A copy in which the scales that are not among these parameters stay next to zero."""
        other, own = copy.copy(self), [name for name in names if name in self._scale_names]
        free = np.isin(self.scales, self.layout.indices(own))
        other.ceilings = np.where(free, self.ceilings, self.ratios[:, 1])
        other.raised = self.raised & free
        return other

    def _natural(self, entries: Array) -> Array:
        """From the scales' entries of x, (..., scale)."""
        x = np.zeros((*entries.shape[:-1], self.layout.size))
        x[..., self.scales] = entries
        for name in self._scale_names:
            x[..., self.layout.slices[name]] = self.layout.value(x, name).reshape(*x.shape[:-1], -1)
        return x[..., self.scales]

    def ratios_at(self, entries: Array) -> Array:
        return self._natural(entries) / self._reference

    def log_slopes(self, entries: Array) -> Array:
        """The derivative of each log ratio in its entry."""
        below, above = np.log(self._natural(entries + np.array([[-_STEP], [_STEP]])))
        return (above - below) / (2 * _STEP)

    def spreads(self, ratios: Array) -> Array:
        """The prior SD of each product, and 1 for the rest."""
        return np.append(ratios[self.group], np.ones(len(self.rest)))

    def at_reference(self, products: Array) -> Array:
        """The x that has these products, and the reference scales."""
        x = np.zeros(self.layout.size)
        x[self.inner] = products
        return x

    def names(self, entries: Array) -> frozenset[str]:
        """The parameters that have any of these entries."""
        chosen = np.isin(np.arange(self.layout.size), entries)
        return frozenset(name for name, where in self.layout.slices.items() if chosen[where].any())

    def totals(self, inner: Array) -> Array:
        """Each group's sum."""
        return np.bincount(self.group, inner[: len(self.group)])

    def log_prior(self, ratios: Array) -> float:
        """The scales' log density, less a constant."""
        return float(sum(map(np.interp, ratios, self.ratios, self._log_priors)))


class Quadratic:
    """The log likelihood as `slope' c - c' curvature c / 2`, in the products and the rest, c."""

    def __init__(self, groups: Groups, centre: Array, gradient: Array, curvature: Array) -> None:
        self.groups, self.curvature = groups, curvature
        self.slope = gradient + curvature @ centre

    def conditional(self, ratios: Array) -> Conditional | None:
        """The inner entries of x given the scales; None if rounding leaves no factor."""
        spreads = self.groups.spreads(ratios)
        precision = self.curvature * spreads
        precision *= spreads[:, None]
        precision.flat[:: len(spreads) + 1] += 1
        upper, failed = lapack.dpotrf(precision.T, overwrite_a=True)
        mean = lapack.dpotrs(upper, linear := spreads * self.slope)[0]
        if failed or not np.isfinite(mean).all():
            return None
        return Conditional(mean, upper, linear @ mean / 2 - np.log(upper.diagonal()).sum())

    def updated(self, ratios: Array) -> Array:
        """One step of MacKay's (1992) fixed point for the scales' marginal mode, with their prior.

        There, each group's |weights|^2 equals its effective number of weights, less the slope of
        its log prior in the log scale.
        """
        groups = self.groups
        if (given := self.conditional(ratios)) is None:
            return ratios
        root = lapack.dtrtri(given.upper)[0]
        effective = np.maximum(
            groups.totals(1 - np.einsum("ij,ij->i", root, root)), _LEAST_RATIO**2
        )
        squares = ratios**2 * groups.totals(given.mean**2)
        # The prior's slope is taken at the new scale, since near a limit it changes very fast.
        excess = squares[:, None] / groups.ratios**2 + groups.prior_slopes - effective[:, None]
        found = np.empty(len(ratios))
        for g, (table, row) in enumerate(zip(groups.ratios, excess, strict=True)):
            found[g] = np.interp(0, np.maximum.accumulate(-row), table)
        return found

    def marginals(self, ratios: Array) -> Iterator[Array]:
        """The log density on `GRID` of each scale, with the other scales at `ratios`."""
        groups, ratios = self.groups, np.maximum(ratios, _LEAST_RATIO)
        if (given := self.conditional(ratios)) is None:
            raise np.linalg.LinAlgError("the weights' precision could not be factorised")
        root = lapack.dtrtri(given.upper)[0]
        for g, table in enumerate(groups.ratios):
            own = np.flatnonzero(groups.group == g)
            variances, axes = linalg.eigh(root[own] @ root[own].T, driver="evd")
            # Along these axes the weights are independent, whatever their scale.
            variances, squares = variances.clip(1e-16, 1), (table[:, None] / ratios[g]) ** 2
            slopes, gains = given.mean[own] @ axes / variances, squares * (1 / variances - 1)
            twice = squares * slopes**2 / (1 + gains) - np.log1p(gains)
            yield (twice.sum(axis=1) - GRID**2) / 2
