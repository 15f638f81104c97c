"""A tree of boxes over the observations, and the blocks of space that new sites fall in.

The tree is in preorder: node i has children i + 1 and i + 2 size[i + 1], and a leaf is one row.
"""

import numpy as np

from libc.math cimport INFINITY

include "../support/checks.pxi"

# Off centre, so that rounding does not decide on which side a grid's middle row falls.
cdef double MIDDLE = 0.5003141592653
cdef double TIE = 1 + 1e-6


cdef inline Py_ssize_t split(double* points, int* rows, int width, int axis, double cut,
                             Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """Move the points up to `cut` to the front, and return where the others start."""
    cdef Py_ssize_t i
    cdef int j
    cdef bint below
    for i in range(first, stop):
        # Swapping every point spares a branch that cannot be predicted.
        below = points[i * width + axis] <= cut
        for j in range(width):
            points[i * width + j], points[first * width + j] = (
                points[first * width + j], points[i * width + j])
        rows[i], rows[first] = rows[first], rows[i]
        first += below
    return first


cdef inline int longest_side(const double* box, int d) noexcept nogil:
    cdef int j, axis = 0
    for j in range(1, d):
        if box[d + j] - box[j] > TIE * (box[d + axis] - box[axis]):
            axis = j
    return axis


cdef inline void span(const double* x, int width, Py_ssize_t count, double* low,
                      double* high) noexcept nogil:
    cdef double least = INFINITY, most = -INFINITY
    cdef Py_ssize_t i
    for i in range(count):
        least, most = min(least, x[i * width]), max(most, x[i * width])
    low[0], high[0] = least, most


def box_tree(coords, key):
    """Halve each bounding box across its longest side, which keeps clusters whole.

    `key` counts as a side in that choice, but is not in the boxes. Returns each node's box (lows,
    then highs), its number of rows, and a leaf's row.
    """
    cdef double[:, ::1] points = np.ascontiguousarray(np.column_stack([coords, key]), dtype=float)
    cdef Py_ssize_t node, start, stop, middle, n = points.shape[0]
    cdef int j, axis, d = points.shape[1] - 1
    if n == 0 or d == 0 or not np.isfinite(points).all():
        raise ValueError("the sites are missing or not finite")
    cdef double[:, ::1] box = np.empty((2 * n - 1, 2 * d))
    cdef int[::1] size = np.empty(2 * n - 1, dtype=np.intc), first = np.zeros_like(size)
    cdef int[::1] rows = np.arange(n, dtype=np.intc)
    cdef double low, high, cut
    size[0] = n
    with nogil:
        for node in range(2 * n - 1):
            start, stop = first[node], first[node] + size[node]
            for j in range(d):
                span(&points[start, j], d + 1, size[node], &box[node, j], &box[node, d + j])
            if size[node] == 1:
                first[node] = rows[start]
                continue
            axis = longest_side(&box[node, 0], d)
            span(&points[start, d], d + 1, size[node], &low, &high)
            if high - low > box[node, d + axis] - box[node, axis]:
                axis = d
            else:
                low, high = box[node, axis], box[node, d + axis]
            middle = (start + stop) // 2
            if low < high:
                cut = low + MIDDLE * (high - low)
                middle = split(&points[0, 0], &rows[0], d + 1, axis, cut if cut < high else low,
                               start, stop)
            first[node + 1], size[node + 1] = start, middle - start
            first[node + 2 * (middle - start)] = middle
            size[node + 2 * (middle - start)] = stop - middle
    return np.asarray(box), np.asarray(size), np.asarray(first)


cdef bint crowded(const double[:, ::1] box, const int[::1] size, const int[::1] distinct,
                  const double* block, double margin, double most) noexcept nogil:
    """Whether more than `most` distinct observations lie in the block or its margin."""
    cdef Py_ssize_t node = 0
    cdef int j, count = 0, d = box.shape[1] // 2
    cdef bint apart, inside
    cdef double low, high
    while node < size.shape[0] and count <= most:
        apart, inside = False, True
        for j in range(d):
            low = block[j] - margin * (block[d + j] - block[j])
            high = block[d + j] + margin * (block[d + j] - block[j])
            apart |= box[node, j] > high or box[node, d + j] < low
            inside &= box[node, j] >= low and box[node, d + j] <= high
        if apart or inside or distinct[node] == 1:
            count += distinct[node] * (not apart)
            node += 2 * size[node] - 1
        else:
            node += 1
    return count > most


def blocks(tree, coords, const double[:, ::1] roots, const int[::1] root_stops,
           const double[::1] margins, const double[::1] limits, int halvings):
    """Halve boxes until, for all i, each holds at most limits[i] observations with margins[i].

    The rows of `coords` are sorted by their box in `roots`, and those of root i end at
    root_stops[i]. Returns the rows sorted by block, where each block's start, and its box. A box
    is halved at most `halvings` times along each axis, and is dropped if it holds no row.
    """
    cdef const double[:, ::1] box = tree.box
    cdef const int[::1] size = tree.size, distinct = tree.distinct
    cdef double[:, ::1] points = np.array(coords, dtype=float, order="C")
    cdef Py_ssize_t root, start = 0, middle, count = 0, m = points.shape[0]
    cdef int j, axis, top, d = points.shape[1], deepest = halvings * d
    require(box.shape[1] == roots.shape[1] == 2 * d and root_stops.shape[0] == roots.shape[0] > 0
            and root_stops[roots.shape[0] - 1] == m and margins.shape[0] == limits.shape[0])
    cdef int[::1] rows = np.arange(m, dtype=np.intc), first = np.zeros(m + 1, dtype=np.intc)
    cdef double[:, ::1] out = np.empty((m, 2 * d)), stack = np.empty((deepest + 1, 2 * d))
    cdef int[::1] stop = np.empty(deepest + 1, dtype=np.intc), depth = np.empty_like(stop)
    cdef double cut
    cdef bint halve
    with nogil:
        for root in range(roots.shape[0]):
            top, stop[0], depth[0] = 0, root_stops[root], 0
            for j in range(2 * d):
                stack[0, j] = roots[root, j]
            while top >= 0:
                if start == stop[top]:
                    top -= 1
                    continue
                halve = False
                for j in range(margins.shape[0] * (depth[top] < deepest)):
                    halve = halve or crowded(box, size, distinct, &stack[top, 0], margins[j],
                                             limits[j])
                if halve:
                    axis = depth[top] % d
                    cut = 0.5 * (stack[top, axis] + stack[top, d + axis])
                    middle = split(&points[0, 0], &rows[0], d, axis, cut, start, stop[top])
                    for j in range(2 * d):
                        stack[top + 1, j] = stack[top, j]
                    stack[top, axis], stack[top + 1, d + axis] = cut, cut
                    depth[top] += 1
                    top += 1
                    stop[top], depth[top] = middle, depth[top - 1]
                else:
                    for j in range(2 * d):
                        out[count, j] = stack[top, j]
                    count += 1
                    start = stop[top]
                    first[count] = start
    return np.asarray(rows), np.array(first[:count + 1]), np.array(out[:count])
