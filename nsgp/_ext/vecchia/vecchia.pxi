# Sweeps over all neighbourhoods: the Vecchia U factor, the NNGP density, kriging, gradients.

import numpy as np

from cython.parallel cimport prange
from libc.math cimport log
from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memset

from nsgp._ext.support.simd cimport LANES, flush_subnormals, lane_sum, restore_subnormals, vec, vset
from nsgp._ext.support.threads cimport omp_get_thread_num, team_size


cdef inline void add_density(Batch* b, double* sums, vec* bars) noexcept nogil:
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
        for j in range(0 if b.gradient and i else i + 1):
            sums[1 + i * columns + j] += lane_sum(b.score[i] * b.offset[j])
    if b.gradient:
        memset(b.weights_bar, 0, k * sizeof(vec))
        bars[0], bars[1], bars[2] = variance_bar, variance_bar, -b.score[0]


cdef inline void store_terms(const Sweep* s, Batch* b, Py_ssize_t first) noexcept nogil:
    cdef int j, lane, k = b.k, columns = b.columns
    cdef Py_ssize_t i, at
    cdef double* vectors
    for lane in range(min(LANES, s.count - first)):
        i = first + lane
        s.scalars[3 * i] = (<double*>&b.variance)[lane]
        s.scalars[3 * i + 1] = (<double*>&b.own_noise)[lane]
        vectors = s.vectors + 3 * i * columns
        for j in range(columns):
            vectors[j] = (<double*>(b.offset + j))[lane]
            vectors[columns + j] = (<double*>(b.data + j * (k + 1) + k))[lane]
        at = s.first_weight[i]
        for j in range(s.first_weight[i + 1] - at):
            s.weights[at + j] = (<double*>(b.weights + j))[lane]


cdef inline void load_adjoints(const Sweep* s, Batch* b, Py_ssize_t first,
                               vec* bars) noexcept nogil:
    cdef int j, lane, columns = b.columns
    cdef Py_ssize_t i
    memset(bars, 0, 3 * sizeof(vec))
    memset(b.weights_bar, 0, b.k * sizeof(vec))
    memset(b.score, 0, columns * sizeof(vec))
    for lane in range(min(LANES, s.count - first)):
        i = first + lane
        for j in range(3):
            (<double*>(bars + j))[lane] = s.scalars[3 * i + j]
        for j in range(columns):
            (<double*>(b.score + j))[lane] = s.vectors[i * columns + j]
        for j in range(s.first_weight[i + 1] - s.first_weight[i]):
            (<double*>(b.weights_bar + j))[lane] = s.weights[s.first_weight[i] + j]


cdef inline void store_adjoints(const Sweep* s, Batch* b, Py_ssize_t first) noexcept nogil:
    """Replace the weights' adjoint by the p of `solve_adjoint`."""
    cdef int j, lane
    cdef Py_ssize_t i
    for lane in range(min(LANES, s.count - first)):
        i = first + lane
        for j in range(s.first_weight[i + 1] - s.first_weight[i]):
            s.weights[s.first_weight[i] + j] = (<double*>(b.weights_bar + j))[lane]


cdef void sweep_batches(const Sweep* s, Batch* b, const Tile* tile, Py_ssize_t first,
                        Py_ssize_t stop) noexcept nogil:
    """Do the task for targets first:stop, which are those of `tile` unless that is NULL."""
    cdef double* sums = s.sums + first // s.chunk * sums_size(b) if s.sums else NULL
    cdef const uint16_t* slots = NULL
    cdef vec bars[3]        # of the variance, the target's noise and its residual
    cdef int lane
    while first < stop:
        b.members = s.members + first * (b.k + 1)
        for lane in range(LANES):
            (<double*>&b.latent)[lane] = s.latent[first + lane]
        if tile:
            slots = s.slots + first * triangle(b.k)
            regress_in_tile(b, tile, slots)
        else:
            regress(b)
        if s.task == DENSITY:
            add_density(b, sums, bars)
        elif s.task == CONDITION:
            store_terms(s, b, first)
        else:
            load_adjoints(s, b, first, bars)
        if b.gradient and tile:
            adjoint_in_tile(b, tile, slots, bars[0], bars[1], bars[2])
        elif b.gradient:
            regress_adjoint(b, bars[0], bars[1], bars[2])
        if b.gradient and b.rank:
            store_adjoints(s, b, first)
        first += LANES


cdef bint sweep_chunk(const Sweep* s, Py_ssize_t chunk, double* memory) noexcept nogil:
    cdef Batch b = s.batch
    cdef Tile tile
    cdef const int64_t* bounds
    cdef Py_ssize_t i
    cdef int p
    cdef unsigned mode
    lay_out_tile(&tile, &b, memory + lay_out(&b, memory, s.most_sites + 1), s.most_groups)
    if not pack_chunk(s, &b, chunk):
        return False
    mode = flush_subnormals()
    if chunk >= s.tiled:
        sweep_batches(s, &b, NULL, chunk * s.chunk, min((chunk + 1) * s.chunk, s.count))
    else:
        for i in range(s.first_tile[chunk], s.first_tile[chunk + 1]):
            bounds = s.tiles + 2 * i
            tile.groups, tile.count = s.groups + bounds[1] * GROUP_SITES, bounds[3] - bounds[1]
            tile_covariances(&tile, &b)
            sweep_batches(s, &b, &tile, bounds[0], bounds[2])
            if b.gradient:
                tile_adjoints(&tile, &b)
        if b.gradient:
            settle_adjoints(&b, s.first_site[chunk + 1] - s.first_site[chunk] + 1)
    restore_subnormals(mode)
    for p in range(b.processes * b.gradient):
        unpack_chunk(s, &b, p, chunk)
    return True


cdef inline Py_ssize_t sums_size(const Batch* b) noexcept nogil:
    # A spare cache line keeps neighbouring chunks' threads apart.
    return 9 + (1 if b.gradient else b.columns * b.columns)


cdef object run(Sweep* s, plan):
    """Sweep every chunk, and return the gradient if one was asked for."""
    cdef int p, threads = team_size(s.chunks)
    cdef Tile tile
    if s.batch.processes == 1 and plan.pairs is not None:
        read_pairs(s, plan.pairs)
    cdef double[:, ::1] memory = aligned_rows(
        threads, lay_out(&s.batch, NULL, s.most_sites + 1)
        + lay_out_tile(&tile, &s.batch, NULL, s.most_groups))
    cdef Py_ssize_t chunk, invalid = 0
    own, ghosts = [], []
    for p in range(s.batch.processes * s.batch.gradient):
        own.append(new_gradient(s.count, s.batch.summands[p].layout, s.own + p))
        ghosts.append(new_gradient(s.first_site[s.chunks] - s.count, s.batch.summands[p].layout,
                                   s.ghost + p))
    for chunk in prange(s.chunks, nogil=True, num_threads=threads, schedule="dynamic"):
        invalid += not sweep_chunk(s, chunk, &memory[omp_get_thread_num(), 0])
    if invalid:
        raise InvalidFields
    for p in range(len(ghosts)):
        add_ghosts(s, p)
    return own


def nngp(plan, fields, matern, columns, bint gradient):
    """Return log|C|, Z' C^-1 Z and the gradient of -(log|C| + tr(Z' C^-1 Z)) / 2.

    With a gradient, the first column of Z is taken as the residual: the derivative in the mean is
    for that column, and so is Z' C^-1 Z.
    """
    cdef Sweep s
    read_sweep(&s, DENSITY, plan, fields, matern, columns, gradient)
    cdef int c = 1 if gradient else s.batch.columns
    cdef double[:, ::1] sums = np.zeros((s.chunks, sums_size(&s.batch)))
    s.sums = &sums[0, 0]
    derivatives = run(&s, plan)
    total = np.asarray(sums).sum(axis=0)
    gram = total[1:1 + c * c].reshape(c, c)
    return total[0], gram + gram.T - np.diag(gram.diagonal()), derivatives


def condition(plan, fields, matern, columns, const int64_t[::1] first_weight, bint semidefinite,
              int rank=0):
    """Regress every latent target on its neighbours: a column of U, or a kriging system.

    Returns, in the plan's order, scalars (count, 3) of [variance, nugget^2, spare], vectors
    (count, 3, columns) of [offset, own datum, spare], and the leading weights of each
    neighbourhood i at first_weight[i]:first_weight[i + 1].

    The last `rank` columns, a multiple of 8, are a basis V. The covariance is then less V V'.
    """
    cdef Sweep s
    read_sweep(&s, CONDITION, plan, fields, matern, columns, False)
    require(first_weight.shape[0] == s.count + 1 and 0 <= rank <= s.batch.columns and not rank % 8)
    cdef double[:, ::1] scalars = np.empty((s.count, 3))
    cdef double[:, :, ::1] vectors = np.empty((s.count, 3, s.batch.columns))
    cdef double[::1] weights = np.empty(first_weight[s.count] + 1)
    s.batch.semidefinite, s.batch.rank = semidefinite, rank
    s.first_weight, s.weights = &first_weight[0], &weights[0]
    s.scalars, s.vectors = &scalars[0, 0], &vectors[0, 0, 0]
    run(&s, plan)
    return np.asarray(scalars), np.asarray(vectors), np.asarray(weights)


def condition_adjoint(plan, fields, matern, columns, const int64_t[::1] first_weight,
                      double[:, ::1] scalars_bar, double[:, ::1] offset_bar,
                      double[::1] weights_bar, int rank=0):
    """Carry the adjoints of `condition`'s results back to the fields.

    `scalars_bar` holds those of the variance, the nugget^2 and the first column's own datum. With a
    `rank`, V counts as fixed, and `weights_bar` is overwritten by what its adjoint needs.
    """
    cdef Sweep s
    read_sweep(&s, PULL_BACK, plan, fields, matern, columns, True)
    require(first_weight.shape[0] == s.count + 1 and weights_bar.shape[0] > first_weight[s.count]
            and scalars_bar.shape[0] == s.count and scalars_bar.shape[1] == 3
            and offset_bar.shape[0] == s.count and offset_bar.shape[1] == s.batch.columns
            and 0 <= rank <= s.batch.columns and not rank % 8)
    s.batch.rank = rank
    s.first_weight, s.weights = &first_weight[0], &weights_bar[0]
    s.scalars, s.vectors = &scalars_bar[0, 0], &offset_bar[0, 0]
    return run(&s, plan)
