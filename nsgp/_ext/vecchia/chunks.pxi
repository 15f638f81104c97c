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
    Py_ssize_t tiled        # how many leading chunks have tiles, from `distinct_pairs`
    const uint16_t* slots
    const uint16_t* groups
    const int64_t* tiles
    const int64_t* first_tile
    Py_ssize_t most_groups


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


cdef inline void prefetch_gradient(const Sweep* s, Py_ssize_t row) noexcept nogil:
    prefetch(s.own.mean + row)
    prefetch_row(s.own.sd, s.own.nugget, s.own.anisotropy, s.fields.layout.d, row)


cdef bint pack_chunk(const Sweep* s, Batch* b, Py_ssize_t chunk) noexcept nogil:
    cdef Py_ssize_t i, row, first = s.first_site[chunk], size = s.first_site[chunk + 1] - first
    cdef int j, d = b.layout.d, width = b.layout.width, columns = b.columns
    cdef bint valid = True
    pack_blank(b.layout, b.records)
    for i in range(size):
        if i + ROWS_AHEAD < size:
            row = s.sites[first + i + ROWS_AHEAD]
            prefetch_row(s.fields.sd, s.fields.nugget, s.fields.anisotropy, d, row)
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
        if i + ROWS_AHEAD < size:
            row = s.sites[first + i + ROWS_AHEAD]
            prefetch_row(s.fields.sd, s.fields.nugget, s.fields.anisotropy, b.layout.d, row)
            if i + ROWS_AHEAD < own:
                prefetch_gradient(s, row)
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
            prefetch_gradient(s, s.sites[min(i + ROWS_AHEAD, s.first_site[chunk + 1] - 1)])
            row = s.sites[i]
            s.own.mean[row] += s.ghost.mean[ghost]
            s.own.sd[row] += s.ghost.sd[ghost]
            s.own.nugget[row] += s.ghost.nugget[ghost]
            for j in range(size):
                s.own.anisotropy[row * size + j] += s.ghost.anisotropy[ghost * size + j]
            ghost += 1
