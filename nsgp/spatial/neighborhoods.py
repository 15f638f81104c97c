"""Conditioning sets laid out for the core, and SGV's elimination tree."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from nsgp._ext import core, cpu
from nsgp._ext.vecchia import graph, ordering, sparse
from nsgp.common.arguments import Array, require_memory
from nsgp.fields import Fields
from nsgp.spatial.coordinates import box_diagonal
from nsgp.spatial.matern import Matern
from nsgp.spatial.neighbors import earlier_neighbors, maxmin
from nsgp.spatial.terms import by_octave

# Closer than this share of the domain, two latent values are too alike to condition on both.
_REPEAT_DISTANCE = 1e-6
# Tiles keep three bytes for each pair of each neighbourhood, so later chunks go without them.
_MOST_TILED_PAIRS = 75_000_000
# If more than this share of the pairs are distinct, looking them up costs what sharing saves.
_MOST_DISTINCT = 0.44


def check_size(count: int, k: int) -> None:
    alternative = "Use 10 to 60 neighbors, or the exact method for a few thousand sites."
    what = f"neighbors={k:,} at {count:,} sites"
    require_memory(3.0 * count * k + 16.0 * k * k * cpu.max_threads(), what, alternative)
    if k > 500 and count * float(k) ** 3 > 1e12:
        raise ValueError(
            f"{what} needs about {count * float(k) ** 3 / 3:.1e} operations for each "
            f"evaluation. {alternative}"
        )


def chunk_size(count: int) -> int:
    """Neighbourhoods to a chunk. It fixes the order of sums, so threads must not affect it."""
    return int(np.clip(count // 128 * 8, 256, 2048))


class Pairs(NamedTuple):
    """The distinct pairs of sites in each tile of targets; see `_ext/vecchia/pairing.pxi`."""

    slots: Array
    groups: Array
    tiles: Array
    first_tile: Array


class Neighborhoods:
    """Each target's neighbours, in chunks of nearby targets; see `_ext/vecchia/vecchia.pxi`.

    Args:
        coords: All sites, in the order of the fields that the core will be given.
        rows: The row of `coords` for each site number used in `neighbors`.
        neighbors: (count, k) site numbers or -1. The targets are the last `count` sites.
        latent: How many of each target's leading neighbours are latent.
        order: The order in which to visit the targets.
        shared: Whether to find the distinct `pairs`, which costs as much as two or three sweeps.
    """

    shared = False  # for instances that were pickled without it

    def __init__(
        self,
        coords: Array,
        rows: Array,
        neighbors: Array,
        latent: Array,
        order: Array,
        *,
        shared: bool = False,
    ) -> None:
        self.shared = shared
        self.rows = len(coords)
        self.count, self.k = neighbors.shape
        self.chunk = chunk_size(self.count)
        self.order = order
        shift = len(rows) - self.count
        self.members, sites, self.first_site = graph.localize(neighbors, order, shift, self.chunk)
        self.sites = rows[sites].astype(np.intc, copy=False)
        self.targets = rows[shift + order].astype(np.intc, copy=False)
        self.coords = coords[self.sites]
        self.most_sites = int(np.diff(self.first_site).max())
        self.latent = np.zeros(len(self.members), dtype=np.intc)
        self.latent[: self.count] = latent[order]

    def __getstate__(self) -> dict[str, Any]:
        # The pairs are laid out for this processor, and a worker may have another.
        return {name: value for name, value in vars(self).items() if name != "pairs"}

    @functools.cached_property
    def pairs(self) -> Pairs | None:
        """What lets neighbourhoods share their covariances, or None if each evaluates its own."""
        if not self.shared:
            return None
        found = core.distinct_pairs(self, _MOST_TILED_PAIRS, _MOST_DISTINCT)
        return None if found is None else Pairs(*found)

    @functools.cached_property
    def octaves(self) -> list[Array]:
        """The targets' places, grouped for `sample_terms`."""
        return by_octave(self.order)

    def regress(
        self,
        fields: Fields,
        matern: Matern,
        columns: Array | None = None,
        *,
        drop: bool = False,
        rank: int = 0,
    ) -> tuple[Array, Array, Array]:
        """The core's `condition` with all weights, (count, k). `drop` allows singular sets."""
        data = np.zeros((self.rows, 1)) if columns is None else columns
        first = self.k * np.arange(self.count + 1, dtype=np.int64)
        scalars, vectors, weights = core.condition(self, fields, matern, data, first, drop, rank)
        return scalars, vectors, weights[:-1].reshape(self.count, self.k)

    def simulate(
        self, fields: Fields, matern: Matern, rng: np.random.Generator, basis: Array | None = None
    ) -> Array:
        """Draw z - mean, less the part that any `basis` spans.

        Site i, in the ordering, has its y at node 2 i and its z at 2 i + 1.
        """
        n, k = self.count, self.k
        taken = 0 if basis is None else basis.shape[1]
        scalars, _, regression = self.regress(fields, matern, basis, drop=True, rank=taken)
        rank = np.full(n + 1, -1, dtype=np.intc)
        rank[self.targets] = self.order
        observed = np.arange(k) >= self.latent[:n, None]
        neighbors = np.full((n, 2, k), -1, dtype=np.intc)
        weights, values = np.ones((n, 2, k)), rng.standard_normal((n, 2))
        neighbors[self.order, 0] = 2 * rank[self.neighbor_rows()] + observed
        neighbors[:, 1, 0] = 2 * np.arange(n)
        weights[self.order, 0] = regression
        values[self.order] *= np.sqrt(scalars[:, :2])
        sparse.solve_forward(
            neighbors.reshape(-1, k),
            np.arange(2 * n, dtype=np.intc),
            weights.reshape(-1, k),
            values.reshape(-1, 1),
        )
        return values[rank[:n], 1]

    @functools.cached_property
    def _read_rows(self) -> Array:
        """`neighbor_rows`, flat, with a spare row in place of none."""
        rows = self.neighbor_rows().ravel()
        return np.where(rows < 0, self.rows, rows)

    def _matrix(self, weights: Array) -> csc_array:
        starts = self.k * np.arange(self.count + 1, dtype=np.int64)
        return csc_array((weights.ravel(), self._read_rows, starts), (self.rows + 1, self.count))

    def scatter(self, weights: Array, values: Array) -> Array:
        """For each row, the sum over the targets that read it of their weight times `values`."""
        return (self._matrix(weights) @ values)[:-1]

    def gather(self, weights: Array, values: Array) -> Array:
        """For each target, the sum over its neighbours of their weight times `values`."""
        return self._matrix(weights).T @ np.pad(values, [(0, 1), (0, 0)])

    def neighbor_rows(self) -> Array:
        """The rows of each target's neighbours, (count, k), -1 where there is none."""
        local = self.members[: self.count, :-1]
        first = self.first_site[np.arange(self.count) // self.chunk, None]
        return np.where(local > 0, self.sites[first + local - 1], -1)


class EliminationTree:
    """The tree that joins each site to its latest latent neighbour.

    Arrays are indexed by the place in the postorder `order`; see `_ext/vecchia/elimination.pyx`.
    """

    def __init__(self, neighbors: Array, latent: Array, spatial: Array) -> None:
        n = len(neighbors)
        index = np.arange(n, dtype=np.intc)
        parent = np.where(latent > 0, neighbors[index, latent - 1], -1).astype(np.intc)
        place, size = graph.postorder(parent, spatial)
        self.order = np.empty_like(index)
        self.order[place] = index
        self.parent = np.where(parent >= 0, place[parent], -1).astype(np.intc)[self.order]
        self.latent = latent[self.order]
        self.widest = int(latent.max())
        self.first = np.append(0, np.cumsum(self.latent, dtype=np.int64))
        self.nodes, self.position = graph.latent_pattern(
            neighbors, latent, self.order, place, self.first
        )

        # A node is shared if its own or its parent's subtree spans chunks.
        self.chunk = chunk_size(n)
        spans = (index - size[self.order] + 1) // self.chunk != index // self.chunk
        shared = (self.parent < 0) | spans | spans[self.parent]
        self.shared = index[shared]
        self.slot = graph.local_depths(self.parent, shared.view(np.uint8))
        self.depth = int(self.slot.max())
        self.slot[shared] = -1 - np.arange(len(self.shared))
        variables = self.latent[shared].astype(np.int64) + 1
        sizes = np.column_stack([variables * (variables + 1) // 2, variables])
        self.shared_start = np.vstack([[0, 0], sizes.cumsum(axis=0)])


def ordered_neighbors(coords: Array, k: int, method: str) -> tuple[Array, Array, Array]:
    """The rows in the order of `method`; then their earlier neighbours, and a spatial order."""
    n = len(coords)
    k = max(1, min(k, n - 1))
    check_size(n, k)
    rows = maxmin(coords) if method == "maxmin" else np.arange(n, dtype=np.intc)
    ordered = coords[rows]
    spatial = ordering.spatial_order(ordered)
    return rows, earlier_neighbors(ordered, k, spatial), spatial


def response_neighborhoods(coords: Array, k: int, method: str) -> Neighborhoods:
    """NNGP: every neighbour is observed."""
    rows, neighbors, spatial = ordered_neighbors(coords, k, method)
    return Neighborhoods(coords, rows, neighbors, np.zeros_like(rows), spatial, shared=True)


def sparse_general_neighborhoods(
    coords: Array, k: int, method: str
) -> tuple[Neighborhoods, EliminationTree]:
    """SGV: as many neighbours are latent as a factor without fill allows."""
    rows, neighbors, spatial = ordered_neighbors(coords, k, method)
    gap = np.linalg.norm(coords[rows] - coords[rows[neighbors[:, 0]]], axis=1)
    repeated = (neighbors[:, 0] >= 0) & (gap <= _REPEAT_DISTANCE * box_diagonal(coords))
    latent = graph.split_neighbors(neighbors, repeated.view(np.uint8))
    tree = EliminationTree(neighbors, latent, spatial)
    return Neighborhoods(coords, rows, neighbors, latent, tree.order, shared=True), tree
