"""A tree of boxes over the observations, and counts of those in blocks of space.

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


cdef bint holds_more(const double[:, ::1] box, const int[::1] size, const int[::1] distinct,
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


def crowded(tree, const double[:, ::1] blocks, double margin, double most):
    """Return which blocks have more than `most` distinct observations within `margin` sides."""
    cdef const double[:, ::1] box = tree.box
    cdef const int[::1] size = tree.size, distinct = tree.distinct
    cdef unsigned char[::1] out = np.empty(blocks.shape[0], dtype=np.uint8)
    cdef Py_ssize_t i
    require(box.shape[1] == blocks.shape[1])
    with nogil:
        for i in range(blocks.shape[0]):
            out[i] = holds_more(box, size, distinct, &blocks[i, 0], margin, most)
    return np.asarray(out).view(bool)
