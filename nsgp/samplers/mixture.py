"""Mixtures of t distributions, as plain arrays: their densities, draws and fits.

`signs`, (images, size), stands for a symmetry: each component has an image for each row.
"""

import numpy as np

from nsgp.arguments import Array
from nsgp.samplers.base import State

DEGREES = 12.0  # of freedom: tails heavier than the target's keep a chain from sticking
_ROUNDS = 25  # of EM


def make(weights: Array, means: Array, covariances: Array) -> State:
    roots = np.linalg.cholesky(covariances)
    heights = np.log(weights) - np.log(np.einsum("kii->ki", roots)).sum(axis=1)
    # In a file's layout, so that a resumed chain rounds alike.
    whiteners = np.ascontiguousarray(np.linalg.inv(roots).swapaxes(1, 2))
    return {
        "weights": weights,
        "means": means,
        "roots": roots,
        "whiteners": whiteners,
        "heights": heights,
    }


def log_densities(mixture: State, signs: Array, points: Array) -> Array:
    """Weighted log densities up to a constant, (sign, component, point)."""
    centred = (points * signs[:, None])[:, None] - mixture["means"][:, None]
    white = centred @ mixture["whiteners"]
    distance, power = np.einsum("...i,...i", white, white), (DEGREES + points.shape[1]) / 2
    return mixture["heights"][:, None] - power * np.log1p(distance / DEGREES)


def log_density(mixture: State, signs: Array, points: Array) -> Array:
    """Up to the same constant, (point,)."""
    logs = log_densities(mixture, signs, points).reshape(-1, len(points))
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def shares(mixture: State, signs: Array, points: Array) -> Array:
    """Each component's share of each image of the points, (component, image * point)."""
    logs = log_densities(mixture, signs, points)
    odds = np.exp(logs - logs.max(axis=(0, 1)))
    return np.hstack(odds / odds.sum(axis=(0, 1))) + 1e-12


def draw(mixture: State, signs: Array, count: int, rng: np.random.Generator) -> Array:
    ends = mixture["weights"].cumsum()  # as `rng.choice` does, without its slow checks
    chosen = (ends / ends[-1]).searchsorted(rng.random(count), side="right")
    noise = rng.standard_normal((count, signs.shape[1]))
    noise /= np.sqrt(rng.chisquare(DEGREES, (count, 1)) / DEGREES)
    points = mixture["means"][chosen] + np.einsum("cij,cj->ci", mixture["roots"][chosen], noise)
    return points * signs[rng.integers(len(signs), size=count)]


def evened(weights: Array) -> Array:
    """Nearer to equal, since a warm-up's shares of the modes are noisy."""
    return weights**0.5 / (weights**0.5).sum()


def images(points: Array, signs: Array) -> Array:
    return (points * signs[:, None]).reshape(-1, points.shape[1])


def moments(rows: Array, portions: Array, prior: float) -> tuple[Array, Array]:
    """Each component's mean and covariance, which `prior` rows' worth pull to the pooled one."""
    totals = portions.sum(axis=1)
    means = portions @ rows / totals[:, None]
    centred = rows - means[:, None]
    scatter = (centred * portions[..., None]).swapaxes(1, 2) @ centred
    pooled = scatter.sum(axis=0) / totals.sum()
    return means, (scatter + prior * pooled) / (totals + prior)[:, None, None]


def fit(
    points: Array, signs: Array, count: int, prior: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The weights, means and covariances of `count` components, by EM from random points."""
    rows, floor = images(points, signs), 0.003 * np.diag(points.var(axis=0))
    weights, means = np.full(count, 1 / count), points[rng.choice(len(points), count, False)]
    covariances = np.tile(np.atleast_2d(np.cov(points.T)) + floor, (count, 1, 1))
    for _ in range(_ROUNDS if count * len(signs) > 1 else 1):
        portions = shares(make(weights, means, covariances), signs, points)
        means, covariances = moments(rows, portions, prior)
        weights, covariances = portions.sum(axis=1) / portions.sum(), covariances + floor
    return weights, means, covariances
