"""A linear mean with a normal prior, integrated out of a Gaussian likelihood."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.likelihoods.gaussian import GaussianBound
from nsgp.observation.rows import MeanGiven, RowDensity
from nsgp.posterior.problem import Problem


def integrable_mean(problem: Problem) -> str | None:
    """The name of the mean's parameter, if the mean is linear in it and its prior is normal."""
    root = problem.roots["mean"]
    # A structure's updates are given the mean's field.
    if problem.layout.structures or not isinstance(problem.bound, GaussianBound):
        return None
    return root.depends[0] if problem.linearity.is_regression(root) else None


def integrated_mean(problem: Problem) -> str | None:
    """The `integrable_mean`, if integrating it out leaves any parameter."""
    return integrable_mean(problem) if len(problem.layout.slices) > 1 else None


class IntegratedMean:
    """The mean's u is b ~ N(0, I), and the data less the prior mean are r ~ N(X b, C)."""

    def __init__(self, problem: Problem, name: str) -> None:
        design, layout = problem.roots["mean"].process.linear(problem.data.sites), problem.layout
        assert design is not None
        self.prior_mean = design @ np.ravel(layout.constrain(np.zeros(layout.size))[name])
        columns = np.column_stack([problem.z - self.prior_mean, layout.standardize(name, design)])
        self._z, self._columns = problem.z, np.ascontiguousarray(columns)
        self.design = self._columns[:, 1:]

    def columns(self, z: Array) -> Array:
        """[r, X], which holds until the next call."""
        if z is not self._z:
            self._z, self._columns[:, 0] = z, z - self.prior_mean
        return self._columns

    def integrate(
        self, bound: BoundLikelihood, z: Array, fields: Fields, gradient: bool
    ) -> tuple[float, Fields | None, MeanGiven] | None:
        """The log density, its gradient if asked for, and b's conditional; None on failure.

        The gradient is the conditional one averaged over b, which Gaussian moments give exactly.
        """
        assert isinstance(bound, GaussianBound)
        factor = bound.factorize(self.columns(z), fields)
        log_det, quadratic, transform = core.regress_gram(factor.gram)
        if not math.isfinite(factor.log_det + log_det):
            return None
        value = bound.normal_density(factor.log_det + log_det, quadratic)
        given = MeanGiven(-transform[1:, 0], transform[1:, 1:])
        return value, factor.gradient(transform) if gradient and value > -math.inf else None, given

    def precision(self, bound: BoundLikelihood, z: Array, fields: Fields) -> tuple[Array, Array]:
        """As `BoundLikelihood.precision`, with b integrated out; NaN on failure."""
        assert isinstance(bound, GaussianBound)
        products, diagonal = bound.precision_products(columns := self.columns(z), fields)
        gram = columns[:, 1:].T @ products
        upper = lapack.dpotrf(gram[:, 1:] + np.eye(len(gram)))[0]
        leverage = products[:, 1:] @ (root := lapack.dtrtri(upper)[0])
        return products[:, 0] - leverage @ (gram[:, 0] @ root), diagonal - (leverage**2).sum(axis=1)

    def field(self, given: MeanGiven) -> Array:
        """The mean at each site, (n,), with b at its conditional mean."""
        return self.prior_mean + self.design @ given.mean

    def gradient_pairs(
        self, bound: BoundLikelihood, z: Array, fields: Fields, given: MeanGiven
    ) -> Iterator[tuple[Fields, Fields]]:
        """Pairs of gradients in the fields, whose differences span those of b's conditional.

        That depends on the fields through X' C^-1 (r - X b) and X' C^-1 X alone. The gradients
        in the mean are minus those in z.
        """
        assert isinstance(bound, GaussianBound)

        def gradient(combination: Array) -> Fields:
            found = bound.factorize(self.columns(z), fields).gradient(combination[:, None])
            return replace(found, mean=combination[0] * found.mean)

        residual, design = np.append(1, -given.mean), np.pad(given.root.T, [(0, 0), (1, 0)])
        for column in design:
            yield gradient(residual + column), gradient(residual - column)
        zero = gradient(0 * residual)
        for one, other in combinations_with_replacement(design, 2):
            yield gradient(one + other), zero


class Gaussian(NamedTuple):
    """The density of z at one smoothness, with any linear `mean` integrated out."""

    bound: BoundLikelihood
    mean: IntegratedMean | None = None

    def density(self, z: Array, fields: Fields, gradient: bool) -> RowDensity:
        if self.mean is not None:
            found = self.mean.integrate(self.bound, z, fields, gradient)
            return RowDensity(-math.inf) if found is None else RowDensity(*found)
        if gradient:
            return RowDensity(*self.bound.value_and_grad(z, fields))
        return RowDensity(self.bound.log_density(z, fields))

    def precision(self, z: Array, fields: Fields) -> tuple[Array, Array]:
        if self.mean is None:
            return self.bound.precision(z, fields)
        return self.mean.precision(self.bound, z, fields)
