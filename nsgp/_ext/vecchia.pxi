# Sweeps over all neighbourhoods: the Vecchia U factor, the NNGP density, kriging, gradients.
#
# Neighbourhoods come in chunks of nearby targets. A chunk lists its targets and then copies
# ("ghosts") of the other sites that it reads, so threads never write to the same place and
# every sum has a fixed order.

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs, log
from libc.stdint cimport int64_t
from libc.string cimport memset

from nsgp._ext.simd cimport (
    LANES, flush_subnormals, lane_sum, prefetch, restore_subnormals, vec, vset,
)
from nsgp._ext.threads cimport omp_get_thread_num, team_size

cdef enum Task:
    DENSITY
    CONDITION
    PULL_BACK


cdef struct Sweep:
    Task task
    Batch batch
    FieldArrays fields
    Py_ssize_t count, chunk, chunks, most_sites
    const int* members
    const int* latent
    const int* sites
    const int64_t* first_site
    const double* coords
    const double* columns
    const int64_t* first_weight
    double* weights         # written by CONDITION; their adjoint is read by PULL_BACK
    double* scalars         # (count, 3)
    double* vectors         # (count, 3, columns)
    double* sums            # (chunks, 1 + columns^2)
    GradientArrays own, ghost


cdef Sweep read_sweep(Task task, plan, fields, matern, const double[:, ::1] columns,
                      bint gradient) except *:
    cdef const int[:, ::1] members = plan.members
    cdef const int[::1] latent = plan.latent, sites = plan.sites
    cdef const int64_t[::1] first_site = plan.first_site
    cdef const double[:, ::1] coords = plan.coords
    cdef Sweep s
    memset(&s, 0, sizeof(Sweep))
    s.task = task
    s.fields = read_fields(fields, coords.shape[1])
    require(s.fields.n == plan.rows and columns.shape[0] == plan.rows and columns.shape[1] > 0
            and (plan.count == plan.rows or not gradient))
    s.count, s.chunk, s.most_sites = plan.count, plan.chunk, plan.most_sites
    s.chunks = first_site.shape[0] - 1
    s.members, s.latent, s.sites = &members[0, 0], &latent[0], &sites[0]
    s.first_site, s.coords, s.columns = &first_site[0], &coords[0, 0], &columns[0, 0]
    s.batch.layout = s.fields.layout
    s.batch.matern = read_matern(matern)
    s.batch.k, s.batch.columns, s.batch.gradient = members.shape[1] - 1, columns.shape[1], gradient
    return s


cdef bint pack_chunk(const Sweep* s, Batch* b, Py_ssize_t chunk) noexcept nogil:
    cdef Py_ssize_t i, row, first = s.first_site[chunk], size = s.first_site[chunk + 1] - first
    cdef int j, d = b.layout.d, width = b.layout.width, columns = b.columns
    cdef bint valid = True
    pack_blank(b.layout, b.records)
    for i in range(size):
        if i + 16 < size:
            row = s.sites[first + i + 16]
            prefetch(s.fields.sd + row)
            prefetch(s.fields.nugget + row)
            prefetch(s.fields.anisotropy + row * d * d)
            prefetch(s.columns + row * columns)
        row = s.sites[first + i]
        valid &= pack(&s.fields, row, s.coords + (first + i) * d, b.records + (i + 1) * width,
                      <double*>b.work)
        for j in range(columns):
            b.values[(i + 1) * columns + j] = s.columns[row * columns + j]
            valid &= fabs(s.columns[row * columns + j]) < INFINITY
    if b.gradient:
        memset(b.adjoints, 0, (size + 1) * width * sizeof(double))
    return valid


cdef void unpack_chunk(const Sweep* s, Batch* b, Py_ssize_t chunk) noexcept nogil:
    cdef Py_ssize_t i, row, first = s.first_site[chunk], size = s.first_site[chunk + 1] - first
    cdef Py_ssize_t own = min(s.chunk, s.count - chunk * s.chunk)
    cdef double* bar
    for i in range(size):
        if i + 16 < own:
            row = s.sites[first + i + 16]
            prefetch(s.own.mean + row)
            prefetch(s.own.sd + row)
            prefetch(s.own.nugget + row)
            prefetch(s.own.anisotropy + row * b.layout.d * b.layout.d)
        row = s.sites[first + i]
        bar = b.adjoints + (i + 1) * b.layout.width
        if i < own:
            unpack(&s.fields, row, bar, &s.own, row, <double*>b.work)
        else:
            unpack(&s.fields, row, bar, &s.ghost, first + i - chunk * s.chunk - own,
                   <double*>b.work)


cdef void add_ghosts(const Sweep* s) noexcept nogil:
    cdef Py_ssize_t chunk, i, row, ghost = 0
    cdef int j, size = s.fields.layout.d * s.fields.layout.d
    for chunk in range(s.chunks):
        for i in range(s.first_site[chunk] + min(s.chunk, s.count - chunk * s.chunk),
                       s.first_site[chunk + 1]):
            row = s.sites[i]
            s.own.mean[row] += s.ghost.mean[ghost]
            s.own.sd[row] += s.ghost.sd[ghost]
            s.own.nugget[row] += s.ghost.nugget[ghost]
            for j in range(size):
                s.own.anisotropy[row * size + j] += s.ghost.anisotropy[ghost * size + j]
            ghost += 1


cdef inline void add_density(Batch* b, double* sums) noexcept nogil:
    """Each observed target given observed neighbours: the NNGP terms."""
    cdef int i, j, k = b.k, columns = b.columns
    cdef vec variance = response_variance(b)
    cdef vec precision = vset(1.0) / variance
    cdef vec variance_bar = -0.5 * precision
    for i in range(0, LANES - 1, 2):
        sums[0] += log((<double*>&variance)[i] * (<double*>&variance)[i + 1])
    if LANES == 1:
        sums[0] += log(lane_sum(variance))
    for i in range(columns):
        b.offset[i] = b.data[i * (k + 1) + k] - b.offset[i]
        b.score[i] = b.offset[i] * precision
        variance_bar = variance_bar + 0.5 * b.score[i] * b.score[i]
        for j in range(i + 1):
            sums[1 + i * columns + j] += lane_sum(b.score[i] * b.offset[j])
    if b.gradient:
        memset(b.weights_bar, 0, k * sizeof(vec))
        regress_adjoint(b, variance_bar, variance_bar, -b.score[0])


cdef inline void store_terms(const Sweep* s, Batch* b, Py_ssize_t first) noexcept nogil:
    cdef int j, lane, k = b.k, columns = b.columns
    cdef Py_ssize_t i, at
    cdef double* vectors
    for lane in range(min(LANES, s.count - first)):
        i = first + lane
        s.scalars[3 * i] = (<double*>&b.variance)[lane]
        s.scalars[3 * i + 1] = (<double*>(b.site + k * b.layout.width + NOISE))[lane]
        vectors = s.vectors + 3 * i * columns
        for j in range(columns):
            vectors[j] = (<double*>(b.offset + j))[lane]
            vectors[columns + j] = (<double*>(b.data + j * (k + 1) + k))[lane]
        at = s.first_weight[i]
        for j in range(s.first_weight[i + 1] - at):
            s.weights[at + j] = (<double*>(b.weights + j))[lane]


cdef inline void pull_back_terms(const Sweep* s, Batch* b, Py_ssize_t first) noexcept nogil:
    cdef vec scalars[3]
    cdef int j, lane, columns = b.columns
    cdef Py_ssize_t i
    memset(scalars, 0, sizeof(scalars))
    memset(b.weights_bar, 0, b.k * sizeof(vec))
    memset(b.score, 0, columns * sizeof(vec))
    for lane in range(min(LANES, s.count - first)):
        i = first + lane
        for j in range(3):
            (<double*>(scalars + j))[lane] = s.scalars[3 * i + j]
        for j in range(columns):
            (<double*>(b.score + j))[lane] = s.vectors[i * columns + j]
        for j in range(s.first_weight[i + 1] - s.first_weight[i]):
            (<double*>(b.weights_bar + j))[lane] = s.weights[s.first_weight[i] + j]
    regress_adjoint(b, scalars[0], scalars[1], scalars[2])


cdef bint sweep_chunk(const Sweep* s, Py_ssize_t chunk, double* memory) noexcept nogil:
    cdef Batch b = s.batch
    cdef Py_ssize_t first = chunk * s.chunk, stop = min(first + s.chunk, s.count)
    cdef int lane, size = b.k + 1
    cdef unsigned mode
    lay_out(&b, memory, s.most_sites + 1)
    if not pack_chunk(s, &b, chunk):
        return False
    mode = flush_subnormals()
    while first < stop:
        b.members = s.members + first * size
        for lane in range(LANES):
            (<double*>&b.latent)[lane] = s.latent[first + lane]
        regress(&b)
        if s.task == DENSITY:
            add_density(&b, s.sums + chunk * sums_size(b.columns))
        elif s.task == CONDITION:
            store_terms(s, &b, first)
        else:
            pull_back_terms(s, &b, first)
        first += LANES
    restore_subnormals(mode)
    if b.gradient:
        unpack_chunk(s, &b, chunk)
    return True


cdef inline Py_ssize_t sums_size(Py_ssize_t columns) noexcept nogil:
    # A spare cache line keeps neighbouring chunks' threads apart.
    return 9 + columns * columns


cdef object run(Sweep* s):
    """Sweep every chunk, and return the gradient if one was asked for."""
    cdef int d = s.fields.layout.d, threads = team_size(s.chunks)
    cdef double[:, ::1] memory = aligned_rows(threads, lay_out(&s.batch, NULL, s.most_sites + 1))
    cdef Py_ssize_t chunk, invalid = 0
    arrays = [None]
    if s.batch.gradient:
        arrays = [new_gradient(s.count, d, &s.own),
                  new_gradient(s.first_site[s.chunks] - s.count, d, &s.ghost)]
    for chunk in prange(s.chunks, nogil=True, num_threads=threads, schedule="dynamic"):
        invalid += not sweep_chunk(s, chunk, &memory[omp_get_thread_num(), 0])
    if invalid:
        raise InvalidFields
    if s.batch.gradient:
        add_ghosts(s)
    return arrays[0]


def nngp(plan, fields, matern, columns, bint gradient):
    """Return log|C|, Z' C^-1 Z and the gradient of -(log|C| + tr(Z' C^-1 Z)) / 2, or None.

    The derivative in the mean treats the first column of Z as the residual.
    """
    cdef Sweep s = read_sweep(DENSITY, plan, fields, matern, columns, gradient)
    cdef int c = s.batch.columns
    cdef double[:, ::1] sums = np.zeros((s.chunks, sums_size(c)))
    s.sums = &sums[0, 0]
    derivatives = run(&s)
    total = np.asarray(sums).sum(axis=0)
    gram = total[1:1 + c * c].reshape(c, c)
    return total[0], gram + gram.T - np.diag(gram.diagonal()), derivatives


def condition(plan, fields, matern, columns, const int64_t[::1] first_weight, bint semidefinite):
    """Regress every latent target on its neighbours: a column of U, or a kriging system.

    Returns, in the plan's order, scalars (count, 3) of [variance, nugget^2, spare], vectors
    (count, 3, columns) of [offset, own datum, spare], and the leading weights of each
    neighbourhood i at first_weight[i]:first_weight[i + 1].
    """
    cdef Sweep s = read_sweep(CONDITION, plan, fields, matern, columns, False)
    require(first_weight.shape[0] == s.count + 1)
    cdef double[:, ::1] scalars = np.empty((s.count, 3))
    cdef double[:, :, ::1] vectors = np.empty((s.count, 3, s.batch.columns))
    cdef double[::1] weights = np.empty(first_weight[s.count] + 1)
    s.batch.semidefinite = semidefinite
    s.first_weight, s.weights = &first_weight[0], &weights[0]
    s.scalars, s.vectors = &scalars[0, 0], &vectors[0, 0, 0]
    run(&s)
    return np.asarray(scalars), np.asarray(vectors), np.asarray(weights)


def condition_adjoint(plan, fields, matern, columns, const int64_t[::1] first_weight,
                      double[:, ::1] scalars_bar, double[:, ::1] offset_bar,
                      double[::1] weights_bar):
    """Carry the adjoints of `condition`'s results back to the fields.

    `scalars_bar` holds those of the variance, the nugget^2 and the first column's own datum.
    """
    cdef Sweep s = read_sweep(PULL_BACK, plan, fields, matern, columns, True)
    require(first_weight.shape[0] == s.count + 1 and weights_bar.shape[0] > first_weight[s.count]
            and scalars_bar.shape[0] == s.count and scalars_bar.shape[1] == 3
            and offset_bar.shape[0] == s.count and offset_bar.shape[1] == s.batch.columns)
    s.first_weight, s.weights = &first_weight[0], &weights_bar[0]
    s.scalars, s.vectors = &scalars_bar[0, 0], &offset_bar[0, 0]
    return run(&s)
