"""A mixture fitted to draws and their gradients, with a Gaussian flow for each component.

Gradients make the fit far better than the draws alone would: see `adaptation.adapt_shape`.
"""

import numpy as np

from nsgp.common.arguments import Array
from nsgp.samplers import mixture as mixtures
from nsgp.samplers.adaptation import geometric_mean
from nsgp.samplers.base import State
from nsgp.samplers.gaussian_flow import normal_modes

FLOW = ("centre", "axes", "whitener", "frequencies")  # the keys of NUTS's state that make its flow
_POOLED_GRADIENTS = 0.5  # for each entry, so many draws' worth pull a component to the pooled ones
# Gradients do not see a hard bound. A flow should pass through it, and may be far wider than the
# draws' covariance, but a proposal should not.
_FLOW_WIDENING, _PROPOSAL_WIDENING = 30.0, 2.0


def fit(points: Array, scores: Array, signs: Array, pressure: Array) -> tuple[State, State] | None:
    """The mixture, with each image as a component, and the flows of all but the wide ones.

    `points` and their `scores` are (draw, size). None if they are too few.
    """
    size, distinct = points.shape[1], mixtures.distinct(points)
    if distinct < mixtures.FEWEST_DRAWS + size or not np.isfinite(scores).all():
        return None
    rows, prior = mixtures.images(scores, signs), _POOLED_GRADIENTS * size * len(points) / distinct
    weights, means, covariances = mixtures.fit(points, signs, distinct)
    shares = mixtures.shares(mixtures.make(weights, means, covariances), signs, points)
    pulls, precisions = mixtures.moments(rows, shares, prior)
    metrics = geometric_mean(covariances, precisions, _FLOW_WIDENING)
    normals = list(zip(means + np.einsum("kij,kj->ki", metrics, pulls), metrics, strict=True))
    scales = geometric_mean(covariances, precisions, _PROPOSAL_WIDENING)
    weights, means, scales = mixtures.proposal(points, signs, (weights, means, scales))
    tails = slice(len(normals), -len(normals))
    normals += zip(means[tails], scales[tails], strict=True)
    flows = [
        normal_modes(s[:, None] * np.linalg.cholesky(metric), pressure) | {"centre": s * centre}
        for centre, metric in normals
        for s in signs
    ]
    mixture = mixtures.make(
        np.repeat(weights / len(signs), len(signs)),
        (means[:, None] * signs).reshape(-1, size),
        np.concatenate(scales[:, None] * (signs[:, :, None] * signs[:, None])),
    )
    return mixture, {key: np.array([flow[key] for flow in flows]) for key in FLOW}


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
