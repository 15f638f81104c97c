"""Neighbours for a sum of processes, which no one metric suits.

Each process proposes the rows that are nearest in its own metric. From all those candidates, the
neighbours are taken one by one for the variance that they remove; see `_ext/kriging/greedy.pxi`.
"""

from typing import NamedTuple

import numpy as np

from nsgp._ext import core
from nsgp._ext.vecchia import ordering
from nsgp.common.arguments import Array
from nsgp.fields import Inputs, ProcessFields, SumFields, independent_sets
from nsgp.spatial.coordinates import box_diagonal
from nsgp.spatial.neighborhoods import Neighborhoods, check_size
from nsgp.spatial.neighbors import earlier_neighbors, maxmin, nearest_neighbors, sort_sites

_MOST_AXES = 12  # of a search, which keeps the widest: in more, a k-d tree looks at every row
_CATEGORY_AXES = 4  # so many categories are equally far apart in a search, and more nearly so
_APART = 1e3  # the distance between independent copies, in extents of one
# A broad process is seen through many rows, further off than the nearest. So for a prediction each
# process also proposes rows from samples of the data, each this many times sparser than the last.
_THINNING = 4
_CHOSEN_AT_ONCE = 1_000_000  # neighbours, whose candidates take some 20 times the memory


class SearchSpace:
    """Points whose distances are roughly in one process's ranges. Its copies lie far apart."""

    def __init__(self, process: ProcessFields) -> None:
        traces = np.einsum("nii->n", process.anisotropy)
        if not np.all((traces > 0) & (traces < np.inf)):
            raise core.InvalidFields
        typical = np.einsum("n,nij->ij", np.exp(np.log(traces).mean()) / traces, process.anisotropy)
        squares, axes = np.linalg.eigh(typical / len(traces))
        self._whitener = axes / np.sqrt(np.maximum(squares, 1e-16 * squares[-1])) @ axes.T
        self._origin, self._ranges = process.inputs.coords.min(axis=0), process.ranges
        every = self._every_axis(process.inputs)
        self._kept = np.sort(np.argsort(-every.std(axis=0), kind="stable")[:_MOST_AXES])
        self.apart = _APART * (box_diagonal(every) or 1.0)

    def places(self, inputs: Inputs) -> Array:
        """The coordinates and any time alone, (n, d)."""
        # Not by BLAS, whose rounding of a row depends on its place and would part repeats.
        shifted = inputs.coords - self._origin
        return np.add.reduce([shifted[:, [j]] * axis for j, axis in enumerate(self._whitener)])

    def _every_axis(self, inputs: Inputs) -> Array:
        axes = [self.places(inputs)]
        for column, cap, reach in zip(inputs.columns.T, inputs.caps, self._ranges, strict=False):
            axes.append((column if cap == np.inf else _corners(column.astype(int))) / reach)
        return np.column_stack(axes)

    def points(self, process: ProcessFields) -> Array:
        """Shape (n, axes). Rows that the process does not reach lie apart too."""
        axes, by = [self._every_axis(process.inputs)[:, self._kept]], process.inputs.by
        axes += [] if process.copies is None else [self.apart * process.copies]
        axes += [] if by is None else [self.apart * (by == 0)]
        return np.column_stack(axes)


def _corners(codes: Array) -> Array:
    """Points for categories, about 1 apart."""
    corners = np.random.default_rng(0).standard_normal(
        (codes.max() + _CATEGORY_AXES, _CATEGORY_AXES)
    )
    corners[:_CATEGORY_AXES] = np.eye(_CATEGORY_AXES)
    return (corners / np.linalg.norm(corners, axis=1, keepdims=True))[codes] / np.sqrt(2)


def identities(fields: SumFields) -> Array:
    """All that the processes read of each row, (n, columns)."""
    inputs = (process.inputs for process in fields.processes)
    parts = (part for own in inputs for part in (own.coords, own.columns, own.by))
    return np.column_stack([part for part in parts if part is not None])


class Graph(NamedTuple):
    """Vecchia's conditioning sets.

    Attributes:
        rows: The rows in their order, (n,). The others hold places in that order.
        visits: An order in which successive sets are near each other, (n,).
        neighbors: Each one's earlier neighbours, (n, k), padded with -1.
    """

    rows: Array
    visits: Array
    neighbors: Array

    def table(self) -> Array:
        return np.column_stack(self)

    @classmethod
    def of_table(cls, table: Array, n: int) -> "Graph":
        """The inverse of `table`. It may come from a file, and the core checks no index."""
        places = np.arange(n)
        if np.ndim(table) == 2 and len(table) == n and table.shape[1] > 2:
            orders, neighbors = table[:, :2], np.sort(table[:, 2:], axis=1)
            earlier = (neighbors >= -1) & (neighbors < places[:, None]) & (neighbors % 1 == 0)
            distinct = (np.diff(neighbors, axis=1) > 0) | (neighbors[:, 1:] < 0)
            if np.all(np.sort(orders.T) == places) and earlier.all() and distinct.all():
                return cls(*(x.astype(np.intc, order="C") for x in (*orders.T, table[:, 2:])))
        raise ValueError(f"the neighbours are not an ordering of {n:,} rows with earlier rows")

    def repeated(self, count: int) -> "Graph":
        """For so many independent copies, in which row i of copy j is row `i count + j`."""
        copies = np.arange(count, dtype=np.intc)
        rows, visits = (x[:, None] * np.intc(count) + copies for x in (self.rows, self.visits))
        earlier = self.neighbors[:, None]
        neighbors = np.where(earlier < 0, earlier, earlier * np.intc(count) + copies[:, None])
        return Graph(rows.ravel(), visits.T.ravel(), neighbors.reshape(rows.size, -1))

    def plan(self) -> Neighborhoods:
        """Every neighbour is observed. The processes bring their own coordinates."""
        nowhere, latent = np.zeros((len(self.rows), 1)), np.zeros_like(self.rows)
        return Neighborhoods(nowhere, self.rows, self.neighbors, latent, self.visits, shared=True)


def with_sets_apart(points: Array, sets: Array) -> Array:
    """The points, (n, d), with one more axis on which the `sets`, (n,), lie far apart."""
    return np.column_stack([points, _APART * (box_diagonal(points) or 1.0) * sets])


def _places(fields: SumFields, sets: Array) -> Array:
    """The points of the process with the most coordinates, with independent sets far apart."""
    widest = max(fields.processes, key=lambda x: np.count_nonzero(np.ptp(x.inputs.coords, axis=0)))
    return with_sets_apart(SearchSpace(widest).places(widest.inputs), sets)


def _visits(places: Array) -> Array:
    """An order of `_places` that keeps to one independent set at a time."""
    visits = ordering.spatial_order(np.ascontiguousarray(places[:, :-1]))
    return visits[np.argsort(places[visits, -1], kind="stable")]


def choose_graph(
    fields: SumFields, k: int, method: str = "maxmin", basis: Array | None = None
) -> Graph:
    """Up to k earlier neighbours for each row, from the 2 k nearest of each process.

    With a `basis` V, (n, rank), they are for the covariance less V V'.
    """
    sets = independent_sets(fields)
    k = max(1, min(k, int(np.bincount(sets).max()) - 1))
    check_size(n := len(sets), k)
    rows, places = np.arange(n, dtype=np.intc), _places(fields, sets)
    if method == "maxmin":
        rows = sort_sites(identities(fields))[0].astype(np.intc)  # which settles any ties
        rows = rows[maxmin(places[rows])]
    visits = _visits(places[rows])
    if k == n - 1:
        earlier = np.where(np.tri(n, k, -1, bool), np.arange(k, dtype=np.intc), np.intc(-1))
        return Graph(rows, visits, earlier)
    ordered, candidates = fields.take(rows), []
    for process in ordered.processes:
        points = SearchSpace(process).points(process)
        candidates.append(earlier_neighbors(points, 2 * k, ordering.spatial_order(points))[visits])
    neighbors = np.empty((n, k), np.intc)
    basis = None if basis is None else basis[rows]
    neighbors[visits] = core.choose_greedily(ordered, visits, np.hstack(candidates), k, basis)[0]
    return Graph(rows, visits, neighbors)


class NewSiteNeighbors:
    """Chooses among the first n rows of the `fields`, for the new sites that follow them."""

    def __init__(self, fields: SumFields, n: int) -> None:
        self.fields, self.n = fields, n
        self._shuffled = sort_sites(identities(fields)[:n])[0].astype(np.intc)
        np.random.default_rng(0).shuffle(self._shuffled)
        self._points = [SearchSpace(process).points(process) for process in fields.processes]

    def choose(self, targets: Array, k: int) -> tuple[Array, Array]:
        """Up to k rows for each of the `targets`, and the variance that each removes in turn."""
        check_size(len(targets), k)
        candidates = []
        for points in self._points:
            pool, count = self._shuffled, 2 * k
            while len(pool):
                count = min(count, len(pool))
                candidates.append(pool[nearest_neighbors(points[pool], points[targets], count)])
                pool, count = pool[: (count < len(pool)) * len(pool) // _THINNING], k // 2 + 1
        return core.choose_greedily(self.fields, targets.astype(np.intc), np.hstack(candidates), k)

    def plan(self, k: int) -> Neighborhoods:
        """The conditioning sets of all the new sites."""
        rows = np.arange(len(self.fields.mean))
        visits = _visits(_places(self.fields, independent_sets(self.fields))[self.n :])
        neighbors = np.empty((len(visits), k), np.intc)
        for part in np.array_split(visits, 1 + len(visits) * k // _CHOSEN_AT_ONCE):
            neighbors[part] = self.choose(self.n + part, k)[0]
        return Neighborhoods(np.zeros((len(rows), 1)), rows, neighbors, 0 * visits, visits)
