"""Variances from a sparse factor, which would otherwise take one whole solve for each site.

A supernode is a run of columns of L with the same rows below them, and so is one dense block.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from nsgp_compact.taper import Array


class _Supernode(NamedTuple):
    """`rows` begin with its own columns. `top` is their triangle of L, and `below` the rest."""

    rows: Array
    top: Array
    below: Array
    parent: int  # -1 for a root


class Supernodes:
    """From L in compressed columns, where `L L' = K[order][:, order]`."""

    def __init__(self, starts: Array, rows: Array, entries: Array, order: Array) -> None:
        n, counts = len(order), np.diff(starts)
        follows = (counts[1:] == counts[:-1] - 1) & (rows[starts[:-2] + 1] == np.arange(1, n))
        self.order, self.rank = order, np.argsort(order)
        self.owner = np.append(0, np.cumsum(~follows))
        edges, self.nodes = np.r_[0, np.flatnonzero(~follows) + 1, n].tolist(), []
        for first, stop in pairwise(edges):
            own, width = rows[starts[first] : starts[first + 1]].copy(), stop - first
            block = np.zeros((width, len(own)))
            block[~np.tri(width, len(own), -1, bool)] = entries[starts[first] : starts[stop]]
            parent = int(self.owner[own[width]]) if len(own) > width else -1
            self.nodes.append(_Supernode(own, block[:, :width].T, block[:, width:].T, parent))

    def inverse_diagonal(self) -> Array:
        """That of `K^-1`, by Takahashi's recursion, which stays within the pattern of L."""
        out, kept = np.empty(len(self.order)), dict[int, Array]()
        last_child = {node.parent: i for i, node in reversed(list(enumerate(self.nodes)))}
        for i, (rows, top, below, parent) in reversed(list(enumerate(self.nodes))):
            root = lapack.dtrtri(top, lower=True)[0]
            inverse = root.T @ root
            if parent >= 0:
                places = self.nodes[parent].rows.searchsorted(rows[len(top) :])
                above = kept.pop(parent) if last_child[parent] == i else kept[parent]
                rest, weights = above[np.ix_(places, places)], below @ root
                cross = -rest @ weights
                inverse = np.block([[inverse - weights.T @ cross, cross.T], [cross, rest]])
            out[self.order[rows[: len(top)]]] = inverse.diagonal()[: len(top)]
            if i in last_child:
                kept[i] = inverse
        return out

    def quadratic_forms(self, columns: sparse.csc_array) -> Array:
        """`c' K^-1 c` for each column c. Those of nearby sites together reach few supernodes."""
        entries, reached = columns.tocoo(), set[int]()
        for node in np.unique(self.owner[self.rank[entries.row]]).tolist():
            while node >= 0 and node not in reached:
                reached.add(node)
                node = self.nodes[node].parent
        nodes, out = [self.nodes[i] for i in sorted(reached)], np.zeros(columns.shape[1])
        if not nodes:
            return out
        used = np.concatenate([node.rows[: len(node.top)] for node in nodes])
        work = np.zeros((len(used), columns.shape[1]))
        work[used.searchsorted(self.rank[entries.row]), entries.col] = entries.data
        for rows, top, below, _ in nodes:
            places = used.searchsorted(rows)
            white = blas.dtrsm(1.0, top, work[places[: len(top)]].T, side=1, lower=1, trans_a=1).T
            out += np.einsum("ij,ij->j", white, white)
            work[places[len(top) :]] -= below @ white
        return out
