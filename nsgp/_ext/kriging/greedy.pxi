# Each target's neighbours, chosen one by one from its candidates for the variance that they remove.
#
# They are the pivots of a Cholesky factor of the candidates' covariance, with one candidate in
# each lane. No metric is needed, so this serves any sum of processes.

import numpy as np

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.string cimport memset

from nsgp._ext.support.simd cimport (
    LANES, flush_subnormals, load_records, restore_subnormals, vec, vselect, vset,
)
from nsgp._ext.support.threads cimport omp_get_thread_num, team_size


cdef struct Choice:
    const Sum* covariance
    const double* records[CAPACITY]     # of the blank, and then of every row
    const double* basis                 # V, likewise; the covariance is less V V'
    int k, rank, most_candidates
    # One thread's work space.
    int groups                          # of LANES candidates
    int* candidates                     # their records
    vec* sites[CAPACITY]
    vec* factor                         # (rank + k, groups), with the candidates' V' first
    vec* cross                          # with the target, given those chosen
    vec* variance                       # with the nugget, likewise
    vec* floor                          # below it, those chosen determine a candidate
    vec* q
    vec* c
    vec* work


cdef Py_ssize_t lay_out_choice(Choice* s, double* memory) noexcept nogil:
    """Point the choice into `memory` (or NULL), and return the doubles that it uses."""
    cdef vec* base = <vec*>memory
    cdef Py_ssize_t used = 0, groups = s.most_candidates // LANES + 1
    cdef int p
    s.candidates = <int*>take(base, &used, groups)
    for p in range(s.covariance.count):
        s.sites[p] = take(base, &used, groups * s.covariance.fields[p].layout.width)
    s.cross = take(base, &used, groups)
    s.variance = take(base, &used, groups)
    s.floor = take(base, &used, groups)
    s.q = take(base, &used, groups)
    s.c = take(base, &used, groups)
    s.work = take(base, &used, sum_work(s.covariance))
    s.factor = take(base, &used, groups * (s.rank + s.k))
    return used * LANES


cdef void gather_candidates(Choice* s, const int* rows, unsigned char* listed) noexcept nogil:
    """Load each distinct one of the rows. `listed` is zero at every row, before and after."""
    cdef int i, j, p, v, width, count = 0
    for i in range(s.most_candidates):
        if rows[i] >= 0 and not listed[rows[i]]:
            listed[rows[i]], s.candidates[count] = 1, rows[i] + 1
            count += 1
    s.groups = (count + LANES - 1) // LANES
    for i in range(count):
        listed[s.candidates[i] - 1] = 0
    for i in range(count, s.groups * LANES):
        s.candidates[i] = 0
    memset(s.variance, 0, s.groups * sizeof(vec))
    for p in range(s.covariance.count):
        width = s.covariance.fields[p].layout.width
        for v in range(s.groups):
            for j in range(0, width, 8):
                load_records(s.records[p] + j, s.candidates + v * LANES, 1, width,
                             s.sites[p] + v * width + j)
            s.variance[v] = s.variance[v] + s.sites[p][v * width + VARIANCE]
            if not p:
                s.variance[v] = s.variance[v] + s.sites[p][v * width + NOISE]
    for v in range(s.groups):
        s.floor[v] = JITTER * s.variance[v]


cdef void gather_basis(Choice* s, Py_ssize_t target) noexcept nogil:
    """Begin the factor with V', as if its columns had been chosen already."""
    cdef int c, j, v
    cdef vec x[8]
    for v in range(s.groups):
        for j in range(0, s.rank, 8):
            load_records(s.basis + j, s.candidates + v * LANES, 1, s.rank, x)
            for c in range(8):
                s.factor[(j + c) * s.groups + v] = x[c]
                s.variance[v] = s.variance[v] - x[c] * x[c]
                s.cross[v] = s.cross[v] - s.basis[target * s.rank + j + c] * x[c]


cdef void with_candidates(Choice* s, Py_ssize_t record, vec* out) noexcept nogil:
    """The sum's covariance of one record with each candidate."""
    cdef Layout layout
    cdef int p
    memset(out, 0, s.groups * sizeof(vec))
    for p in range(s.covariance.count):
        layout = s.covariance.fields[p].layout
        broadcast(s.records[p] + record * layout.width, 1, layout.width, s.work)
        pairs(layout, s.work, s.sites[p], s.groups, s.q, s.c, NULL, s.work + layout.width)
        scale_by_matern(s.covariance.materns + p, s.groups, s.q, s.c)
        add_into(out, out, s.c, s.groups)


cdef void take_candidate(Choice* s, int pivot, int k) noexcept nogil:
    """Make it row k of the factor, and update `cross` and `variance`."""
    cdef int v = 0, groups = s.groups
    cdef vec* row = s.factor + k * groups
    cdef const double* weights = <double*>s.factor + pivot
    cdef double scale = 1 / sqrt((<double*>s.variance)[pivot])
    cdef double at_target = (<double*>s.cross)[pivot] * scale
    with_candidates(s, s.candidates[pivot], row)
    while v + 4 <= groups:
        subtract_rows(s.factor + v, k, groups, weights, groups * LANES, row + v, 4)
        v += 4
    while v < groups:
        subtract_rows(s.factor + v, k, groups, weights, groups * LANES, row + v, 1)
        v += 1
    for v in range(groups):
        row[v] = row[v] * scale
        s.variance[v] = s.variance[v] - row[v] * row[v]
        s.cross[v] = s.cross[v] - at_target * row[v]
    (<double*>s.variance)[pivot] = 0


cdef void choose_for(const Choice* shared, int target, const int* rows, int* chosen, double* gains,
                     unsigned char* listed, double* memory) noexcept nogil:
    cdef Choice s = shared[0]
    cdef int k, v, pivot
    cdef unsigned mode = flush_subnormals()
    lay_out_choice(&s, memory)
    gather_candidates(&s, rows, listed)
    with_candidates(&s, target + 1, s.cross)
    gather_basis(&s, target + 1)
    for k in range(s.k):
        for v in range(s.groups):
            s.c[v] = vselect(s.variance[v], s.floor[v], s.cross[v] * s.cross[v] / s.variance[v],
                             vset(0.0))
        pivot = first_largest(s.c, s.groups)
        if pivot < 0:
            break
        chosen[k], gains[k] = s.candidates[pivot] - 1, (<double*>s.c)[pivot]
        take_candidate(&s, pivot, s.rank + k)
    restore_subnormals(mode)


cdef double[:, ::1] pack_all(const FieldArrays* f):
    """The blank's record, and then each row's."""
    cdef double[:, ::1] records = aligned_zeros(f.n + 1, f.layout.width)
    cdef double[::1] work = np.empty(f.layout.d * f.layout.d)
    cdef Py_ssize_t i
    pack_blank(f.layout, &records[0, 0])
    for i in range(f.n):
        if not pack(f, i, place_of(f, i), &records[i + 1, 0], &work[0]):
            raise InvalidFields
    return records


def choose_greedily(fields, const int[::1] targets, const int[:, ::1] candidates, int k,
                    const double[:, :] basis=None):
    """Return up to k of each target's candidates, and the variance that each removes in its turn.

    `fields` are a sum's. The others hold rows, and -1 pads both the candidates and the result.
    With a `basis` V, (n, a multiple of 8), the covariance is less V V'.
    """
    cdef Sum covariance
    cdef Choice s
    cdef double[:, ::1] records
    read_sum(&covariance, fields, 0, None)
    cdef Py_ssize_t i, count = targets.shape[0]
    require(candidates.shape[0] == count and min(count, candidates.shape[1], k) > 0
            and 0 <= np.min(targets) and max(np.max(targets), np.max(candidates)) < covariance.n)
    s.covariance, s.k, s.most_candidates = &covariance, k, candidates.shape[1]
    s.rank = 0 if basis is None else basis.shape[1]
    require(basis is None or (basis.shape[0] == covariance.n and not s.rank % 8))
    cdef double[:, ::1] padded = aligned_zeros(covariance.n + 1, max(s.rank, 1))
    if s.rank:
        padded[1:] = basis
    s.basis, packed = &padded[0, 0], []
    for i in range(covariance.count):
        records = pack_all(covariance.fields + i)
        s.records[i] = &records[0, 0]
        packed.append(records)
    cdef int threads = team_size(count // 16)
    cdef double[:, ::1] memory = aligned_rows(threads, lay_out_choice(&s, NULL))
    cdef unsigned char[:, ::1] listed = np.zeros((threads, covariance.n), dtype=np.uint8)
    cdef int[:, ::1] chosen = np.full((count, k), -1, dtype=np.intc)
    cdef double[:, ::1] gains = np.zeros((count, k))
    for i in prange(count, nogil=True, num_threads=threads, schedule="dynamic", chunksize=16):
        choose_for(&s, targets[i], &candidates[i, 0], &chosen[i, 0], &gains[i, 0],
                   &listed[omp_get_thread_num(), 0], &memory[omp_get_thread_num(), 0])
    return np.asarray(chosen), np.asarray(gains)
