# The distinct pairs of sites in a plan's neighbourhoods, found once for `tiles.pxi`.
#
# A tile is a stretch of a chunk's batches whose pairs' covariances fit in cache. It lists its
# pairs in runs of one head and RUN partners, padded with the blank record. LANES runs make a
# group, one run to a lane, so the lists suit only the build that made them.

import numpy as np

from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memset

from nsgp._ext.support.simd cimport LANES

cdef enum:
    RUN = 4                 # longer runs read their heads less often, and hold more padding
    GROUP_SITES = (RUN + 1) * LANES
    GROUP_PAIRS = RUN * LANES
    TILE_PAIRS = 10000      # a gradient keeps five doubles for each, in a 512 kB cache
    TILE_SITES = 1024       # bounds the table in which pairs are looked up
    MOST_NUMBERS = 65536    # of slots, and of a chunk's records, in 16 bits


cdef struct Pairing:
    int size                # members of a neighbourhood
    int sites, runs         # so far in this tile, counting the blank ones
    int* number             # each record's within the tile, or 0
    int* record             # the inverse of that
    int* vacancy            # the next slot of each site's last run, or 0 if that is full
    int* numbers            # of one neighbourhood's members
    int* unseen             # its new pairs: place, head and partner
    uint16_t* slot          # a lower triangle over the tile's sites; 0 for a new pair
    uint16_t* groups        # (group, 1 + RUN, LANES): the records of heads, then of partners


cdef inline int new_slot(Pairing* p, int head, int partner) noexcept nogil:
    cdef unsigned run = p.runs, slot = p.vacancy[head]
    if not slot:
        slot = run // LANES * GROUP_PAIRS + run % LANES
        p.groups[run // LANES * GROUP_SITES + run % LANES] = p.record[head]
        p.runs += 1
    p.groups[slot + (slot // GROUP_PAIRS + 1) * LANES] = p.record[partner]
    p.vacancy[head] = (slot + LANES) * (slot % GROUP_PAIRS < GROUP_PAIRS - LANES)
    p.slot[((head * (head + 1)) >> 1) + partner] = slot
    return slot


cdef inline void pair_members(Pairing* p, const int* members, uint16_t* slots) noexcept nogil:
    """Write the slots of one neighbourhood's strictly lower triangle, LANES apart."""
    cdef int i, j, head, partner, slot, at = 0
    cdef int* numbers = p.numbers
    cdef int* unseen = p.unseen
    for i in range(p.size):
        if members[i] and not p.number[members[i]]:
            p.number[members[i]], p.record[p.sites] = p.sites, members[i]
            p.sites += 1
        numbers[i] = p.number[members[i]]
    # New pairs are listed without a branch, which would be mispredicted a third of the time.
    for i in range(p.size):
        for j in range(i):
            head, partner = max(numbers[i], numbers[j]), min(numbers[i], numbers[j])
            slot = p.slot[((head * (head + 1)) >> 1) + partner]
            slots[at], unseen[0], unseen[1], unseen[2] = slot, at, head, partner
            unseen += 3 * ((slot == 0) & (partner != 0))
            at += LANES
    while unseen > p.unseen:
        unseen -= 3
        slots[unseen[0]] = new_slot(p, unseen[1], unseen[2])


cdef void start_tile(Pairing* p) noexcept nogil:
    """Forget every pair. The first run stays blank, so slot 0 has a covariance of zero."""
    cdef int i
    for i in range(p.sites):
        p.number[p.record[i]], p.vacancy[i] = 0, 0
    memset(p.slot, 0, triangle(p.sites) * sizeof(uint16_t))
    p.sites, p.runs = 1, 1


cdef Py_ssize_t pair_tile(Pairing* p, const int* members, uint16_t* slots, Py_ssize_t first,
                          Py_ssize_t stop) noexcept nogil:
    """Take batches from target `first` until the tile is full, and return where it ends."""
    cdef int lane
    start_tile(p)
    while first < stop and p.runs * RUN < TILE_PAIRS and p.sites < TILE_SITES:
        for lane in range(LANES):
            pair_members(p, members + (first + lane) * p.size,
                         slots + first * triangle(p.size - 1) + lane)
        first += LANES
    return first


def distinct_pairs(plan, Py_ssize_t most_pairs, double most_share):
    """Return slots, groups, tiles and first_tile for the plan's leading chunks; None for no chunk.

    Those chunks' neighbourhoods have at most `most_pairs` pairs. They end once the tiles hold more
    than `most_share` of that many. Slots, (batch, pair, LANES), index their tile's pairs. A row of
    tiles has a first target and a first group, and first_tile each chunk's first row; both have an
    entry past the last.
    """
    cdef const int[:, ::1] members = plan.members
    cdef Py_ssize_t chunk = plan.chunk, size = members.shape[1], entries = triangle(size - 1)
    cdef Py_ssize_t count = min(plan.count, most_pairs // (entries * chunk) * chunk)
    cdef Py_ssize_t most_sites = TILE_SITES + LANES * size
    cdef Py_ssize_t most_groups = (TILE_PAIRS + LANES * entries + RUN * most_sites) // GROUP_PAIRS
    if not count or max((most_groups + 1) * GROUP_PAIRS, plan.most_sites + 1) > MOST_NUMBERS:
        return None
    cdef uint16_t[:, :, ::1] slots = np.empty(((count - 1) // LANES + 1, entries, LANES), np.uint16)
    cdef uint16_t[::1] table = np.zeros(triangle(most_sites), np.uint16), groups
    cdef int[:, ::1] lists = np.zeros((4, max(most_sites, plan.most_sites + 1)), np.intc)
    cdef int[::1] unseen = np.empty(3 * entries, np.intc)
    cdef Pairing p = Pairing(size, 0, 0, &lists[0, 0], &lists[1, 0], &lists[2, 0], &lists[3, 0],
                             &unseen[0], &table[0], NULL)
    cdef Py_ssize_t stop, filled, first = 0, used = 0
    parts, tiles, first_tile = [], [(0, 0)], [0]
    while first < count and used * GROUP_PAIRS <= most_share * first * entries:
        stop = min(first + chunk, count)
        while first < stop:
            groups = np.zeros((most_groups + 1) * GROUP_SITES, np.uint16)
            p.groups = &groups[0]
            first = pair_tile(&p, &members[0, 0], &slots[0, 0, 0], first, stop)
            filled = (p.runs - 1) // LANES + 1
            used += filled
            parts.append(np.array(groups[:filled * GROUP_SITES]))
            tiles.append((first, used))
        first_tile.append(len(parts))
    if first <= chunk and used * GROUP_PAIRS > most_share * first * entries:
        return None
    return (np.asarray(slots[:first // LANES]), np.concatenate(parts), np.array(tiles, np.int64),
            np.array(first_tile, np.int64))
