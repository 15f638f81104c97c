# Loading the groups of pairs that `pairing.pxi` lists, and their kernel in the plane.
#
# That layout is the commonest, so it goes straight from the records to registers. For a gradient
# each pair keeps its derivatives in the shape, and the adjoint need not load the records again.

from libc.stdint cimport uint16_t

from nsgp._ext.support.simd cimport LANES, add_fours, load_couples, vec, vset

cdef enum:
    # This entry of a planar adjoint is unused. The amplitude's adjoint is summed here, beside the
    # shape's three entries, so that one store of four doubles adds them all.
    PLANAR_AMPLITUDE = 4


cdef struct Planar:
    vec u, v                # A^-1 h
    vec xx, xy, yy          # A^-1


cdef inline void widen(const uint16_t* narrow, int* index) noexcept nogil:
    cdef int lane
    for lane in range(LANES):
        index[lane] = narrow[lane]


cdef inline void load_sites(const double* records, const uint16_t* sites, int width, int entries,
                            vec* site) noexcept nogil:
    """Load the part of each lane's record that the kernel reads."""
    cdef int index[LANES]
    cdef int j
    widen(sites, index)
    for j in range(AMPLITUDE // 2, (entries + 1) >> 1):
        load_couples(records + 2 * j, index, 1, width, site + 2 * j)


cdef inline void planar_group(const double* records, const uint16_t* sites, vec* q, vec* c,
                              Planar* solved) noexcept nogil:
    """As `pairs`, but `solved`, unless NULL, keeps what `planar_slopes` needs."""
    cdef vec a[8]
    cdef vec b[8]
    cdef vec dx, dy, a11, a12, a22, r
    cdef int i
    load_sites(records, sites, 8, 8, a)
    for i in range(RUN):
        load_sites(records, sites + (i + 1) * LANES, 8, 8, b)
        planar_pairs(8, a, b, 1, q + i, c + i, &r)
        if solved:
            dx, dy, a11, a12, a22 = a[3] - b[3], a[4] - b[4], a[5] + b[5], a[6] + b[6], a[7] + b[7]
            solved[i].u, solved[i].v = (a22 * dx - a12 * dy) * r, (a11 * dy - a12 * dx) * r
            solved[i].xx, solved[i].xy, solved[i].yy = a22 * r, -a12 * r, a11 * r


cdef inline void planar_slopes(Py_ssize_t count, const Planar* solved, const vec* c,
                               const vec* slope, vec* out) noexcept nogil:
    """Each pair's three entries of dC/dA, as in `pairs_adjoint`."""
    cdef Py_ssize_t p
    cdef vec first, u, v, su, sv
    for p in range(count):
        first, u, v = -0.5 * c[p], solved[p].u, solved[p].v
        su, sv = slope[p] * u, slope[p] * v
        out[3 * p] = first * solved[p].xx - su * u
        out[3 * p + 1] = first * solved[p].xy - su * v
        out[3 * p + 2] = first * solved[p].yy - sv * v


cdef inline void add_planar(double* adjoints, const uint16_t* sites, vec amplitude, vec xx, vec xy,
                            vec yy) noexcept nogil:
    cdef int index[LANES]
    cdef vec bar[4]
    bar[0], bar[1], bar[2], bar[3] = amplitude, xx, xy, yy
    widen(sites, index)
    add_fours(adjoints + PLANAR_AMPLITUDE, index, 1, 8, bar)


cdef inline void planar_group_adjoint(double* adjoints, const uint16_t* sites, const vec* weight,
                                      const vec* c, const vec* slopes) noexcept nogil:
    cdef vec value, xx, xy, yy
    cdef vec total = vset(0.0), t11 = total, t12 = total, t22 = total
    cdef int i
    for i in range(RUN):
        value, xx = weight[i] * c[i], weight[i] * slopes[3 * i]
        xy, yy = weight[i] * slopes[3 * i + 1], weight[i] * slopes[3 * i + 2]
        total, t11, t12, t22 = total + value, t11 + xx, t12 + xy, t22 + yy
        add_planar(adjoints, sites + (i + 1) * LANES, value, xx, xy, yy)
    add_planar(adjoints, sites, total, t11, t12, t22)
