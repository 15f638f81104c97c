# The conditioning set of each block of space, chosen by the kriging variance that it removes.
#
# Observations in the block and its margin are always taken. Other candidates are taken greedily,
# as pivots of a Cholesky factor, for what they tell about the process at probes spread over the
# block. Nodes that prove useful are opened, and the choice is made again. `Rule` in
# spatial/conditioning.py explains the settings.

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy, memset

from nsgp._ext.support.simd cimport (
    LANES, flush_subnormals, lane_sum, load_records, restore_subnormals, vec, vmax, vselect, vset,
)
from nsgp._ext.support.threads cimport omp_get_thread_num, team_size

cdef enum:
    STRIP = 8       # sets are factored in strips of this many members

# This share of each variance is added as noise, which keeps noise-free smooth data solvable.
cdef double JITTER = 1e-12


cdef struct Search:
    Walk walk
    Probes probes
    Matern matern
    int fewest_members, most_members
    double tolerance, worth, elongation, care, deep_care, thrift
    # One thread's work space.
    int* candidates             # the observations of the walk's nodes
    int* chosen
    double* gains               # each candidate's gain when it was chosen, or else its last gain
    double* weights             # of the probes in a gain
    vec* sites                  # the records of the candidates, and then of the probes
    vec* factor                 # (members, candidates + probes)
    vec* cross                  # (candidates, probes): covariances given the members
    vec* variance               # given the members: of the noisy candidates, then of the probes
    vec* floor                  # below it, the members determine a value
    vec* scratch
    vec* work


cdef Py_ssize_t lay_out_search(Search* s, double* memory) noexcept nogil:
    """Point the search into `memory` (or NULL), and return the doubles that it uses."""
    cdef vec* base = <vec*>memory
    cdef Layout layout = s.walk.layout
    cdef Py_ssize_t used = 0, probes = 3 * s.walk.probes
    cdef Py_ssize_t columns = (s.walk.most_candidates + probes) // LANES
    lay_out_walk(&s.walk, base, &used)
    s.candidates = <int*>take(base, &used, columns)
    s.chosen = <int*>take(base, &used, s.most_members // LANES)
    s.probes.sources = <int*>take(base, &used, probes // LANES)
    s.gains = <double*>take(base, &used, columns)
    s.probes.places = <double*>take(base, &used, layout.d * probes // LANES)
    s.weights = <double*>take(base, &used, probes // LANES)
    s.sites = take(base, &used, columns * layout.width)
    s.cross = take(base, &used, columns * probes)
    s.variance = take(base, &used, columns)
    s.floor = take(base, &used, columns)
    s.scratch = take(base, &used, columns)
    s.work = take(base, &used, layout.width + pair_work(layout))
    s.factor = take(base, &used, columns * s.most_members)
    return used * LANES


cdef void gather_sites(Search* s, int padded) noexcept nogil:
    cdef int i, j, d = s.walk.layout.d, width = s.walk.layout.width
    cdef double* site
    for i in range(padded):
        s.candidates[i] = observation_of(&s.walk, i) if i < s.walk.count else 0
    memcpy(s.candidates + padded, s.probes.sources, s.probes.count * sizeof(int))
    for i in range((padded + s.probes.count) // LANES):
        for j in range(0, width, 8):
            load_records(s.walk.records + j, s.candidates + i * LANES, 1, width,
                         s.sites + i * width + j)
    for i in range(s.probes.count):
        site = lane_of(<double*>s.sites, padded + i, width)
        site[NOISE * LANES] = 0
        for j in range(d):
            site[(COORDS + j) * LANES] = s.probes.places[i * d + j]


cdef inline void covariances(Search* s, int site, int columns, vec* out) noexcept nogil:
    cdef Layout layout = s.walk.layout
    broadcast(lane_of(<double*>s.sites, site, layout.width), LANES, layout.width, s.work)
    pairs(layout, s.work, s.sites, columns, s.scratch, out, NULL, s.work + layout.width)
    scale_by_matern(&s.matern, columns, s.scratch, out)


cdef inline void subtract_rows(const vec* rows, int count, Py_ssize_t stride,
                               const double* weights, Py_ssize_t step, vec* out,
                               int width) noexcept nogil:
    cdef vec total[8]
    cdef int v, _i
    for v in range(width):
        total[v] = out[v]
    for _i in range(count):
        for v in range(width):
            total[v] = total[v] - weights[0] * rows[v]
        rows += stride
        weights += step
    for v in range(width):
        out[v] = total[v]


cdef void condition_on(Search* s, int pivot, int k, int padded) noexcept nogil:
    """Make candidate `pivot` member k: add a row to the factor, and update the variances."""
    cdef int v = 0, columns = (padded + s.probes.count) // LANES
    cdef vec* row = s.factor + k * columns
    cdef const double* weights = <double*>s.factor + pivot
    cdef double scale = 1 / sqrt((<double*>s.variance)[pivot])
    covariances(s, pivot, columns, row)
    while v + 4 <= columns:
        subtract_rows(s.factor + v, k, columns, weights, columns * LANES, row + v, 4)
        v += 4
    while v < columns:
        subtract_rows(s.factor + v, k, columns, weights, columns * LANES, row + v, 1)
        v += 1
    for v in range(columns):
        row[v] = row[v] * scale
        s.variance[v] = s.variance[v] - row[v] * row[v]
    (<double*>s.variance)[pivot] = 0


cdef double score_candidates(Search* s, int k, int padded) noexcept nogil:
    """Bring `cross` up to member k, and return the sum of the gains, which go in `scratch`.

    A gain is the mean share of a probe's variance that the candidate would remove.
    """
    cdef int p, v, probes = s.probes.count, groups = padded // LANES
    cdef const vec* row = s.factor + k * (groups + probes // LANES)
    cdef const double* at_probes = <const double*>(row + groups)
    cdef double* weight = s.weights
    cdef vec* cross = s.cross
    cdef vec x, y, own, even, odd, total = vset(0.0)
    for p in range(probes // LANES):
        x = vmax(s.variance[groups + p], s.floor[groups + p])
        (<vec*>weight)[p] = vset(1.0 / probes) / x
    for v in range(groups):
        own, even, odd = row[v], vset(0.0), vset(0.0)
        for p in range(0, probes, 2):
            x, y = cross[p] - at_probes[p] * own, cross[p + 1] - at_probes[p + 1] * own
            cross[p], cross[p + 1] = x, y
            even, odd = even + weight[p] * x * x, odd + weight[p + 1] * y * y
        s.scratch[v] = vselect(s.variance[v], s.floor[v], (even + odd) / s.variance[v], vset(0.0))
        total = total + s.scratch[v]
        cross += probes
    return lane_sum(total)


cdef inline int first_largest(const vec* values, int groups) noexcept nogil:
    cdef vec most = vset(0.0)
    cdef double largest = 0
    cdef int i
    for i in range(groups):
        most = vmax(values[i], most)
    for i in range(LANES):
        largest = max(largest, (<double*>&most)[i])
    largest /= TIE
    for i in range(groups * LANES):
        if (<const double*>values)[i] > largest:
            return i
    return -1


cdef int choose(Search* s, double* score) noexcept nogil:
    """Fill `chosen` and `gains`. Returns how many are chosen.

    `score` is the mean over the probes of the log of the share of their variance that is left.
    """
    cdef int v, p, width = s.walk.layout.width, pivot = 0, forced = 0, k = 0
    cdef int padded = (s.walk.count + STRIP - 1) // STRIP * STRIP, groups = padded // LANES
    cdef const double* variance = <double*>s.variance
    cdef const double* floor = <double*>s.floor
    cdef double left
    gather_sites(s, padded)
    for v in range(groups + s.probes.count // LANES):
        s.variance[v] = s.sites[v * width + VARIANCE] + s.sites[v * width + NOISE]
        s.floor[v] = 2.0 * JITTER * s.variance[v]
        s.variance[v] = (1.0 + JITTER) * s.variance[v]
    for p in range(s.probes.count):
        covariances(s, padded + p, groups, s.factor)
        for v in range(groups):
            s.cross[v * s.probes.count + p] = s.factor[v]
    memset(s.gains, 0, padded * sizeof(double))

    while pivot >= 0:
        s.chosen[k] = s.candidates[pivot]
        condition_on(s, pivot, k, padded)
        while forced < s.walk.forced and not variance[forced] > floor[forced]:
            forced += 1
        left = score_candidates(s, k, padded)
        k += 1
        if forced < s.walk.forced:
            pivot = forced
        elif k == s.most_members or (k % STRIP == 0 and k >= s.fewest_members
                                     and left < s.tolerance * (1 + k / s.thrift)):
            break
        else:
            pivot = first_largest(s.scratch, groups)
            if pivot >= 0:
                s.gains[pivot] = (<double*>s.scratch)[pivot]
    for v in range(s.walk.count):
        s.gains[v] += (<double*>s.scratch)[v]
    score[0] = 0
    for p in range(padded, padded + s.probes.count):
        score[0] += log(max(variance[p], floor[p]) * 2 * JITTER / floor[p]) / s.probes.count
    return k


cdef bint open_useful(Search* s, double price) noexcept nogil:
    """Replace the nodes that stand for several observations and matter by their grandchildren.

    Returns whether they matter enough in all for that to be worth trying.
    """
    cdef int i, node, wanted, _level, count = s.walk.count
    cdef double total = 0, least = s.worth * price
    for i in range(count):
        s.gains[i] *= s.walk.distinct[s.walk.nodes[i]] > 1
        total += s.gains[i]
    if not total > price:
        return False
    while True:
        wanted = 0
        for i in range(count):
            wanted += s.gains[i] > least
        if count + 3 * wanted <= s.walk.most_candidates:
            break
        least = max(2 * least, JITTER)
    for _level in range(2):
        for i in range(s.walk.count):
            node = s.walk.nodes[i]
            if s.gains[i] > least and s.walk.distinct[node] > 1:
                s.walk.nodes[i] = node + 1
                s.walk.nodes[s.walk.count] = node + 2 * s.walk.size[node + 1]
                s.gains[s.walk.count] = s.gains[i]
                s.walk.count += 1
    return s.walk.count > count


cdef int select_block(const Search* shared, const double* block, int* members,
                      double* memory) noexcept nogil:
    cdef Search s = shared[0]
    cdef int found, k = 0
    cdef double score, price, before = INFINITY
    cdef unsigned mode = flush_subnormals()
    lay_out_search(&s, memory)
    set_metric(&s.walk, block)
    list_candidates(&s.walk)
    if place_probes(&s.probes, &s.walk, block) or elongation(&s.walk) > s.elongation:
        s.tolerance /= s.care if s.walk.forced else s.deep_care
    s.walk.forced = max(s.walk.forced, 1)
    while True:
        found = choose(&s, &score)
        if not k and add_unlike_probes(&s.probes, &s.walk, score):
            found = choose(&s, &score)
        # Finer candidates must pay for the larger set that they lead to, and for another round.
        price = s.tolerance * (1 + found / s.thrift)
        if k and not before - score > 0.25 * price:
            break
        k = found
        memcpy(members, s.chosen, k * sizeof(int))
        if not (before - score > 0.5 * price and open_useful(&s, price)):
            break
        before = score
    while k % STRIP:
        members[k] = 0
        k += 1
    restore_subnormals(mode)
    return k


def select(tree, const double[:, ::1] blocks, const double[:, ::1] probes, rule):
    """Return each block's observations, padded with the blank, and how many: a multiple of 8."""
    cdef const double[:, ::1] box = tree.box, records = tree.records
    cdef const int[::1] size = tree.size, distinct = tree.distinct, best = tree.best
    cdef Search s
    cdef Walk* w = &s.walk
    w.layout, s.matern = layout_for(probes.shape[1], tree.isotropic), read_matern(tree.matern)
    w.box, w.size, w.distinct, w.best = &box[0, 0], &size[0], &distinct[0], &best[0]
    w.records, w.unit_probes, w.probes = &records[0, 0], &probes[0, 0], probes.shape[0]
    w.margin, w.most_near, w.most_candidates = rule.margin, rule.most_near, rule.most_candidates
    w.angle, w.share, w.patience = rule.angle, rule.share, rule.patience
    s.probes.free, s.probes.gap, s.probes.unlike = rule.free_probes, rule.gap, rule.unlike
    s.tolerance, s.worth, s.elongation = rule.tolerance, rule.worth, rule.elongation
    s.care, s.deep_care, s.thrift = rule.care, rule.deep_care, rule.thrift
    s.fewest_members, s.most_members = rule.fewest_members, rule.most_members
    require(blocks.shape[1] == box.shape[1] == 2 * w.layout.d and records.shape[1] == w.layout.width
            and w.probes % STRIP == w.most_candidates % STRIP == s.most_members % STRIP == 0
            and min(w.probes, w.most_candidates) > 0 and 0 < w.most_near <= s.most_members)
    cdef Py_ssize_t i, count = blocks.shape[0]
    cdef int threads = team_size(count // 4)
    cdef double[:, ::1] memory = aligned_rows(threads, lay_out_search(&s, NULL))
    cdef int[:, ::1] members = np.empty((count, s.most_members), dtype=np.intc)
    cdef int[::1] sizes = np.empty(count, dtype=np.intc)
    for i in prange(count, nogil=True, num_threads=threads, schedule="dynamic", chunksize=4):
        sizes[i] = select_block(&s, &blocks[i, 0], &members[i, 0], &memory[omp_get_thread_num(), 0])
    return np.asarray(members), np.asarray(sizes)
