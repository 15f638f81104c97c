"""Spatial order, exact maxmin order and the choice of earlier neighbours."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

include "../support/checks.pxi"

cdef enum:
    LEAF = 32


cdef inline double rounded(double x) noexcept nogil:
    """Keep 32 bits of mantissa, so that a grid's equal distances tie in any units."""
    cdef uint64_t pattern = 0
    memcpy(&pattern, &x, 8)
    pattern = (pattern + (1 << 19)) >> 20 << 20
    memcpy(&x, &pattern, 8)
    return x


cdef inline double distance(const double* a, const double* b, int d) noexcept nogil:
    cdef double total = 0
    cdef int j
    for j in range(d):
        total += (a[j] - b[j]) * (a[j] - b[j])
    return rounded(total)


cdef class KDTree:
    """A balanced tree in which every node knows its site farthest from those chosen so far."""

    cdef int d
    cdef Py_ssize_t n
    cdef double[:, ::1] points, box
    cdef int[::1] rows, best
    cdef double[::1] gap, widest

    def __init__(self, coords):
        self.points = np.array(coords, dtype=float, order="C")
        self.n, self.d = self.points.shape[0], self.points.shape[1]
        if self.n == 0 or self.d == 0:
            raise ValueError("there are no sites to order")
        self.rows = np.arange(self.n, dtype=np.intc)
        self.box = np.empty((4 * (self.n // LEAF) + 8, 2 * self.d))
        with nogil:
            self.build(1, 0, self.n)

    cdef void build(self, Py_ssize_t node, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        cdef double* low = &self.box[node, 0]
        cdef double* high = low + self.d
        cdef Py_ssize_t i, middle = (first + stop) // 2
        cdef int j, axis = 0
        for j in range(self.d):
            low[j], high[j] = INFINITY, -INFINITY
            for i in range(first, stop):
                low[j] = min(low[j], self.points[i, j])
                high[j] = max(high[j], self.points[i, j])
            if high[j] - low[j] > high[axis] - low[axis]:
                axis = j
        if stop - first > LEAF:
            self.partition(axis, first, stop - 1, middle)
            self.build(2 * node, first, middle)
            self.build(2 * node + 1, middle, stop)

    cdef void partition(self, int axis, Py_ssize_t left, Py_ssize_t right,
                        Py_ssize_t middle) noexcept nogil:
        """Hoare's selection, with scrambled pivots so that sorted input is no worst case."""
        cdef uint64_t state = right
        cdef Py_ssize_t i, j
        cdef double pivot
        cdef int c
        while left < right:
            state = state * 6364136223846793005ULL + 1
            pivot = self.points[left + <Py_ssize_t>(state >> 33) % (right - left + 1), axis]
            i, j = left, right
            while i <= j:
                while self.points[i, axis] < pivot:
                    i += 1
                while self.points[j, axis] > pivot:
                    j -= 1
                if i <= j:
                    for c in range(self.d):
                        self.points[i, c], self.points[j, c] = self.points[j, c], self.points[i, c]
                    self.rows[i], self.rows[j] = self.rows[j], self.rows[i]
                    i, j = i + 1, j - 1
            if j < middle:
                left = i
            if middle < i:
                right = j

    cdef void choose(self, Py_ssize_t node, Py_ssize_t first, Py_ssize_t stop,
                     Py_ssize_t chosen) noexcept nogil:
        """Shrink the gaps that `chosen` shortens. Ties go to the lowest row."""
        cdef const double* point = &self.points[chosen, 0]
        cdef double x, reach = 0
        cdef Py_ssize_t i, best = first, middle = (first + stop) // 2
        cdef int j
        if not first <= chosen < stop:
            for j in range(self.d):
                x = max(self.box[node, j] - point[j], point[j] - self.box[node, self.d + j], 0.0)
                reach += x * x
            if reach >= self.widest[node]:
                return
        if stop - first > LEAF:
            self.choose(2 * node, first, middle, chosen)
            self.choose(2 * node + 1, middle, stop, chosen)
            i = 2 * node
            if self.widest[i + 1] > self.widest[i] or (
                    self.widest[i + 1] == self.widest[i]
                    and self.rows[self.best[i + 1]] < self.rows[self.best[i]]):
                i += 1
            self.best[node], self.widest[node] = self.best[i], self.widest[i]
            return
        reach = -2
        for i in range(first, stop):
            x = min(self.gap[i], distance(point, &self.points[i, 0], self.d))
            self.gap[i] = x
            if x > reach or (x == reach and self.rows[i] < self.rows[best]):
                best, reach = i, x
        self.best[node], self.widest[node] = best, reach


def spatial_order(coords):
    """Return an order of the rows in which nearby sites are close together."""
    return np.asarray(KDTree(coords).rows)


def maxmin_order(coords):
    """Start nearest the centroid; then always take the site farthest from those taken."""
    cdef KDTree tree = KDTree(coords)
    cdef const double[::1] centre = np.asarray(coords).mean(axis=0)
    cdef int[::1] order = np.empty(tree.n, dtype=np.intc)
    cdef Py_ssize_t i, chosen = 0
    cdef double x, nearest = INFINITY
    tree.gap = np.full(tree.n, np.inf)
    tree.widest = np.full(tree.box.shape[0], np.inf)
    tree.best = np.zeros(tree.box.shape[0], dtype=np.intc)
    with nogil:
        for i in range(tree.n):
            x = distance(&centre[0], &tree.points[i, 0], tree.d)
            if x < nearest or (x == nearest and tree.rows[i] < tree.rows[chosen]):
                chosen, nearest = i, x
        for i in range(tree.n):
            order[i] = tree.rows[chosen]
            tree.gap[chosen] = -1
            tree.choose(1, 0, tree.n, chosen)
            chosen = tree.best[1]
    return np.asarray(order)


def keep_nearest(const int[:, ::1] candidates, const double[:, ::1] distances,
                 const int[::1] queries, const int[::1] limits, int[:, ::1] out):
    """Write each query's nearest candidates below its limit to out[query], ties to the lowest.

    Candidates come sorted by squared distance. Returns which queries are settled, in that no
    site beyond the candidates could displace one that was kept.
    """
    cdef Py_ssize_t i, count = candidates.shape[0]
    cdef int j, p, kept, k = out.shape[1], width = candidates.shape[1]
    require(distances.shape[0] == queries.shape[0] == limits.shape[0] == count
            and distances.shape[1] == width and k > 0)
    cdef unsigned char[::1] settled = np.zeros(count, dtype=np.uint8)
    cdef double[::1] keys = np.empty(k + 1)
    cdef int[::1] best = np.empty(k + 1, dtype=np.intc)
    cdef double key
    with nogil:
        for i in range(count):
            kept = 0
            for j in range(width):
                key = rounded(distances[i, j])
                if kept == k and key > keys[k - 1]:
                    settled[i] = True
                    break
                if candidates[i, j] >= limits[i]:
                    continue
                p = kept
                while p > 0 and keys[p - 1] == key and best[p - 1] > candidates[i, j]:
                    best[p] = best[p - 1]
                    p -= 1
                keys[kept], best[p] = key, candidates[i, j]
                kept = min(kept + 1, k)
            for j in range(k):
                out[queries[i], j] = best[j] if j < kept else -1
    return np.asarray(settled).view(bool)
