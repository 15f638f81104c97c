# The nodes of the box tree that may serve a block: single rows nearby, larger nodes farther off.
#
# `Rule` in spatial/conditioning.py explains the settings.

from libc.math cimport INFINITY, fabs, pow, sqrt

from nsgp._ext.support.simd cimport LANES, prefetch, vec, vmin, vset


cdef struct Entry:
    double distance
    float radius
    int node


cdef struct Walk:
    Layout layout
    const double* box
    const int* size
    const int* distinct
    const int* best
    const double* records
    const double* unit_probes   # (probes, d), in the unit box
    int probes, most_near, most_candidates
    double margin, angle, share, patience
    # One thread's work space.
    int waiting, room           # in the heap
    int count, forced           # the first `forced` of `count` nodes are always taken
    Entry* heap
    int* nodes
    double* near                # the block with its margin
    double* root                # R, with R'R the inverse of the anisotropy at the block
    double* point
    vec* white_probes           # (d, probes): R times the probes


cdef void lay_out_walk(Walk* s, vec* base, Py_ssize_t* used) noexcept nogil:
    cdef int d = s.layout.d
    s.room = 8 * s.most_candidates
    s.heap = <Entry*>take(base, used, 2 * s.room // LANES)
    s.nodes = <int*>take(base, used, s.most_candidates // LANES)
    s.near = <double*>take(base, used, 2 * d)
    s.root = <double*>take(base, used, d * d)
    s.point = <double*>take(base, used, d)
    s.white_probes = take(base, used, d * s.probes // LANES)


cdef inline Entry pop_nearest(Walk* s) noexcept nogil:
    s.waiting -= 1
    cdef Entry nearest = s.heap[0], last = s.heap[s.waiting]
    cdef int at = 0, child = 1
    while child < s.waiting:
        child += s.heap[child + 1].distance < s.heap[child].distance
        if not s.heap[child].distance < last.distance:
            break
        s.heap[at] = s.heap[child]
        at, child = child, 2 * child + 1
    s.heap[at] = last
    return nearest


cdef inline void push_node(Walk* s, int node) noexcept nogil:
    """Queue a node by its distance from the probes, in ranges; -1 if it touches the margin."""
    cdef int i, j, p, at = s.waiting, d = s.layout.d, groups = s.probes // LANES
    cdef const double* box = s.box + 2 * d * <Py_ssize_t>node
    cdef double x, side, radius = 0, least = INFINITY
    cdef vec gap, total, nearest = vset(INFINITY)
    cdef bint apart = False
    cdef Entry entry
    prefetch(s.distinct + node)
    prefetch(s.size + node + 1)
    prefetch(s.best + node)
    for i in range(d):
        apart |= (box[i] > s.near[d + i]) | (box[d + i] < s.near[i])
        x, side = 0, 0
        for j in range(i + 1):
            x += s.root[i * d + j] * (box[j] + box[d + j])
            side += fabs(s.root[i * d + j]) * (box[d + j] - box[j])
        s.point[i] = 0.5 * x
        radius += 0.25 * side * side
    for p in range(groups):
        total = vset(0.0)
        for i in range(d):
            gap = s.white_probes[i * groups + p] - s.point[i]
            total = total + gap * gap
        nearest = vmin(total, nearest)
    for i in range(LANES):
        least = min(least, (<double*>&nearest)[i])
    radius = sqrt(radius)
    entry.node, entry.radius = node, radius
    # Rounded, so that a grid's equal distances tie in any units.
    entry.distance = <float>max(sqrt(least) - radius, 0.0) if apart else -1
    s.waiting += 1
    while at and entry.distance < s.heap[(at - 1) >> 1].distance:
        s.heap[at] = s.heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    s.heap[at] = entry


cdef inline double probe_at(const Walk* s, const double* block, int p, int j) noexcept nogil:
    cdef int d = s.layout.d
    return block[j] + s.unit_probes[p * d + j] * (block[d + j] - block[j])


cdef inline double squared_gap(int d, const double* a, const double* b) noexcept nogil:
    cdef double x, total = 0
    cdef int j
    for j in range(d):
        x = max(a[j] - b[d + j], b[j] - a[d + j], 0.0)
        total += x * x
    return total


cdef void set_metric(Walk* s, const double* block) noexcept nogil:
    """Measure distance as the anisotropy of an observation near the block does."""
    cdef int i, j, p, d = s.layout.d
    cdef Py_ssize_t right, node = 0
    cdef double* root = s.root
    cdef double x
    for j in range(d):
        s.near[j] = 0.5 * (block[j] + block[d + j])
        s.near[d + j] = s.near[j]
    while s.distinct[node] > 1:
        right = node + 2 * s.size[node + 1]
        x = TIE * squared_gap(d, s.near, s.box + 2 * d * right)
        node = right if x < squared_gap(d, s.near, s.box + 2 * d * (node + 1)) else node + 1
    cdef const double* half = s.records + <Py_ssize_t>s.best[node] * s.layout.width + COORDS + d
    # Row i of R is what is left of axis i by the earlier rows, in the inner product S.
    for i in range(d):
        for j in range(d):
            root[i * d + j] = i == j
        x = 2 * half[0 if s.layout.isotropic else triangle(i) + i]
        for p in range(0 if s.layout.isotropic else i):
            s.point[0] = 0
            for j in range(p + 1):
                s.point[0] += root[p * d + j] * 2 * half[triangle(i) + j]
            for j in range(p + 1):
                root[i * d + j] -= s.point[0] * root[p * d + j]
            x -= s.point[0] * s.point[0]
        for j in range(i + 1):
            root[i * d + j] /= sqrt(x)
    for i in range(d):
        x = s.margin * (block[d + i] - block[i])
        s.near[i], s.near[d + i] = block[i] - x, block[d + i] + x
        for p in range(s.probes):
            x = 0
            for j in range(i + 1):
                x += root[i * d + j] * probe_at(s, block, p, j)
            (<double*>s.white_probes)[i * s.probes + p] = x


cdef void list_candidates(Walk* s) noexcept nogil:
    """Walk outwards, opening nodes that look wide or hold much of the data met so far."""
    cdef int node, count = 0
    cdef double slack, met = 0
    cdef Entry entry
    s.waiting, s.forced = 0, 0
    push_node(s, 0)
    while s.waiting and count < s.most_candidates // 2:
        entry = pop_nearest(s)
        # Nearer observations screen farther ones, so these may be coarser.
        node, slack = entry.node, 1 + (count / s.patience) * (count / s.patience)
        if s.distinct[node] == 1 or s.waiting + 2 > s.room or (
                (entry.radius <= slack * s.angle * entry.distance or entry.radius == 0)
                and s.distinct[node] <= slack * s.share * met):
            s.nodes[count] = node
            prefetch(s.records + <Py_ssize_t>s.best[node] * s.layout.width)
            count += 1
            met += s.distinct[node]
            s.forced += entry.distance < 0
        else:
            push_node(s, node + 1)
            push_node(s, node + 2 * s.size[node + 1])
    s.count, s.forced = count, min(s.forced, s.most_near)


cdef double elongation(const Walk* s) noexcept nogil:
    """The arithmetic over the geometric mean of the local ranges' inverse squares."""
    cdef int i, j, d = s.layout.d
    cdef double trace = 0, volume = 1
    for i in range(d):
        volume *= pow(s.root[i * d + i], 2.0 / d)
        for j in range(i + 1):
            trace += s.root[i * d + j] * s.root[i * d + j]
    return trace / d / volume
