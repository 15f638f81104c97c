"""The size of a Cholesky factor before it is made. CVXOPT does not pass on CHOLMOD's figure."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from nsgp_compact.taper import Array


def _parents(rows: Array, columns: Array, n: int) -> list[int]:
    """The elimination tree, with n as every root's parent.

    A spanning forest that prefers early rows has the same tree as the graph, and far fewer edges.
    """
    graph = sparse.csr_array(
        (rows.astype(float), (rows.astype(np.int32), columns.astype(np.int32))), (n, n)
    )
    edges = np.sort(minimum_spanning_tree(graph).nonzero(), axis=0)
    parent, top = [n] * n, list(range(n))
    for low, high in edges[:, edges[1].argsort()].T.tolist():
        while top[low] != low:
            top[low] = top[top[low]]
            low = top[low]
        parent[low] = top[low] = high
    return parent


def _preorder(parent: list[int]) -> tuple[Array, Array]:
    """Each node's place in a walk that takes parents first, and the depth at each place."""
    n, size = len(parent), [1] * (len(parent) + 1)
    for node, above in enumerate(parent):
        size[above] += size[node]
    place, free, depth = [0] * (n + 1), [1] * (n + 1), [0] * (n + 1)
    for node in reversed(range(n)):
        place[node] = free[above := parent[node]]
        free[above], free[node] = free[above] + size[node], place[node] + 1
        depth[place[node]] = depth[place[above]] + 1
    return np.array(place), np.array(depth)


def factor_entries(lower: sparse.csc_array, order: Array) -> int:
    """The nonzeros in L, where `L L' = A[order][:, order]` and `lower` is A's triangle.

    Row i of L is the union of the tree's paths to i from the nonzeros in that row of A.
    """
    n, rank, entries = len(order), np.argsort(order), lower.tocoo()
    ends = rank[entries.row], rank[entries.col]
    rows, columns = np.maximum(*ends), np.minimum(*ends)
    place, depth = _preorder(_parents(rows[rows > columns], columns[rows > columns], n))
    # In each row, from its diagonal on, a path adds the nodes below where it meets the last.
    row, at = np.divmod(np.sort(rows * (n + 1) + place[columns]), n + 1)
    last, at = at[:-1][same := row[1:] == row[:-1]], at[1:][same]
    total, least, levels = n + depth[at].sum(), depth, np.frexp(at - last)[1] - 1
    for level in range(
        levels.max(initial=-1) + 1
    ):  # least[p] is the least of 2^level depths from p
        now, width = np.flatnonzero(levels == level), 1 << level
        total -= (np.minimum(least[last[now] + 1], least[at[now] + 1 - width]) - 1).sum()
        least = np.minimum(least[:-width], least[width:])
    return int(total)
