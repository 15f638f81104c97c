# A sweep's arguments, and each chunk's copy of the sites that it reads.
#
# Neighbourhoods come in chunks of nearby targets. A chunk lists its targets and then copies
# ("ghosts") of the other sites that it reads, so threads never write to the same place and
# every sum has a fixed order.

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memset

from nsgp._ext.support.simd cimport LANES, prefetch

cdef enum:
    ROWS_AHEAD = 16         # a chunk's rows are scattered, so they are asked for this early


cdef enum Task:
    DENSITY
    CONDITION
    PULL_BACK


cdef struct Sweep:
    Task task
    Batch batch
    Sum covariance
    Py_ssize_t count, chunk, chunks, most_sites
    const int* members
    const int* latent
    const int* sites
    const int64_t* first_site
    const double* coords    # of `sites`, for a process that brings none of its own
    const double* columns
    const int64_t* first_weight
    double* weights         # written by CONDITION; their adjoint is read by PULL_BACK
    double* scalars         # (count, 3)
    double* vectors         # (count, 3, columns)
    double* sums            # (chunks, 1 + columns^2)
    GradientArrays own[CAPACITY]
    GradientArrays ghost[CAPACITY]
    Py_ssize_t tiled        # how many leading chunks have tiles, from `distinct_pairs`
    const uint16_t* slots
    const uint16_t* groups
    const int64_t* tiles
    const int64_t* first_tile
    Py_ssize_t most_groups


cdef int read_sweep(Sweep* s, Task task, plan, fields, matern, const double[:, ::1] columns,
                    bint gradient) except -1:
    cdef const int[:, ::1] members = plan.members
    cdef const int[::1] latent = plan.latent, sites = plan.sites
    cdef const int64_t[::1] first_site = plan.first_site
    cdef const double[:, ::1] coords = plan.coords
    cdef int p
    memset(s, 0, sizeof(Sweep))
    s.task = task
    read_sum(&s.covariance, fields, coords.shape[1], matern)
    require(s.covariance.n == plan.rows and columns.shape[0] == plan.rows and columns.shape[1] > 0
            and (plan.count == plan.rows or not gradient))
    s.count, s.chunk, s.most_sites = plan.count, plan.chunk, plan.most_sites
    s.chunks = first_site.shape[0] - 1
    s.members, s.latent, s.sites = &members[0, 0], &latent[0], &sites[0]
    s.first_site, s.coords, s.columns = &first_site[0], &coords[0, 0], &columns[0, 0]
    s.batch.processes = s.covariance.count
    for p in range(s.covariance.count):
        s.batch.summands[p].layout = s.covariance.fields[p].layout
        s.batch.summands[p].matern = s.covariance.materns[p]
    s.batch.k, s.batch.columns, s.batch.gradient = members.shape[1] - 1, columns.shape[1], gradient
    return 0


cdef int read_pairs(Sweep* s, pairs) except -1:
    cdef const uint16_t[:, :, ::1] slots = pairs.slots
    cdef const uint16_t[::1] groups = pairs.groups
    cdef const int64_t[:, ::1] tiles = pairs.tiles
    cdef const int64_t[::1] first_tile = pairs.first_tile
    cdef Py_ssize_t i
    require(slots.shape[2] == LANES)
    s.tiled = first_tile.shape[0] - 1
    s.slots, s.groups = &slots[0, 0, 0], &groups[0]
    s.tiles, s.first_tile = &tiles[0, 0], &first_tile[0]
    for i in range(1, tiles.shape[0]):
        s.most_groups = max(s.most_groups, tiles[i, 1] - tiles[i - 1, 1])
    return 0


cdef inline void prefetch_row(const double* sd, const double* nugget, const double* anisotropy,
                              int d, Py_ssize_t row) noexcept nogil:
    prefetch(sd + row)
    prefetch(nugget + row)
    prefetch(anisotropy + row * d * d)
    prefetch(anisotropy + (row + 1) * d * d - 1)  # a matrix often spans two cache lines


cdef inline void prefetch_gradient(const GradientArrays* g, int d, Py_ssize_t row) noexcept nogil:
    prefetch(g.mean + row)
    prefetch_row(g.sd, g.nugget, g.anisotropy, d, row)


cdef inline bint pack_site(const Sweep* s, const Batch* b, int p, Py_ssize_t site,
                           Py_ssize_t record) noexcept nogil:
    """Fill a record of process p from an entry of `sites`. The first process must come first."""
    cdef const FieldArrays* f = s.covariance.fields + p
    cdef Py_ssize_t row = s.sites[site]
    cdef double* out = b.summands[p].records + record * f.layout.width
    cdef const double* coords = place_of(f, row) if f.coords else s.coords + site * f.layout.d
    cdef bint valid = pack(f, row, coords, out, <double*>b.work)
    if p:
        b.summands[0].records[record * b.summands[0].layout.width + VARIANCE] += out[VARIANCE]
    return valid


cdef bint pack_chunk(const Sweep* s, Batch* b, Py_ssize_t chunk) noexcept nogil:
    cdef Py_ssize_t i, row, first = s.first_site[chunk], size = s.first_site[chunk + 1] - first
    cdef int j, p, columns = b.columns
    cdef const FieldArrays* f
    cdef bint valid = True
    for p in range(b.processes):
        f = s.covariance.fields + p
        pack_blank(f.layout, b.summands[p].records)
        for i in range(size):
            if i + ROWS_AHEAD < size:
                row = s.sites[first + i + ROWS_AHEAD]
                prefetch_row(f.sd, f.nugget, f.anisotropy, f.layout.d, row)
                prefetch(s.columns + row * columns)
            valid &= pack_site(s, b, p, first + i, i + 1)
            row = s.sites[first + i]
            for j in range(0 if p else columns):
                b.values[(i + 1) * columns + j] = s.columns[row * columns + j]
                valid &= fabs(s.columns[row * columns + j]) < INFINITY
        if b.gradient:
            memset(b.summands[p].adjoints, 0, (size + 1) * f.layout.width * sizeof(double))
    return valid


cdef void unpack_chunk(const Sweep* s, Batch* b, int p, Py_ssize_t chunk) noexcept nogil:
    cdef Py_ssize_t i, row, first = s.first_site[chunk], size = s.first_site[chunk + 1] - first
    cdef Py_ssize_t own = min(s.chunk, s.count - chunk * s.chunk)
    cdef const FieldArrays* f = s.covariance.fields + p
    cdef double* bar
    for i in range(size):
        if i + ROWS_AHEAD < size:
            row = s.sites[first + i + ROWS_AHEAD]
            prefetch_row(f.sd, f.nugget, f.anisotropy, f.layout.d, row)
            if i + ROWS_AHEAD < own:
                prefetch_gradient(s.own + p, f.layout.d, row)
        row, bar = s.sites[first + i], adjoint_of(b, p, i + 1)
        if i < own:
            unpack(f, row, bar, s.own + p, row, <double*>b.work)
        else:
            unpack(f, row, bar, s.ghost + p, first + i - chunk * s.chunk - own, <double*>b.work)


cdef void add_ghosts(const Sweep* s, int p) noexcept nogil:
    cdef Py_ssize_t chunk, i, row, at = 0
    cdef GradientArrays own = s.own[p], ghost = s.ghost[p]
    cdef int j, d = s.covariance.fields[p].layout.d, learnt = s.covariance.fields[p].layout.learnt
    for chunk in range(s.chunks):
        for i in range(s.first_site[chunk] + min(s.chunk, s.count - chunk * s.chunk),
                       s.first_site[chunk + 1]):
            prefetch_gradient(&own, d, s.sites[min(i + ROWS_AHEAD, s.first_site[chunk + 1] - 1)])
            row = s.sites[i]
            own.mean[row] += ghost.mean[at]
            own.sd[row] += ghost.sd[at]
            own.nugget[row] += ghost.nugget[at]
            for j in range(d * d):
                own.anisotropy[row * d * d + j] += ghost.anisotropy[at * d * d + j]
            for j in range(learnt):
                own.weights[row * learnt + j] += ghost.weights[at * learnt + j]
            at += 1
