"""A mixture fitted to draws and their gradients, with a Gaussian flow for each component.

Gradients make the fit far better than the draws alone would: see `adaptation.adapt_shape`.
"""

import numpy as np

from nsgp.common.arguments import Array
from nsgp.samplers import mixture as mixtures
from nsgp.samplers.base import State
from nsgp.samplers.gaussian_flow import normal_modes

FLOW = ("centre", "axes", "whitener", "frequencies")  # the keys of NUTS's state that make its flow
_FEWEST_DRAWS, _DRAWS_PER_ENTRY = 20, 5  # for any fit, and for each of its components
_COMPONENTS = (2, 4)  # a coarse fit and a fine one, whose average overfits less than either
# How many draws' worth, for each entry, pull a component to the pooled draws and gradients.
_POOLED_DRAWS, _POOLED_GRADIENTS = 1.5, 0.5
# The weight and the width of a defensive copy of the coarse fit, for tails that the warm-up missed.
# Few entries can afford more of both, which are these plus those over the number of entries.
_WIDE, _WIDER = np.array([0.08, 1.8]), np.array([0.5, 3.5])
# Gradients do not see a hard bound. A flow should pass through it, and may be far wider than the
# draws' covariance, but a proposal should not.
_FLOW_WIDENING, _PROPOSAL_WIDENING = 30.0, 2.0
_NARROWING = 0.9  # a t distribution is wider than its scale


def fit(points: Array, scores: Array, signs: Array, pressure: Array) -> tuple[State, State] | None:
    """The mixture, with each image as a component, and the flows of all but the defensive ones.

    `points` and their `scores` are (draw, size). None if they are too few.
    """
    size, distinct = points.shape[1], len(np.unique(points, axis=0))
    if distinct < _FEWEST_DRAWS + size or not np.isfinite(scores).all():
        return None
    rng, worth = np.random.default_rng(len(points)), size * len(points) / distinct
    most = max(1, distinct // (_DRAWS_PER_ENTRY * size))
    fits, normals = [], list[tuple[Array, Array]]()
    for count in sorted({min(count, most) for count in _COMPONENTS}):
        weights, means, covariances = mixtures.fit(points, signs, count, _POOLED_DRAWS * worth, rng)
        shares = mixtures.shares(mixtures.make(weights, means, covariances), signs, points)
        rows = mixtures.images(scores, signs)
        pulls, precisions = mixtures.moments(rows, shares, _POOLED_GRADIENTS * worth)
        metrics = _geometric_means(covariances, precisions, _FLOW_WIDENING)
        normals += zip(means + np.einsum("kij,kj->ki", metrics, pulls), metrics, strict=True)
        scales = _NARROWING * _geometric_means(covariances, precisions, _PROPOSAL_WIDENING)
        fits.append((mixtures.evened(weights), means, scales))
    weights, means, scales = mixtures.tails(points, signs, fits[-1])
    normals += zip(means, scales, strict=True)
    fits.append((len(fits) * weights, means, scales))
    flows = [
        normal_modes(s[:, None] * np.linalg.cholesky(metric), pressure) | {"centre": s * centre}
        for centre, metric in normals
        for s in signs
    ]
    (weights, means, scales), total = fits[0], sum(each[0].sum() for each in fits)
    share, width = _WIDE + _WIDER / max(size, 3)
    fits.append((share * total * weights, means, width**2 * scales))
    weights, means, scales = map(np.concatenate, zip(*fits, strict=True))
    mixture = mixtures.make(
        np.repeat(weights / weights.sum() / len(signs), len(signs)),
        (means[:, None] * signs).reshape(-1, size),
        np.concatenate(scales[:, None] * (signs[:, :, None] * signs[:, None])),
    )
    return mixture, {key: np.array([flow[key] for flow in flows]) for key in FLOW}


def _geometric_means(covariances: Array, precisions: Array, widening: float) -> Array:
    """Of the draws' covariance and the gradients' inverse, at most `widening` times the first."""
    lower = np.linalg.cholesky(covariances)
    values, vectors = np.linalg.eigh(lower.swapaxes(1, 2) @ precisions @ lower)
    half = lower @ vectors * np.maximum(values, widening**-2)[:, None] ** -0.25
    return half @ half.swapaxes(1, 2)


class Share:
    """The log share r_k of a component k that is drawn in proportion to it at `point`."""

    def __init__(self, mixture: State, count: int, point: Array, rng: np.random.Generator) -> None:
        """Only the first `count` components take part."""
        self.heights, whiteners = mixture["heights"][:count], mixture["whiteners"][:count]
        # Side by side, so that one product whitens a point for all the components.
        self.whiteners = whiteners.swapaxes(0, 1).reshape(len(point), -1)
        self.white_means = (mixture["means"][:count, None] @ whiteners)[:, 0]
        self.power = (mixtures.DEGREES + len(point)) / 2
        self.component = int((self._evaluate(point)[0] + rng.gumbel(size=count)).argmax())

    def _evaluate(self, point: Array) -> tuple[Array, Array, Array]:
        """For each component: its log share, the whitened point w, and `DEGREES + |w|^2`."""
        white = point.dot(self.whiteners).reshape(-1, len(point)) - self.white_means
        squares = mixtures.DEGREES + np.vecdot(white, white)
        logs = self.heights - self.power * np.log(squares)
        return logs - np.logaddexp.reduce(logs), white, squares

    def __call__(self, point: Array) -> tuple[float, Array]:
        """It and its gradient."""
        logs, white, squares = self._evaluate(point)
        pulls = np.exp(logs)
        pulls[self.component] -= 1
        white *= (pulls / squares)[:, None]
        return float(logs[self.component]), 2 * self.power * self.whiteners.dot(white.ravel())
