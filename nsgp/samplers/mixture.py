"""Mixtures of t distributions, as plain arrays: their densities, draws and fits.

`signs`, (images, size), stands for a symmetry: each component has an image for each row.
"""

from collections.abc import Sequence

import numpy as np

from nsgp.common.arguments import Array
from nsgp.samplers.base import State

Moments = tuple[Array, Array, Array]  # the weights, means and covariances of components

DEGREES = 12.0  # of freedom: tails heavier than the target's keep a chain from sticking
# Shares of the warm-up: at which to start keeping draws, and at which to fit. Each mixture finds
# modes for the next to learn from.
SETTLED, REFITS = 0.05, (0.2, 0.3, 0.45, 0.6, 0.8, 1.0)
FEWEST_DRAWS = 20  # for any fit, beyond one for each entry
_COMPONENTS = 4
_DRAWS_PER_ENTRY = 5  # for each component
_POOLED_DRAWS = 1.5  # for each entry, so many draws' worth pull a covariance to the pooled one
_ROUNDS = 25  # of EM
# The weight and the width of a defensive copy of the fit, for tails that the warm-up missed.
_WIDE_WEIGHT, _WIDENING = 0.1, 2.0
# So many tails get a component, of this weight. A tail ends at the mean of this share of the draws.
_TAILS, _TAIL_WEIGHT, _EXTREME = 3, 0.03, 0.02
_TAIL_SHIFT, _TAIL_SD = 0.3, 0.5**0.5  # from its end and along it, in its lengths
_MOST_CHAINS = 3  # besides its own, whose draws' worth a fit takes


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


def log_density(mixture: State, signs: Array, points: Array) -> list[float]:
    """Of the whole mixture at each point, up to the same constant."""
    if points.shape[1] != (size := signs.shape[1]):
        raise ValueError(f"the mixture has {size} entries, not {points.shape[1]}")
    return np.logaddexp.reduce(np.concatenate(log_densities(mixture, signs, points))).tolist()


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
    return points * signs[rng.integers(len(signs), size=count)] if len(signs) > 1 else points


def mirror_signs(size: int, mirrored: Sequence[int]) -> Array:
    """The `signs` of the identity and, if any entries are `mirrored`, of reversing them all."""
    signs = np.ones((1 + bool(mirrored), size))
    signs[1:, mirrored] = -1
    return signs


def images(points: Array, signs: Array) -> Array:
    return (points * signs[:, None]).reshape(-1, points.shape[1])


def _tails(points: Array, signs: Array, fitted: Moments) -> Moments:
    """Components that prolong the longest tails of the points to which a mixture was `fitted`.

    Where a likelihood flattens, as for a vanishing nugget, one entry has its prior's tail while the
    others stay narrow. A warm-up sees only the start of that, and a wide component misses it.
    """
    rows = images(points, signs)
    lower, centre, upper = np.quantile(rows, [0.25, 0.5, 0.75], axis=0)
    order, count = np.argsort(rows, axis=0), max(2, int(_EXTREME * len(rows)))
    spans = np.array([rows[ends].mean(axis=0) - centre for ends in (order[:count], order[-count:])])
    with np.errstate(all="ignore"):
        lengths = np.abs(spans.diagonal(axis1=1, axis2=2)) / (upper - lower)
    spans = spans.reshape(-1, len(centre))[np.argsort(-lengths.ravel())[:_TAILS]]
    logs = log_densities(make(*fitted), signs, centre + spans)
    image, nearest = np.divmod(logs.reshape(-1, len(spans)).argmax(axis=0), logs.shape[1])
    spans = spans * signs[image]
    covariances = fitted[2][nearest] + _TAIL_SD**2 * spans[:, :, None] * spans[:, None]
    return np.full(len(spans), _TAIL_WEIGHT), centre + (1 + _TAIL_SHIFT) * spans, covariances


def borrowed(others: Sequence[Array]) -> Array:
    """Other chains' draws, thinned so that many chains do not make a fit slow."""
    rows = np.concatenate(others)
    return rows[:: -(-len(others) // _MOST_CHAINS)].copy()


def with_borrowed(state: State, key: str) -> Array:
    return np.concatenate([state[key], state["borrowed"]]) if "borrowed" in state else state[key]


def moments(rows: Array, portions: Array, prior: float) -> tuple[Array, Array]:
    """Each component's mean and covariance, which `prior` rows' worth pull to the pooled one."""
    totals = portions.sum(axis=1)
    means = portions @ rows / totals[:, None]
    centred = rows - means[:, None]
    scatter = (centred * portions[..., None]).swapaxes(1, 2) @ centred
    pooled = scatter.sum(axis=0) / totals.sum()
    return means, (scatter + prior * pooled) / (totals + prior)[:, None, None]


def distinct(points: Array) -> int:
    """How many there are without the repeats that rejected proposals leave."""
    return len(np.unique(points, axis=0))


def fit(points: Array, signs: Array, unique: int) -> Moments:
    """As many components as so many `distinct` points allow, by EM from random points."""
    size, rng = points.shape[1], np.random.default_rng(len(points))
    count = min(_COMPONENTS, max(1, unique // (_DRAWS_PER_ENTRY * size)))
    prior = _POOLED_DRAWS * (size * len(points) / unique)
    rows, floor = images(points, signs), 0.003 * np.diag(points.var(axis=0))
    weights, means = np.full(count, 1 / count), points[rng.choice(len(points), count, False)]
    covariances = np.tile(np.atleast_2d(np.cov(points.T)) + floor, (count, 1, 1))
    for _ in range(_ROUNDS if count * len(signs) > 1 else 1):
        portions = shares(make(weights, means, covariances), signs, points)
        means, covariances = moments(rows, portions, prior)
        weights, covariances = portions.sum(axis=1) / portions.sum(), covariances + floor
    return weights, means, covariances


def proposal(points: Array, signs: Array, fitted: Moments) -> Moments:
    """The `fitted` components, then some for tails, then a wide copy of each fitted one.

    A chain leaves a tail that the warm-up missed only as often as the mixture proposes it.
    """
    weights, means, scales = fitted
    # A warm-up's shares of the modes are noisy, so the weights are brought nearer to equal.
    own = (weights := weights**0.5 / (weights**0.5).sum()), means, scales
    wide = _WIDE_WEIGHT * weights, means, _WIDENING**2 * scales
    parts = zip(own, _tails(points, signs, own), wide, strict=True)
    weights, means, scales = map(np.concatenate, parts)
    return weights / weights.sum(), means, scales
