"""Solves with a Vecchia factor: simulation, and the diagonal of the precision."""

import numpy as np

from libc.stdint cimport int64_t

from nsgp._ext.node cimport Node, read_node


def solve_forward(const int[:, ::1] neighbors, const int[::1] place,
                  const double[:, ::1] weights, double[:, ::1] values):
    """In place and in order, values[i] += weights[place[i]] @ values[neighbors[i]]; -1 is none."""
    cdef Py_ssize_t i, j, c, columns = values.shape[1]
    cdef double* out
    cdef const double* source
    cdef double x
    if not (neighbors.shape[0] == place.shape[0] == weights.shape[0] == values.shape[0]
            and neighbors.shape[1] == weights.shape[1] and columns > 0):
        raise ValueError("the arrays' shapes do not agree")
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
