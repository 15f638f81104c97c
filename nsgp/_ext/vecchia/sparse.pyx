"""Solves with a Vecchia factor, for simulation and for diagonals."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from nsgp._ext.vecchia.node cimport Node, read_node
from nsgp._ext.support.threads cimport omp_get_thread_num

include "../support/checks.pxi"

cdef enum:
    GROUP = 16  # nearby targets share most of their ancestors, and so one solve


def solve_forward(const int[:, ::1] neighbors, const int[::1] place,
                  const double[:, ::1] weights, double[:, ::1] values):
    """In place and in order, values[i] += weights[place[i]] @ values[neighbors[i]]; -1 is none."""
    cdef Py_ssize_t i, j, c, columns = values.shape[1]
    cdef double* out
    cdef const double* source
    cdef double x
    require(neighbors.shape[0] == place.shape[0] == weights.shape[0] == values.shape[0]
            and neighbors.shape[1] == weights.shape[1] and columns > 0)
    with nogil:
        for i in range(neighbors.shape[0]):
            out = &values[i, 0]
            for j in range(neighbors.shape[1]):
                if neighbors[i, j] >= 0:
                    x, source = weights[place[i], j], &values[neighbors[i, j], 0]
                    for c in range(columns):
                        out[c] += x * source[c]


cdef inline void push(int* heap, int* size, int node) noexcept nogil:
    cdef int at = size[0]
    size[0] += 1
    while at and heap[(at - 1) >> 1] > node:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = node


cdef inline int pop(int* heap, int* size) noexcept nogil:
    size[0] -= 1
    cdef int least = heap[0], node = heap[size[0]], at = 0, child = 1
    while child < size[0]:
        if child + 1 < size[0] and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= node:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = node
    return least


cdef struct Factor:
    Py_ssize_t k
    const int* neighbors
    const int* place
    const double* weights
    const double* innovation
    const double* importance


cdef void group_variances(const Factor* f, const int* targets, Py_ssize_t count, double* out,
                          double* rows, int* slot, int* free, int* heap) noexcept nogil:
    """Substitute for the targets' ancestors, latest first, so that each one's weights are final.

    A waiting node's weights are at `rows[slot[node]]`. Slots count from 1, and are used again so
    that they stay in cache. `rows` and `slot` are zero before and after.
    """
    cdef double weight[GROUP]
    cdef double total[GROUP]
    cdef double* row
    cdef const int* parents
    cdef const double* regression
    cdef double x, importance
    cdef Py_ssize_t lane, j
    cdef int node, parent, size = 0, freed = 0, used = <int>count
    cdef bint matters
    for lane in range(GROUP):
        total[lane] = 0
    for lane in range(count):
        slot[targets[lane]] = <int>lane + 1
        rows[(lane + 1) * GROUP + lane] = 1
        push(heap, &size, -targets[lane])
    while size:
        node = -pop(heap, &size)
        row, x = rows + <Py_ssize_t>slot[node] * GROUP, f.innovation[node]
        free[freed], slot[node] = slot[node], 0
        freed += 1
        for lane in range(GROUP):
            weight[lane], row[lane] = row[lane], 0
            total[lane] += weight[lane] * weight[lane] * x
        importance, matters = f.importance[node], False
        for lane in range(GROUP):
            if weight[lane] * weight[lane] * importance > total[lane]:
                matters = True
                break
        if not matters:
            continue
        parents, regression = f.neighbors + node * f.k, f.weights + f.place[node] * f.k
        for j in range(f.k):
            parent = parents[j]
            if parent < 0:
                continue
            if not slot[parent]:
                if freed:
                    freed -= 1
                    slot[parent] = free[freed]
                else:
                    used += 1
                    slot[parent] = used
                push(heap, &size, -parent)
            row, x = rows + <Py_ssize_t>slot[parent] * GROUP, regression[j]
            for lane in range(GROUP):
                row[lane] += x * weight[lane]
    for lane in range(count):
        out[lane] = total[lane]


def variances(const int[:, ::1] neighbors, const int[::1] place, const double[:, ::1] weights,
              const double[::1] innovation, const double[::1] importance,
              const int[::1] targets, int threads):
    """Return the variances at `targets` of `solve_forward` of noise with variances `innovation`.

    They are the diagonal of (I - B)^-1 D (I - B)^-T. A node's own ancestors are left out if its
    squared weight times its `importance` is below the variance found so far. Targets are distinct,
    and should be in a spatial order.
    """
    cdef Py_ssize_t n = neighbors.shape[0], count = targets.shape[0], group, first, me
    require(n == place.shape[0] == weights.shape[0] == innovation.shape[0] == importance.shape[0]
            and neighbors.shape[1] == weights.shape[1] > 0 and 0 < count <= n)
    cdef Py_ssize_t groups = (count + GROUP - 1) // GROUP
    threads = <int>max(1, min(threads, groups))
    cdef Factor f = Factor(neighbors.shape[1], &neighbors[0, 0], &place[0], &weights[0, 0],
                           &innovation[0], &importance[0])
    # Only the first few pages of these are ever touched, but for the slots.
    cdef double[:, ::1] rows = np.zeros((threads, (n + 1) * GROUP))
    cdef int[:, :, ::1] lists = np.zeros((threads, 3, n), dtype=np.intc)
    cdef double[::1] out = np.empty(count)
    with nogil:
        for group in prange(groups, num_threads=threads, schedule="dynamic"):
            first, me = group * GROUP, omp_get_thread_num()
            group_variances(&f, &targets[first], min(count - first, <Py_ssize_t>GROUP), &out[first],
                            &rows[me, 0], &lists[me, 0, 0], &lists[me, 1, 0], &lists[me, 2, 0])
    return np.asarray(out)


def precision_diagonal(tree, const double[:, ::1] scalars, const double[::1] weights,
                       const double[::1] cross, const int64_t[::1] first_user,
                       const int[::1] users, const double[::1] user_weights):
    """Return e_j' C^-1 e_j for every node j of an SGV factor.

    z_j enters its own node and those that use it as an observed neighbour (a CSR row), so only
    their paths to the root need eliminating.
    """
    cdef const int64_t[::1] first = tree.first
    cdef const int[::1] nodes = tree.nodes, parent = tree.parent
    cdef Py_ssize_t j, p, n = parent.shape[0]
    cdef double[::1] out = np.zeros(n), offset = np.zeros(n), potential = np.zeros(n)
    cdef int[::1] heap = np.empty(n + 1, dtype=np.intc), seen = np.full(n, -1, dtype=np.intc)
    cdef int i, size = 0
    cdef double error, centre, pull, along_b, along_g
    cdef Node node
    with nogil:
        for j in range(n):
            seen[j] = j
            push(&heap[0], &size, j)
            for p in range(first_user[j], first_user[j + 1]):
                offset[users[p]], seen[users[p]] = user_weights[p], j
                push(&heap[0], &size, users[p])
            while size:
                i = pop(&heap[0], &size)
                node = read_node(&scalars[i, 0])
                error = (i == j) - offset[i]
                centre = offset[i] + node.variance * node.precision * error
                pull = node.shrink * (potential[i] - node.f * centre)
                along_b = error * node.precision + node.prior_share * pull
                along_g = node.shrink * (centre + node.spread * potential[i])
                out[j] += error * error * node.precision - pull * centre - along_g * potential[i]
                offset[i], potential[i] = 0, 0
                for p in range(first[i], first[i + 1]):
                    potential[nodes[p]] += weights[p] * along_b - cross[p] * along_g
                if parent[i] >= 0 and seen[parent[i]] != j:
                    seen[parent[i]] = j
                    push(&heap[0], &size, parent[i])
    return np.asarray(out)
