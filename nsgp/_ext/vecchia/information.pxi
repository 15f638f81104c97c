# Roots of the Gauss-Newton information. A term N(mu, v) has two: d log v / sqrt(2), then
# d mu / sqrt(v). Nothing is summed across terms, so threads cannot change a result.

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from nsgp._ext.support.simd cimport (
    LANES, flush_subnormals, restore_subnormals, vec, vrsqrt, vselect, vset,
)
from nsgp._ext.support.threads cimport omp_get_thread_num, team_size

cdef enum:
    TERMS_PER_TASK = 64


cdef struct Terms:
    Sweep sweep
    Py_ssize_t count
    const int64_t* places   # of the terms in the plan
    const double* scales
    bint changing           # whether to find the roots' changes on going to the `others`
    Matern others[CAPACITY]
    int64_t* rows           # (2 count, k + 1)
    GradientArrays roots[CAPACITY]  # likewise
    double* changes         # (processes, 2 count)


cdef inline bint unpack_finite(const FieldArrays* f, Py_ssize_t row, const double* bar,
                               const GradientArrays* g, Py_ssize_t to,
                               double* work) noexcept nogil:
    unpack(f, row, bar, g, to, work)
    return fabs(g.mean[to] + g.sd[to] + g.nugget[to]
                + g.anisotropy[to * f.layout.d * f.layout.d]) < INFINITY


cdef bint pack_terms(const Terms* t, Batch* b, Py_ssize_t first) noexcept nogil:
    """Give every member of a batch its own record, so that any terms can be taken together."""
    cdef const Sweep* s = &t.sweep
    cdef int i, p, lane, at, size = b.k + 1
    cdef Summand* own
    cdef Py_ssize_t term, place, start, site, row
    cdef const int* members
    cdef bint valid = True
    for lane in range(LANES):
        term = min(first + lane, t.count - 1)
        place = t.places[term]
        members, start = s.members + place * size, s.first_site[place // s.chunk] - 1
        for i in range(size):
            at = lane * size + i
            site = start + (members[i] if members[i] else members[b.k])
            row = s.sites[site]
            t.rows[2 * term * size + i] = t.rows[(2 * term + 1) * size + i] = row
            b.values[at] = s.columns[row] if members[i] else 0
            valid &= fabs(b.values[at]) < INFINITY
            for p in range(b.processes):
                own = b.summands + p
                if members[i]:
                    valid &= pack_site(s, b, p, site, at)
                else:
                    pack_blank(own.layout, own.records + at * own.layout.width)
    return valid


cdef bint store_roots(const Terms* t, Batch* b, Py_ssize_t first, int which, vec variance_bar,
                      vec mean_bar) noexcept nogil:
    """Store root `which` of each term, which has these adjoints. Returns whether it is finite."""
    cdef int i, p, lane, size = b.k + 1
    cdef Py_ssize_t to
    cdef bint finite = True
    for p in range(b.processes):
        memset(b.summands[p].adjoints, 0, size * b.summands[p].layout.width * sizeof(vec))
    memset(b.weights_bar, 0, b.k * sizeof(vec))
    b.score[0] = mean_bar
    regress_adjoint(b, variance_bar, variance_bar, -mean_bar)
    for p in range(b.processes):
        for lane in range(min(LANES, t.count - first)):
            to = (2 * (first + lane) + which) * size
            for i in range(size):
                finite &= unpack_finite(t.sweep.covariance.fields + p, t.rows[to + i],
                                        adjoint_of(b, p, lane * size + i), t.roots + p, to + i,
                                        <double*>b.work)
    return finite


cdef bint batch_roots(const Terms* t, Batch* b, Py_ssize_t first) noexcept nogil:
    """Store the roots of a packed batch. Returns whether they all exist."""
    cdef vec scale, variance, mean_bar, ratio, shift
    cdef vec other_variances[CAPACITY]
    cdef vec other_offsets[CAPACITY]
    cdef int i, p, lane, changing = b.processes * t.changing
    cdef double* change
    cdef bint finite = True
    for p in range(changing):
        b.summands[p].matern = t.others[p]
        regress(b)
        other_variances[p], other_offsets[p] = response_variance(b), b.offset[0]
        b.summands[p].matern = t.sweep.covariance.materns[p]
    regress(b)
    variance = response_variance(b)
    variance = vselect(vset(INFINITY), variance, variance, vset(NAN))
    for lane in range(LANES):
        (<double*>&scale)[lane] = t.scales[min(first + lane, t.count - 1)]
    mean_bar = scale * vrsqrt(variance)
    for p in range(changing):
        ratio, shift = other_variances[p] / variance, (other_offsets[p] - b.offset[0]) * mean_bar
        for lane in range(min(LANES, t.count - first)):
            change = t.changes + 2 * (p * t.count + first + lane)
            change[0] = sqrt(0.5) * t.scales[first + lane] * log((<double*>&ratio)[lane])
            change[1] = (<double*>&shift)[lane]
            finite &= fabs(change[0] + change[1]) < INFINITY

    finite &= store_roots(t, b, first, 0, sqrt(0.5) * scale / variance, vset(0.0))
    for i in range(b.k):
        b.weights[i] = -b.weights[i]  # the first pass negated them
    return finite & store_roots(t, b, first, 1, vset(0.0), mean_bar)


cdef int task_roots(const Terms* t, Py_ssize_t first, double* memory) noexcept nogil:
    """Returns 0, or 1 for a singular term, or 2 for invalid fields."""
    cdef Batch b = t.sweep.batch
    cdef Py_ssize_t stop = min(first + TERMS_PER_TASK, t.count)
    cdef int failure = 0
    cdef unsigned mode
    lay_out(&b, memory, LANES * (b.k + 1))
    while first < stop and not failure:
        if not pack_terms(t, &b, first):
            return 2
        mode = flush_subnormals()
        failure = not batch_roots(t, &b, first)
        restore_subnormals(mode)
        first += LANES
    return failure


def vecchia_roots(plan, fields, matern, others, residual, const int64_t[::1] places,
                  const double[::1] scales):
    """Return the scaled roots of the plan's terms at `places`, with every neighbour observed.

    They are rows (2 count, k + 1), flat derivatives in the fields at those rows, and the roots'
    finite changes, (processes, 2 count), as each process in turn goes to its Matern among any
    `others`. Returns None if a term is singular.
    """
    cdef Terms t
    read_sweep(&t.sweep, DENSITY, plan, fields, matern, residual, True)
    t.count = places.shape[0]
    require(t.count > 0 and scales.shape[0] == t.count and t.sweep.batch.columns == 1
            and 0 <= np.min(places) and np.max(places) < t.sweep.count)
    cdef int p, size = t.sweep.batch.k + 1, processes = t.sweep.batch.processes, failures = 0
    cdef int[::1] members = np.arange(LANES * size, dtype=np.intc)
    cdef int64_t[:, ::1] rows = np.empty((2 * t.count, size), dtype=np.int64)
    cdef double[:, ::1] changes = np.empty((processes, 2 * t.count))
    roots = [new_gradient(2 * t.count * size, t.sweep.batch.summands[p].layout, t.roots + p)
             for p in range(processes)]
    t.sweep.batch.members = &members[0]
    t.places, t.scales, t.rows, t.changes = &places[0], &scales[0], &rows[0, 0], &changes[0, 0]
    t.changing = len(others) > 0
    for p in range(processes * t.changing):
        t.others[p] = read_matern(others[p])

    cdef Py_ssize_t task, tasks = (t.count + TERMS_PER_TASK - 1) // TERMS_PER_TASK
    cdef int threads = team_size(tasks)
    cdef double[:, ::1] memory = aligned_rows(threads, lay_out(&t.sweep.batch, NULL, LANES * size))
    for task in prange(tasks, nogil=True, num_threads=threads, schedule="dynamic"):
        failures |= task_roots(&t, task * TERMS_PER_TASK, &memory[omp_get_thread_num(), 0])
    if failures & 2:
        raise InvalidFields
    if failures:
        return None
    return np.asarray(rows), roots, np.asarray(changes)[:len(others)]


def covariance_slopes(const double[:, ::1] coords, fields, matern, int p):
    """Return D, where D[j, t, s] is the derivative of C[t, s] in entry j of site s's S / 2.

    That is for process p. The amplitudes are held fixed, and so is site t, even where t is s. The
    weights of any further axes follow, and site s has half of their derivatives.
    """
    cdef Sum covariance
    read_sum_at(&covariance, coords, fields, matern)
    require(0 <= p < covariance.count)
    cdef Matern m = covariance.materns[p]
    cdef FieldArrays f = covariance.fields[p]
    cdef double[:, ::1] lanes = pack_lanes(&f)
    cdef int j, width = f.layout.width, entries = shape_entries(f.layout) + f.layout.learnt
    cdef Py_ssize_t s, t, blocks = (f.n + LANES - 1) // LANES
    cdef double[:, :, ::1] out = np.empty((entries, f.n, f.n))
    cdef double[:, ::1] memory = aligned_rows(
        1, LANES * (2 * width + (4 + width) * blocks + pair_work(f.layout)))
    cdef vec* sites = <vec*>&lanes[0, 0]
    cdef vec* own = <vec*>&memory[0, 0]
    cdef vec* bar = own + 2 * width
    cdef vec* q = bar + width * blocks
    cdef vec* c = q + blocks
    cdef vec* inverse = c + blocks
    cdef vec* ones = inverse + blocks
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for s in range(blocks):
            ones[s] = vset(1.0)
        for t in range(f.n):
            broadcast(lane_of(&lanes[0, 0], t, width), LANES, width, own)
            memset(bar, 0, width * blocks * sizeof(vec))
            pairs(f.layout, own, sites, blocks, q, c, inverse, ones + blocks)
            scale_by_matern_and_slope(&m, blocks, q, c)
            pairs_adjoint(f.layout, own, sites, blocks, ones, c, q, inverse, own + width, bar,
                          ones + blocks)
            for j in range(entries):
                for s in range(blocks):
                    q[s] = bar[s * width + COORDS + f.layout.d + j] * (
                        1.0 if j < shape_entries(f.layout) else 0.5)
                memcpy(&out[j, t, 0], q, f.n * sizeof(double))
        restore_subnormals(mode)
    return np.asarray(out)


def dense_roots(const double[:, ::1] coords, fields, matern, int process, const int[::1] rows,
                const double[:, ::1] own, const double[:, ::1] inverse,
                const double[:, :, ::1] products, const double[::1] white, double[:, ::1] sums,
                Py_ssize_t first, Py_ssize_t stop):
    """Return one process's roots of terms first:stop with full conditioning; None on overflow.

    With L L' the covariance of the data, `inverse` is A = L^-1 and `white` is e = A r. `own` is A
    times the process's covariance, and `products` is A times its `covariance_slopes`. If column s
    of D is the derivative of column s of the covariance in one entry of site s's record, and
    P[i] = sum(e[j] A[j] for j < i), term i has in that entry

        d log v = 2 A[i, s] (A D)[i, s]
        d mu / sqrt(v) = A[i, s] (P D)[i, s] + P[i, s] (A D)[i, s].

    `sums`, (2 + entries, n), carries P D from one call to the next. Site s is written at
    rows[s] of the flat (2 (stop - first), n) results.
    """
    cdef Sum covariance
    read_sum_at(&covariance, coords, fields, matern)
    require(0 <= process < covariance.count)
    cdef FieldArrays f = covariance.fields[process]
    cdef int j, d = f.layout.d, width = f.layout.width, learnt = f.layout.learnt
    cdef int entries = shape_entries(f.layout) + learnt
    cdef Py_ssize_t i, s, to, n = f.n
    require(0 <= first < stop <= n and rows.shape[0] == white.shape[0] == sums.shape[1] == n
            and own.shape[0] == own.shape[1] == n and sums.shape[0] == 2 + entries
            and inverse.shape[0] == inverse.shape[1] == products.shape[1] == products.shape[2] == n
            and products.shape[0] == entries and 0 <= np.min(rows) and np.max(rows) < n)
    cdef GradientArrays g
    roots = new_gradient(2 * (stop - first) * n, f.layout, &g)
    cdef double[::1] memory = np.zeros(2 * width + d * d)
    cdef double* variance_bar = &memory[0]
    cdef double* mean_bar = variance_bar + width
    cdef double a, p, x, e, root_two = sqrt(2.0)
    cdef bint finite = True
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for i in range(first, stop):
            to, e = 2 * (i - first) * n, white[i]
            memset(g.mean + to, 0, 2 * n * sizeof(double))
            memset(g.sd + to, 0, 2 * n * sizeof(double))
            memset(g.nugget + to, 0, 2 * n * sizeof(double))
            memset(g.anisotropy + to * d * d, 0, 2 * n * d * d * sizeof(double))
            memset(g.weights + to * learnt, 0, 2 * n * learnt * sizeof(double))
            for s in range(i + 1):
                a, p = inverse[i, s], sums[1, s]
                # For log(amplitude), D is the process's covariance. For the noise, D = I / 2.
                x = own[i, s]
                variance_bar[AMPLITUDE] = root_two * a * x
                variance_bar[NOISE] = 0.5 * root_two * a * a
                mean_bar[AMPLITUDE] = a * sums[0, s] + p * x
                mean_bar[NOISE], mean_bar[RESIDUAL] = a * p, -a
                sums[0, s] += e * x
                sums[1, s] += e * a
                for j in range(entries):
                    x = products[j, i, s]
                    variance_bar[COORDS + d + j] = root_two * a * x
                    mean_bar[COORDS + d + j] = a * sums[2 + j, s] + p * x
                    sums[2 + j, s] += e * x
                finite &= unpack_finite(&f, s, variance_bar, &g, to + rows[s], mean_bar + width)
                finite &= unpack_finite(&f, s, mean_bar, &g, to + n + rows[s], mean_bar + width)
            for s in range(i + 1, n):
                sums[0, s] += e * own[i, s]
            for j in range(entries):
                for s in range(i + 1, n):
                    sums[2 + j, s] += e * products[j, i, s]
        restore_subnormals(mode)
    return roots if finite else None
