# The points of a block that stand for its new sites while its conditioning set is chosen.

from libc.math cimport INFINITY, exp
from libc.string cimport memcpy


cdef struct Probes:
    int free
    double gap, unlike
    # One thread's work space.
    int count                   # `Walk.probes`, or three times that after `add_unlike_probes`
    int* sources                # for each probe, the observation whose fields it takes
    double* places              # (count, d)


cdef inline Py_ssize_t observation_of(const Walk* walk, int candidate) noexcept nogil:
    return walk.best[walk.nodes[candidate]]


cdef inline bint same_site(int d, const double* a, const double* b) noexcept nogil:
    cdef int j
    for j in range(d):
        if a[j] != b[j]:
            return False
    return True


cdef inline unsigned scramble(unsigned a, unsigned b) noexcept nogil:
    cdef unsigned x = (a * 1021u + b + 1u) * 2654435761u
    return (x ^ (x >> 15)) * 2246822519u >> 12


cdef bint place_probes(Probes* s, const Walk* walk, const double* block) noexcept nogil:
    """Give each probe the fields of the candidate nearest it. Returns whether they span a gap.

    Data in three dimensions often lie on a surface, which the free probes miss. The others move
    to the midst of their three nearest candidates, as far as the block allows.
    """
    cdef int i, j, p, at, ties = 1, d = walk.layout.d, count = min(walk.count, walk.most_near)
    cdef Py_ssize_t width = walk.layout.width
    cdef int nearest[4]
    cdef double least[4]
    cdef const double* sites = walk.records + COORDS
    cdef const double* site
    cdef double* place
    cdef double x, total, diagonal = 0, farthest = 0
    cdef bint same
    while count < walk.count and same_site(d, sites + observation_of(walk, count) * width,
                                           sites + observation_of(walk, count - 1) * width):
        count += 1
    s.count = walk.probes
    for j in range(d):
        diagonal += (block[d + j] - block[j]) * (block[d + j] - block[j])
    for p in range(walk.probes):
        place = s.places + p * d
        for j in range(d):
            place[j] = probe_at(walk, block, p, j)
        for at in range(3):
            least[at], nearest[at] = INFINITY, observation_of(walk, 0)
        for i in range(count):
            site, total = sites + observation_of(walk, i) * width, 0
            for j in range(d):
                x = site[j] - place[j]
                total += x * x
            # A station's rows may differ in their fields, so the probes borrow from all of them.
            same = i > 0 and same_site(d, site, sites + nearest[0] * width)
            ties = ties + 1 if same else (1 if TIE * total < least[0] else ties)
            if same and scramble(p, i) % ties == 0:
                nearest[0] = observation_of(walk, i)
            at = 1 if p < s.free else 3
            while at and TIE * total < least[at - 1]:
                least[at], nearest[at] = least[at - 1], nearest[at - 1]
                at -= 1
            least[at], nearest[at] = total, observation_of(walk, i)
        s.sources[p] = nearest[0]
        if p < s.free:
            farthest = max(farthest, least[0])
            continue
        for j in range(d):
            total = 0
            for at in range(3):
                total += sites[nearest[at] * width + j] / 3
            place[j] = min(max(total, block[j]), block[d + j])
    return farthest > s.gap * s.gap * diagonal


cdef double most_unlike(const Walk* walk, int observation, int* other) noexcept nogil:
    """Find the near candidate whose anisotropy differs most; return how much, from 0 to 1."""
    cdef Layout layout = walk.layout
    cdef const double* shapes = walk.records + COORDS + layout.d
    cdef const double* a = shapes + <Py_ssize_t>observation * layout.width
    cdef const double* b
    cdef double difference, total, most = 0
    cdef int i, j
    other[0] = observation
    for i in range(min(walk.count, 2 * walk.most_near)):
        b, difference, total = shapes + observation_of(walk, i) * layout.width, 0, 0
        for j in range(1 if layout.isotropic else triangle(layout.d)):
            difference += (a[j] - b[j]) * (a[j] - b[j])
            total += (a[j] + b[j]) * (a[j] + b[j])
        if difference > TIE * most * total:
            most, other[0] = difference / total, observation_of(walk, i)
    return most


cdef bint add_unlike_probes(Probes* s, const Walk* walk, double score) noexcept nogil:
    """Repeat the probes with two extreme anisotropies, if they differ enough to matter.

    A covariate can give a new site a range unlike its nearest observation's, and it then learns
    most from others like itself.
    """
    cdef int extremes[2]
    cdef int p, count = s.count, d = walk.layout.d
    most_unlike(walk, observation_of(walk, 0), extremes)
    if not most_unlike(walk, extremes[0], extremes + 1) > s.unlike * exp(score):
        return False
    for p in range(count, 3 * count):
        s.sources[p] = extremes[p // count - 1]
        memcpy(s.places + p * d, s.places + p % count * d, d * sizeof(double))
    s.count = 3 * count
    return True
