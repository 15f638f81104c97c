"""One leaf: a stationary process, whose mean is integrated out and whose SD nearly is.

The covariance is `sd^2 (R + ratio^2 I)`. One factor for a `Shape` therefore gives the likelihood at
every SD, and each move proposes the SD from close to its conditional.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

import nsgp
from nsgp_treed.tables import Array

# In prior SDs. Equal responses would otherwise draw a leaf's variance down until it underflowed.
FURTHEST = 8.0
_SINGULAR = 1e-12  # a squared pivot; above nsgp's own limit, so that it can factor what passes here
_FREEDOM = 10.0  # of the t that proposes a log SD, whose conditional has a long upper tail
_LOG_T = (
    math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - math.log(_FREEDOM * math.pi) / 2
)
_LOG_2PI = math.log(2 * math.pi)
_NEWTON_STEPS, _NEWTON_TOLERANCE = 40, 1e-3


class Normal(NamedTuple):
    mean: float
    sd: float

    def log_density(self, x: float) -> float:
        return -0.5 * (((x - self.mean) / self.sd) ** 2 + _LOG_2PI) - math.log(self.sd)

    def reaches(self, x: float) -> bool:
        return abs(x - self.mean) <= FURTHEST * self.sd


class Shape(NamedTuple):
    """The logs of the range, and of the nugget over the SD."""

    range: float
    ratio: float


class Statistics(NamedTuple):
    """With K = R + ratio^2 I: log|K|, 1'K^-1 1, the weighted mean, and the squares about it."""

    rows: float
    log_det: float
    information: float
    mean: float
    squares: float


class Leaf(NamedTuple):
    """`weight` is the log of likelihood times prior, over the density that proposed `log_sd`."""

    shape: Shape
    log_sd: float
    statistics: Statistics | None = None
    weight: float = -math.inf


@dataclass(frozen=True)
class LeafPrior:
    """Of the mean, which may have no spread, and of the logs of the others."""

    mean: Normal
    sd: Normal
    nugget: Normal
    range: Normal

    def reaches(self, shape: Shape, log_sd: float) -> bool:
        within = self.sd.reaches(log_sd) and self.nugget.reaches(log_sd + shape.ratio)
        return within and self.range.reaches(shape.range)

    def reaches_shape(self, shape: Shape) -> bool:
        """Whether it does with some SD."""
        near = abs(shape.ratio - self.ratio.mean) <= FURTHEST * (self.sd.sd + self.nugget.sd)
        return near and self.range.reaches(shape.range)

    def log_density(self, shape: Shape, log_sd: float) -> float:
        scales = self.sd.log_density(log_sd) + self.nugget.log_density(log_sd + shape.ratio)
        return scales + self.range.log_density(shape.range)

    @functools.cached_property
    def ratio(self) -> Normal:
        return Normal(self.nugget.mean - self.sd.mean, math.hypot(self.nugget.sd, self.sd.sd))

    def draw(self, rng: np.random.Generator) -> Leaf:
        log_sd, log_nugget, log_range = (rng.normal(*x) for x in (self.sd, self.nugget, self.range))
        return Leaf(Shape(log_range, log_nugget - log_sd), log_sd)


class LeafModel:
    """The posterior of a leaf's parameters, for any rows of one set of data."""

    def __init__(
        self, prior: LeafPrior, coords: Array, z: Array, used: Array, smoothness: float
    ) -> None:
        self.prior, self.coords, self.used, self.smoothness = prior, coords, used, smoothness
        self.residual = z - prior.mean.mean

    def fields(self, n: int, shape: Shape) -> nsgp.Fields:
        """Those of n rows, with a mean of 0 and an SD of 1."""
        squared = (np.exp(2 * shape.range) * np.eye(self.coords.shape[1]))[None].repeat(n, axis=0)
        nugget = np.full(n, np.exp(shape.ratio))
        return nsgp.Fields(np.zeros(n), np.ones(n), nugget, squared, isotropic=True)

    def statistics(self, rows: Array, shape: Shape) -> Statistics | None:
        """None if the covariance has no factor."""
        if not self.prior.reaches_shape(shape):
            return None
        if not (n := len(rows := rows[self.used[rows]])):
            return Statistics(0, 0.0, 0.0, 0.0, 0.0)
        ones, x, fields = np.ones(n), self.coords[rows], self.fields(n, shape)
        # As a cross-covariance it is written in one pass, which is faster than half and a mirror.
        matrix = nsgp.covariance(x, fields, self.smoothness, other_coords=x, other_fields=fields)
        matrix.flat[:: n + 1] = 1 + np.exp(2 * shape.ratio)
        lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed or not _SINGULAR < (pivots := lower.diagonal()).min() ** 2 < math.inf:
            return None
        one, data = lapack.dtrtrs(lower, np.array([ones, self.residual[rows]]).T, lower=True)[0].T
        mean = float(one @ data) / (information := float(one @ one))
        squares = float(np.square(data - mean * one).sum())
        return Statistics(n, 2 * float(np.log(pivots).sum()), information, mean, squares)

    def log_likelihood(self, s: Statistics, log_sd: float, mean: Normal) -> float:
        """With the leaf's mean integrated over this distribution, which may be a point."""
        if not s.rows:
            return 0.0
        variance = math.exp(2 * log_sd)
        own = variance / s.information  # of the weighted mean, about the leaf's
        total = own + mean.sd**2
        quadratic = s.squares / variance + (s.mean + self.prior.mean.mean - mean.mean) ** 2 / total
        log_det = s.log_det + 2 * s.rows * log_sd + math.log(total / own)
        return -0.5 * (quadratic + log_det + s.rows * _LOG_2PI)

    def proposal(self, s: Statistics, shape: Shape) -> tuple[float, float]:
        """The mode of the log SD's conditional and its width, were the mean known or flat."""
        sd, nugget = (
            self.prior.sd,
            Normal(self.prior.nugget.mean - shape.ratio, self.prior.nugget.sd),
        )
        precision = sd.sd**-2 + nugget.sd**-2
        centre = (sd.mean / sd.sd**2 + nugget.mean / nugget.sd**2) / precision
        if self.prior.mean.sd:
            count, squares = max(s.rows - 1, 0), s.squares
        else:
            count, squares = s.rows, s.squares + s.information * s.mean**2
        least = max(x.mean - FURTHEST * x.sd for x in (sd, nugget))
        mode = max(math.log(squares / count) / 2 if squares and count else centre, least)
        for _ in range(_NEWTON_STEPS):
            scaled = squares * math.exp(-2 * mode)
            slope, curvature = scaled - count - precision * (mode - centre), 2 * scaled + precision
            last, mode = mode, max(mode + max(slope / curvature, -1.0), least)
            if abs(mode - last) < _NEWTON_TOLERANCE:
                break
        # At the lower limit the density falls at the rate of its slope.
        return mode, (curvature + (mode == least) * slope**2) ** -0.5

    def weighed(self, leaf: Leaf, s: Statistics | None) -> Leaf:
        """The same parameters, with these statistics."""
        shape, log_sd = leaf.shape, leaf.log_sd
        if s is None or not self.prior.reaches(shape, log_sd):
            return Leaf(shape, log_sd)
        mode, width = self.proposal(s, shape)
        tail = (_FREEDOM + 1) / 2 * math.log1p(((log_sd - mode) / width) ** 2 / _FREEDOM)
        joint = self.log_likelihood(s, log_sd, self.prior.mean)
        joint += self.prior.log_density(shape, log_sd)
        return Leaf(shape, log_sd, s, joint - (_LOG_T - tail - math.log(width)))

    def proposed(self, shape: Shape, s: Statistics | None, rng: np.random.Generator) -> Leaf:
        """A leaf of this shape with a new SD."""
        if s is None:
            return Leaf(shape, math.nan)
        mode, width = self.proposal(s, shape)
        return self.weighed(Leaf(shape, mode + width * rng.standard_t(_FREEDOM)), s)

    def draw_mean(self, leaf: Leaf, rng: np.random.Generator) -> float:
        """From its conditional."""
        (centre, spread), s = self.prior.mean, leaf.statistics
        data, mean = (0.0, 0.0) if s is None else (s.information, s.mean)
        ratio = spread**2 * data * math.exp(-2 * leaf.log_sd)
        return rng.normal(centre + mean * ratio / (1 + ratio), spread / math.sqrt(1 + ratio))
