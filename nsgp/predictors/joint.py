"""Joint Vecchia prediction: the response-first, full-conditioning scheme of Katzfuss et al. (2020).

It follows dense kriging more closely than extending SGV's own factor does, most of all for
smooth kernels, and it is the same for every likelihood.
"""

import numpy as np

from nsgp._ext import ordering, sparse
from nsgp.arguments import Array, require_memory, whole_number
from nsgp.fields import concatenate
from nsgp.predictors.base import KrigingProblem, Predictor
from nsgp.spatial.matern import matern
from nsgp.spatial.neighborhoods import Neighborhoods, check_size
from nsgp.spatial.neighbors import earlier_neighbors, maxmin, nearest_neighbors, sort_sites

# Up to this many sites in all, one column of noise for each gives variances exactly.
_EXACT_SITES = 512


class _Geometry:
    """Nodes in order: the n data, the process at their distinct sites, then at the new sites."""

    def __init__(self, coords: Array, new_coords: Array, neighbors: int) -> None:
        n, m = len(coords), len(new_coords)
        # Full conditioning on the data extends to the new sites, within reason.
        k = n + m - 1 if neighbors >= n and n + m <= _EXACT_SITES else min(neighbors, n + m - 1)
        check_size(n + m, k)
        distinct = maxmin(coords)[: np.count_nonzero(sort_sites(coords)[1] == 0)]
        self.new_order = maxmin(new_coords)
        rows = np.concatenate([distinct, n + self.new_order])
        sites = np.vstack([coords, new_coords])
        found = np.full((len(rows), k), -1, dtype=np.intc)

        # At the data, a neighbour is the process where that came earlier, and else the datum.
        rank = np.full(n, len(rows), dtype=np.intc)
        rank[distinct] = index = np.arange(len(distinct))
        near = nearest_neighbors(coords, coords[distinct], min(k, n))
        earlier = rank[near] < index[:, None]
        near = np.where(earlier, n + rank[near], near)
        latent_first = np.argsort(~earlier, axis=1, kind="stable")
        found[:-m, : near.shape[1]] = np.take_along_axis(near, latent_first, axis=1)

        spatial = ordering.spatial_order(new_coords[self.new_order])
        near = earlier_neighbors(sites[rows], k, spatial, skip=len(distinct))
        found[-m:] = np.where(near < 0, -1, n + near)

        order = ordering.spatial_order(sites[rows])
        nodes = np.concatenate([np.arange(n), rows])
        self.plan = Neighborhoods(sites, nodes, found, (found >= n).sum(axis=1), order)
        self.latent_neighbors = np.maximum(found - n, -1)
        self.place = np.argsort(order).astype(np.intc)


class JointVecchia(Predictor):
    """The process at the observed sites and then at the new ones, each given k nearer values.

    Both sets are in maxmin order, and earlier new sites count as neighbours, so information
    crosses large gaps. O((n + m) k^3).

    Args:
        neighbors: k.
        samples: Simulations per posterior draw behind marginal variances. Means are exact, and
            so are variances up to 512 sites in all.
    """

    sitewise = False

    def __init__(self, neighbors: int = 15, samples: int = 16) -> None:
        self.neighbors = whole_number(neighbors, "neighbors")
        self.samples = whole_number(samples, "samples")

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> _Geometry:
        total = len(coords) + len(new_coords)
        require_memory(
            total * (2 * self.samples + 30),
            f"JointVecchia at {total:,} sites",
            "Use predictor=nsgp.LocalKriging(), which works in tiles.",
        )
        return _Geometry(coords, new_coords, self.neighbors)

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        nodes = problem.geometry.plan.count
        if nodes <= _EXACT_SITES:
            noise, weight = np.eye(nodes, nodes + 1, k=1), 1.0
        else:
            noise, weight = rng.standard_normal((nodes, self.samples + 1)), 1 / self.samples
        values = _propagate(problem, noise)
        variance = weight * np.einsum("ij,ij->i", values[:, 1:], values[:, 1:])
        return problem.new_fields.mean + values[:, 0], variance

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        values = _propagate(problem, rng.standard_normal((problem.geometry.plan.count, 2)))
        return problem.new_fields.mean + values[:, 0] + values[:, 1]


def _propagate(problem: KrigingProblem, values: Array) -> Array:
    """From unit noise at every node to the new sites' mean (column 0) and deviations from it."""
    geometry, m = problem.geometry, len(problem.new_coords)
    residual = np.append(problem.z - problem.fields.mean, np.zeros(m))[:, None]
    fields = concatenate(problem.fields, problem.new_fields)
    scalars, vectors, weights = geometry.plan.regress(
        fields, matern(problem.smoothness), residual, drop=True
    )
    values *= np.sqrt(scalars[geometry.place, :1])
    values[:, 0] = vectors[geometry.place, 0, 0]
    sparse.solve_forward(geometry.latent_neighbors, geometry.place, weights, values)
    out = np.empty((m, values.shape[1]))
    out[geometry.new_order] = values[-m:]
    return out
