"""Joint Vecchia prediction: the response-first, full-conditioning scheme of Katzfuss et al. (2020).

It follows dense kriging more closely than extending SGV's own factor does, most of all for
smooth kernels, and it is the same for every likelihood.
"""

import numpy as np

from nsgp._ext import cpu
from nsgp._ext.vecchia import ordering, sparse
from nsgp.common.arguments import Array, require_memory, whole_number
from nsgp.errors import warn
from nsgp.fields import concatenate
from nsgp.predictors.base import KrigingProblem, Predictor
from nsgp.spatial.matern import matern
from nsgp.spatial.neighborhoods import Neighborhoods, check_size
from nsgp.spatial.neighbors import earlier_neighbors, maxmin, nearest_neighbors, sort_sites

# Up to this many sites in all, it is cheap to leave nothing out of a variance.
_EXACT_SITES = 512
# Beyond that, a node's ancestors are left out if its weight times its prior SD is under this share
# of the site's SD. Such terms add up, most of all across a large gap, to about 0.3% of a variance.
_NEGLIGIBLE = 1e-3
# Data never raise a variance, but the approximation may by a little; this much is a breakdown.
_IMPOSSIBLE = 2.0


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
        self.rows, self.new_nodes = rows, (len(distinct) + spatial).astype(np.intc)

    def at_new(self, values: Array) -> Array:
        """From a value at every node to those at the new sites, in the caller's order."""
        out = np.empty(len(self.new_order))
        out[self.new_order] = values[-len(out) :]
        return out


class JointVecchia(Predictor):
    """The process at the observed sites and then at the new ones, each given k nearer values.

    Both sets are in maxmin order, and earlier new sites count as neighbours, so information
    crosses large gaps. O((n + m) k^3).

    With B the regression weights and D the conditional variances, the process has covariance
    `(I - B)^-1 D (I - B)^-T`. Marginal variances are its diagonal: exact up to 512 sites in all,
    and within 1% beyond. Means are exact, and neither involves random numbers.

    Args:
        neighbors: k, the number of values that each of the n training and m new sites is given.
        samples: Has no effect. It is accepted for the programs and files that give it.
    """

    sitewise = False
    fitted_metric = True

    def __init__(self, neighbors: int = 15, samples: int = 16) -> None:
        self.neighbors = whole_number(neighbors, "neighbors")
        self.samples = whole_number(samples, "samples")

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> _Geometry:
        total = len(coords) + len(new_coords)
        require_memory(
            total * 60,
            f"JointVecchia at {total:,} sites",
            "Use predictor=nsgp.AdaptiveKriging(), which works in tiles.",
        )
        return _Geometry(coords, new_coords, self.neighbors)

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        geometry = problem.geometry
        shift, innovation, weights = _regress(problem)
        factor = geometry.latent_neighbors, geometry.place, weights
        sparse.solve_forward(*factor, shift)
        if len(shift) <= _EXACT_SITES:
            importance = np.full(len(shift), np.inf)
        else:
            sd = np.append(problem.fields.sd, problem.new_fields.sd)[geometry.rows]
            importance = (sd / _NEGLIGIBLE) ** 2
        nodes, variance = geometry.new_nodes, np.empty(len(shift))
        variance[nodes] = sparse.variances(
            *factor, innovation, importance, nodes, cpu.max_threads()
        )
        variance = geometry.at_new(variance)
        if np.any(variance > _IMPOSSIBLE * problem.new_fields.sd**2):
            warn(
                "JointVecchia has broken down on these sites: a variance is far above the "
                "process's own. Use predictor=nsgp.AdaptiveKriging()",
                RuntimeWarning,
            )
        return problem.new_fields.mean + geometry.at_new(shift[:, 0]), variance

    def sample(self, problem: KrigingProblem, rng: np.random.Generator) -> Array:
        geometry = problem.geometry
        shift, innovation, weights = _regress(problem)
        # Every second normal is used, which keeps the draws that a seed has always given.
        shift[:, 0] += np.sqrt(innovation) * rng.standard_normal((len(shift), 2))[:, 1]
        sparse.solve_forward(geometry.latent_neighbors, geometry.place, weights, shift)
        return problem.new_fields.mean + geometry.at_new(shift[:, 0])


def _regress(problem: KrigingProblem) -> tuple[Array, Array, Array]:
    """Each node's term from the data, (node, 1), and conditional variance; and the weights."""
    geometry, m = problem.geometry, len(problem.new_coords)
    residual = np.append(problem.z - problem.fields.mean, np.zeros(m))[:, None]
    fields = concatenate(problem.fields, problem.new_fields)
    scalars, vectors, weights = geometry.plan.regress(
        fields, matern(problem.smoothness), residual, drop=True
    )
    return vectors[geometry.place, 0], scalars[geometry.place, 0], weights
