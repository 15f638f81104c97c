# Dense covariance matrices and their adjoint: one row against LANES columns at a time.

import numpy as np

from cython.parallel cimport prange
from libc.string cimport memcpy, memset

from nsgp._ext.support.simd cimport LANES, flush_subnormals, lane_sum, restore_subnormals, vec, vset
from nsgp._ext.support.threads cimport omp_get_thread_num, team_size

cdef enum:
    # Rows are dealt to a fixed number of accumulators, so sums do not depend on the threads.
    ROW_GROUPS = 8


cdef double[:, ::1] pack_lanes(const FieldArrays* f):
    """The records of all sites, transposed so that each vector spans LANES sites."""
    cdef int j, width = f.layout.width
    cdef Py_ssize_t i, padded = (f.n + LANES - 1) // LANES * LANES
    cdef double[:, ::1] out = aligned_rows(1, padded * width)
    cdef double[::1] record = np.zeros(width + f.layout.d * f.layout.d)
    for i in range(padded):
        if i >= f.n:
            pack_blank(f.layout, &record[0])
        elif not pack(f, i, place_of(f, i), &record[0], &record[width]):
            raise InvalidFields
        for j in range(width):
            lane_of(&out[0, 0], i, width)[j * LANES] = record[j]
    return out


cdef inline double* lane_of(double* lanes, Py_ssize_t site, int width) noexcept nogil:
    return lanes + site // LANES * width * LANES + site % LANES


cdef inline void broadcast(const double* record, int step, int width, vec* out) noexcept nogil:
    """Copy a record, whose entries are `step` apart, to every lane."""
    cdef int j
    for j in range(width):
        out[j] = vset(record[j * step])


cdef void covariance_row(Layout layout, const Matern* m, double* rows, double* columns,
                         Py_ssize_t i, Py_ssize_t first, Py_ssize_t stop, double* out,
                         bint add, vec* work) noexcept nogil:
    cdef Py_ssize_t j, count = stop - first, blocks = (count + LANES - 1) // LANES
    cdef vec* q = work + layout.width
    cdef vec* c = q + blocks
    cdef unsigned mode = flush_subnormals()
    broadcast(lane_of(rows, i, layout.width), LANES, layout.width, work)
    pairs(layout, work, <vec*>(columns + first * layout.width), blocks, q, c, NULL,
          c + blocks)
    scale_by_matern(m, blocks, q, c)
    if add:
        for j in range(count):
            out[first + j] += (<double*>c)[j]
    else:
        memcpy(out + first, c, count * sizeof(double))
    restore_subnormals(mode)


def covariance(const double[:, ::1] coords, fields, const double[:, ::1] other_coords,
               other_fields, matern, bint upper):
    """Covariance of two sets of sites.

    With `upper` the sets are one: the upper triangle is filled, and zeros pad the matrix to a
    multiple of 8.
    """
    cdef Sum one, other
    read_sum_at(&one, coords, fields, matern)
    read_sum_at(&other, other_coords, other_fields, matern)
    require(one.count == other.count and (one.n == other.n or not upper))
    cdef Py_ssize_t i, pad = (8 - one.n % 8) % 8 * upper
    matrix = aligned_zeros(one.n + pad, other.n + pad)
    cdef double[:, ::1] rows, columns, out = matrix
    cdef int p, threads = team_size(one.n * other.n // 100000)
    cdef double[:, ::1] work = aligned_rows(threads, 2 * other.n + LANES * (2 + sum_work(&one)))
    cdef Layout layout, theirs
    for p in range(one.count):
        layout, theirs = one.fields[p].layout, other.fields[p].layout
        require(layout.d == theirs.d and layout.isotropic == theirs.isotropic
                and layout.axes == theirs.axes)
        rows = pack_lanes(one.fields + p)
        columns = rows if upper else pack_lanes(other.fields + p)
        for i in prange(one.n, nogil=True, num_threads=threads, schedule="static", chunksize=16):
            covariance_row(layout, one.materns + p, &rows[0, 0], &columns[0, 0], i,
                           i // 8 * 8 * upper, other.n, &out[i, 0], p > 0,
                           <vec*>&work[omp_get_thread_num(), 0])
    return matrix


cdef void adjoint_row(Layout layout, const Matern* m, double* lanes, Py_ssize_t i,
                      Py_ssize_t count, const double* weights, double* bar,
                      vec* work) noexcept nogil:
    """Add the derivatives of site i's weighted covariances with the first `count` sites."""
    cdef Py_ssize_t blocks = (count + LANES - 1) // LANES
    cdef int j, width = layout.width
    cdef vec* own = work + width
    cdef vec* q = own + width
    cdef vec* c = q + blocks
    cdef vec* inverse = c + blocks
    cdef vec* weight = inverse + blocks
    cdef double* site = lane_of(bar, i, width)
    cdef unsigned mode = flush_subnormals()
    broadcast(lane_of(lanes, i, width), LANES, width, work)
    memset(own, 0, width * sizeof(vec))
    if count:
        weight[blocks - 1] = vset(0.0)
        memcpy(weight, weights, count * sizeof(double))
    pairs(layout, work, <vec*>lanes, blocks, q, c, inverse, weight + blocks)
    scale_by_matern_and_slope(m, blocks, q, c)
    pairs_adjoint(layout, work, <vec*>lanes, blocks, weight, c, q, inverse, own, <vec*>bar,
                  weight + blocks)
    for j in range(width):
        site[j * LANES] += lane_sum(own[j])
    if count == i:
        site[VARIANCE * LANES] += 0.5 * weights[i]
        site[NOISE * LANES] += 0.5 * weights[i]
    restore_subnormals(mode)


def covariance_adjoint(const double[:, ::1] coords, fields, matern, const double[:, ::1] weights):
    """Derivatives of tr(W (C + nugget^2)) / 2 in the fields, from W's lower triangle."""
    cdef Sum s
    cdef int p
    read_sum_at(&s, coords, fields, matern)
    require(weights.shape[0] >= s.n and weights.shape[1] >= s.n)
    return [process_adjoint(s.fields + p, s.materns + p, weights, None) for p in range(s.count)]


def cross_adjoint(fields, const int[::1] rows, const double[:, ::1] weights):
    """Derivatives of sum(W C[rows]) in the fields of a sum, for W of shape (rows, n)."""
    cdef Sum s
    cdef int p
    read_sum(&s, fields, 0, None)
    require(weights.shape[0] == rows.shape[0] and weights.shape[1] == s.n
            and 0 <= np.min(rows) and np.max(rows) < s.n)
    return [process_adjoint(s.fields + p, s.materns + p, weights, rows) for p in range(s.count)]


cdef tuple process_adjoint(const FieldArrays* f, const Matern* m, const double[:, ::1] weights,
                           const int[::1] rows):
    """For a lower triangle of weights, or else for whole `rows`."""
    cdef bint whole = rows is not None
    cdef Py_ssize_t count = rows.shape[0] if whole else f.n
    cdef double[:, ::1] lanes = pack_lanes(f)
    cdef int j, width = f.layout.width, groups = ROW_GROUPS if f.n > 300 else 1
    cdef int threads = team_size(groups)
    cdef double[:, ::1] bar = aligned_rows(groups, lanes.shape[1])
    cdef double[:, ::1] work = aligned_rows(
        threads, 4 * f.n + LANES * (4 + 2 * width + pair_work(f.layout)))
    cdef Py_ssize_t group, i, turn
    for group in prange(groups, nogil=True, num_threads=threads, schedule="dynamic"):
        for turn in range((count - group + groups - 1) // groups):
            i = group + turn * groups
            adjoint_row(f.layout, m, &lanes[0, 0], rows[i] if whole else i, f.n if whole else i,
                        &weights[i, 0], &bar[group, 0], <vec*>&work[omp_get_thread_num(), 0])

    cdef GradientArrays g
    cdef double* record = &work[0, 0]
    gradient = new_gradient(f.n, f.layout, &g)
    for i in range(f.n):
        for j in range(width):
            record[j] = 0
            for group in range(groups):
                record[j] += lane_of(&bar[group, 0], i, width)[j * LANES]
        unpack(f, i, record, &g, i, record + width)
    return gradient
