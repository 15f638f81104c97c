# Batches that share covariances: a tile evaluates each of its distinct pairs once.
#
# Nearby neighbourhoods overlap, so in the plane only a third of their pairs differ. Batches read
# the tile's covariances through their slots, and add their adjoints there. See `pairing.pxi`.
# That is for one process: the tiles of several would outgrow the cache.

from libc.stdint cimport uint16_t
from libc.string cimport memset

from nsgp._ext.support.simd cimport (
    LANES, add_fours, gather, load_couples, prefetch, scatter_add, vec, vset
)

cdef enum:
    GROUPS_AT_ONCE = 32     # so that the Matern finds their distances in the first cache


cdef struct Tile:
    Py_ssize_t count        # of groups
    const uint16_t* groups
    vec* c
    vec* q                  # for a gradient, dC/dq
    vec* reciprocal
    vec* slopes             # in the plane dC/dA is kept, and not those two
    Planar* solved
    vec* weight             # the adjoint of c
    vec* site               # one group's records
    vec* site_bar


cdef inline bint is_bare_planar(Layout layout) noexcept nogil:
    """Whether the records are those that `planar_group` reads."""
    return is_planar(layout) and not layout.axes


cdef Py_ssize_t lay_out_tile(Tile* t, const Batch* b, double* memory,
                             Py_ssize_t groups) noexcept nogil:
    """Point the tile into zeroed `memory` (or NULL), and return the doubles that it uses."""
    cdef const Summand* s = &b.summands[0]
    cdef vec* base = <vec*>memory
    cdef Py_ssize_t used = 0
    cdef bint planar = b.gradient and is_bare_planar(s.layout), general = b.gradient and not planar
    t.site = take(base, &used, (RUN + 1) * s.layout.width)
    t.site_bar = take(base, &used, (RUN + 1) * s.layout.width)
    t.c = take(base, &used, RUN * groups)
    t.q = take(base, &used, RUN * (groups if general else GROUPS_AT_ONCE))
    t.reciprocal = take(base, &used, RUN * groups * general)
    t.slopes = take(base, &used, 3 * RUN * groups * planar)
    t.solved = <Planar*>take(base, &used, sizeof(Planar) // sizeof(vec) * RUN * GROUPS_AT_ONCE)
    t.weight = take(base, &used, RUN * groups * b.gradient)
    return used * LANES


cdef inline void load_group(const Tile* t, const Batch* b, const uint16_t* sites) noexcept nogil:
    cdef const Summand* s = &b.summands[0]
    cdef int i, width = s.layout.width, entries = first_axis(s.layout) + s.layout.axes
    for i in range(RUN + 1):
        load_sites(s.records, sites + i * LANES, width, entries, t.site + i * width)


cdef void tile_covariances(const Tile* t, const Batch* b) noexcept nogil:
    cdef const Summand* s = &b.summands[0]
    cdef Py_ssize_t group, stop, at, first = 0
    cdef bint planar = is_bare_planar(s.layout)
    cdef const uint16_t* sites
    cdef vec* q
    cdef vec* c
    while first < t.count:
        stop = min(first + GROUPS_AT_ONCE, t.count)
        c, q = t.c + first * RUN, t.q + first * RUN * (b.gradient and not planar)
        for group in range(first, stop):
            at, sites = (group - first) * RUN, t.groups + group * GROUP_SITES
            prefetch(sites + GROUPS_AT_ONCE * GROUP_SITES)
            if planar:
                planar_group(s.records, sites, q + at, c + at,
                             t.solved + at if b.gradient else NULL)
            else:
                load_group(t, b, sites)
                pairs(s.layout, t.site, t.site + s.layout.width, RUN, q + at, c + at,
                      t.reciprocal + group * RUN if b.gradient else NULL, b.work)
        if b.gradient:
            scale_by_matern_and_slope(&s.matern, (stop - first) * RUN, q, c)
            if planar:
                planar_slopes((stop - first) * RUN, t.solved, c, q, t.slopes + 3 * first * RUN)
        else:
            scale_by_matern(&s.matern, (stop - first) * RUN, q, c)
        first = stop
    if b.gradient:
        memset(t.weight, 0, t.count * RUN * sizeof(vec))


cdef void regress_in_tile(Batch* b, const Tile* t, const uint16_t* slots) noexcept nogil:
    """As `regress`."""
    cdef const Summand* s = &b.summands[0]
    cdef int size = b.k + 1, width = s.layout.width
    cdef Py_ssize_t i, j, count = triangle(b.k)
    cdef const double* table = <const double*>t.c
    cdef const double* variances = s.records + VARIANCE
    cdef const int* members = b.members
    cdef vec* lower = b.lower
    cdef vec* diagonal = b.diagonal
    cdef vec own[2]
    for i in range(size - 1):
        load_couples(variances, members + i, size, width, own)
        diagonal[i] = own[0] + if_observed(b, i, own[1])
    load_couples(variances, members + b.k, size, width, own)
    b.own_variance, b.own_noise = own[0], own[1]
    for i in range(0, count - 3, 4):
        prefetch(slots + (count + i) * LANES)
        for j in range(4):
            lower[i + j] = gather(table, slots + (i + j) * LANES)
    for i in range(count & ~3, count):
        lower[i] = gather(table, slots + i * LANES)
    solve_regression(b, lower)


cdef void adjoint_in_tile(Batch* b, const Tile* t, const uint16_t* slots, vec variance_bar,
                          vec noise_bar, vec residual_bar) noexcept nogil:
    """As `regress_adjoint`, but the pairs' share waits for `tile_adjoints`."""
    cdef const Summand* s = &b.summands[0]
    cdef int i, j, size = b.k + 1, width = s.layout.width
    cdef double* table = <double*>t.weight
    cdef double* adjoints = s.adjoints
    cdef const int* members = b.members
    cdef const vec* a = b.weights
    cdef const vec* p = b.weights_bar
    cdef vec own_a, own_p
    cdef vec bar[4]
    solve_adjoint(b, variance_bar)
    bar[AMPLITUDE] = vset(0.0)
    for i in range(size):
        own_adjoint(b, i, noise_bar, residual_bar, bar)
        add_fours(adjoints, members + i, size, width, bar)
        own_a, own_p = a[i], p[i]
        for j in range(i):
            scatter_add(table, slots, own_a * p[j] + own_p * a[j])
            slots += LANES


cdef void tile_adjoints(const Tile* t, const Batch* b) noexcept nogil:
    """Carry the pairs' weights to the chunk's adjoints, which then need `settle_adjoints`."""
    cdef const Summand* s = &b.summands[0]
    cdef int index[LANES]
    cdef int i, j, p, width = s.layout.width
    cdef int entries = first_axis(s.layout) + s.layout.axes
    cdef Py_ssize_t group, at
    cdef const uint16_t* sites
    cdef vec* bar
    for group in range(t.count):
        at, sites = group * RUN, t.groups + group * GROUP_SITES
        if is_bare_planar(s.layout):
            planar_group_adjoint(s.adjoints, sites, t.weight + at, t.c + at, t.slopes + 3 * at)
            continue
        load_group(t, b, sites)
        pairs_adjoint(s.layout, t.site, t.site + width, RUN, t.weight + at, t.c + at, t.q + at,
                      t.reciprocal + at, t.site_bar, t.site_bar + width, b.work)
        for i in range(RUN + 1):
            widen(sites + i * LANES, index)
            for j in range(0, entries, 4):
                bar = t.site_bar + i * width + j
                add_fours(s.adjoints + j, index, 1, width, bar)
                for p in range(4):
                    bar[p] = vset(0.0)


cdef void settle_adjoints(const Batch* b, Py_ssize_t records) noexcept nogil:
    """After a chunk's last tile, put every entry where `unpack` reads it."""
    cdef const Summand* s = &b.summands[0]
    cdef Py_ssize_t i
    if is_bare_planar(s.layout):
        for i in range(records):
            s.adjoints[8 * i + AMPLITUDE] = s.adjoints[8 * i + PLANAR_AMPLITUDE]
