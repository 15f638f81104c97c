# The Matern correlations P of sites with knots, and products with P that never store it.

import numpy as np

from cython.parallel cimport prange

from nsgp._ext.support.simd cimport LANES, flush_subnormals, lane_sum, restore_subnormals, vec, vset
from nsgp._ext.support.threads cimport omp_get_thread_num, team_size

cdef enum:
    KNOT_CHUNK = 2048       # sites to a partial sum of the adjoint
    PRODUCT_CHUNK = 256


cdef struct KnotProblem:
    Matern matern
    Py_ssize_t n, count
    int d
    const double* coords
    const double* knots
    const double* weights
    double precision        # 1 / range^2


cdef KnotProblem read_knots(const double[:, ::1] coords, const double[:, ::1] knots,
                            const double[::1] weights, double scale, matern) except *:
    require(coords.shape[0] > 0 and knots.shape[0] > 0 and knots.shape[1] > 0
            and coords.shape[1] == knots.shape[1] and weights.shape[0] == knots.shape[0])
    return KnotProblem(read_matern(matern), coords.shape[0], knots.shape[0], knots.shape[1],
                       &coords[0, 0], &knots[0, 0], &weights[0], 1 / (scale * scale))


cdef inline void knot_distances(const KnotProblem* p, Py_ssize_t first, vec* q,
                                vec* c) noexcept nogil:
    """Scaled squared distances from LANES sites to every knot; c is set to one."""
    cdef vec x = vset(0.0)
    cdef vec h
    cdef Py_ssize_t k
    cdef int j, lane
    for k in range(p.count):
        q[k] = vset(0.0)
        c[k] = vset(1.0)
    for j in range(p.d):
        for lane in range(LANES):
            (<double*>&x)[lane] = p.coords[min(first + lane, p.n - 1) * p.d + j]
        for k in range(p.count):
            h = x - p.knots[k * p.d + j]
            q[k] = q[k] + h * h * p.precision


cdef void knot_chunk(const KnotProblem* p, Py_ssize_t first, double* out,
                     vec* q) noexcept nogil:
    cdef vec* c = q + p.count
    cdef vec total
    cdef Py_ssize_t k, stop = min(first + PRODUCT_CHUNK, p.n)
    cdef int lane
    cdef unsigned mode = flush_subnormals()
    while first < stop:
        knot_distances(p, first, q, c)
        scale_by_matern(&p.matern, p.count, q, c)
        total = vset(0.0)
        for k in range(p.count):
            total = total + c[k] * p.weights[k]
        for lane in range(min(LANES, stop - first)):
            out[first + lane] = (<double*>&total)[lane]
        first += LANES
    restore_subnormals(mode)


def knot_product(coords, knots, weights, double scale, matern):
    """Return P @ weights, with P_ik = M(|s_i - b_k| / scale) for site s_i and knot b_k."""
    cdef KnotProblem p = read_knots(coords, knots, weights, scale, matern)
    cdef Py_ssize_t chunk, chunks = (p.n + PRODUCT_CHUNK - 1) // PRODUCT_CHUNK
    cdef int threads = team_size(chunks // 2)
    cdef double[:, ::1] work = aligned_rows(threads, 2 * p.count * LANES)
    cdef double[::1] out = np.empty(p.n)
    for chunk in prange(chunks, nogil=True, num_threads=threads, schedule="dynamic"):
        knot_chunk(&p, chunk * PRODUCT_CHUNK, &out[0], <vec*>&work[omp_get_thread_num(), 0])
    return np.asarray(out)


cdef void knot_chunk_adjoint(const KnotProblem* p, Py_ssize_t first, const double* cotangent,
                             double* out, vec* q) noexcept nogil:
    cdef vec* c = q + p.count
    cdef vec* slope = c + p.count
    cdef vec* total = slope + p.count
    cdef vec g = vset(0.0), scale_bar = vset(0.0)
    cdef vec change
    cdef Py_ssize_t k, stop = min(first + KNOT_CHUNK, p.n)
    cdef int lane
    cdef unsigned mode = flush_subnormals()
    for k in range(p.count):
        total[k] = vset(0.0)
    while first < stop:
        for lane in range(LANES):
            (<double*>&g)[lane] = cotangent[first + lane] if first + lane < stop else 0
        knot_distances(p, first, q, c)
        for k in range(p.count):
            slope[k] = q[k]
        scale_by_matern_and_slope(&p.matern, p.count, slope, c)
        change = vset(0.0)
        for k in range(p.count):
            total[k] = total[k] + c[k] * g
            change = change + slope[k] * q[k] * p.weights[k]
        scale_bar = scale_bar + change * g
        first += LANES
    for k in range(p.count):
        out[k] = lane_sum(total[k])
    out[p.count] = -2 * lane_sum(scale_bar)
    restore_subnormals(mode)


def knot_product_adjoint(coords, knots, weights, double scale, matern,
                         const double[::1] cotangent):
    """Return the derivatives of cotangent' P weights in the weights and in log(scale)."""
    cdef KnotProblem p = read_knots(coords, knots, weights, scale, matern)
    require(cotangent.shape[0] == p.n)
    cdef Py_ssize_t chunk, chunks = (p.n + KNOT_CHUNK - 1) // KNOT_CHUNK
    cdef int threads = team_size(chunks)
    cdef double[:, ::1] work = aligned_rows(threads, 4 * p.count * LANES)
    cdef double[:, ::1] out = np.empty((chunks, p.count + 1))
    for chunk in prange(chunks, nogil=True, num_threads=threads, schedule="dynamic"):
        knot_chunk_adjoint(&p, chunk * KNOT_CHUNK, &cotangent[0], &out[chunk, 0],
                           <vec*>&work[omp_get_thread_num(), 0])
    total = np.asarray(out).sum(axis=0)
    return total[:p.count], total[p.count]


def knot_matrix(coords, knots, double scale, matern):
    """Return P', (knots, sites)."""
    cdef KnotProblem p = read_knots(coords, knots, np.zeros(len(knots)), scale, matern)
    cdef double[:, ::1] out = np.empty((p.count, (p.n + LANES - 1) // LANES * LANES))
    cdef double[:, ::1] work = aligned_rows(1, 2 * p.count * LANES)
    cdef vec* q = <vec*>&work[0, 0]
    cdef vec* c = q + p.count
    cdef Py_ssize_t k, first
    cdef unsigned mode = flush_subnormals()
    for first in range(0, p.n, LANES):
        knot_distances(&p, first, q, c)
        scale_by_matern(&p.matern, p.count, q, c)
        for k in range(p.count):
            (<vec*>&out[k, first])[0] = c[k]
    restore_subnormals(mode)
    return np.asarray(out)[:, :p.n]
