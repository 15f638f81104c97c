"""A map from white noise to nearly the posterior of a Vecchia process, and its adjoint.

Node i's prior is x_i ~ N(b' x_q - e, d), given its earlier neighbours q. Its own pseudo-observation
and its descendants add exp(-f x_i^2 / 2 - x_i g' x_q + h x_i). Nodes are integrated out from the
last to the first, and fill outside the graph is dropped: an incomplete Cholesky factor (Schaefer,
Katzfuss and Owhadi 2021). It is exact if each node has all earlier ones as neighbours.

A node with an infinite f is pinned at zero. Nodes are in their order; -1 is no neighbour.
"""

import numpy as np

from libc.math cimport fmax, log, sqrt

include "../support/checks.pxi"


cdef struct Node:
    double shrink     # 1 / (1 + d f)
    double curvature  # the precision that f gives to the prior mean
    double spread     # the variance given x_q
    double offset     # the mean at x_q = 0


cdef inline Node read_node(double d, double e, double f, double h) noexcept nogil:
    f = fmax(f, 0)  # the dropped fill can make it negative
    cdef double shrink = 1 / (1 + d * f)
    return Node(shrink, 1 / (d + 1 / f), d * shrink, shrink * (d * h - e))


cdef class Factor:
    """Arrays are (n,), but for `neighbors` and b, (n, k). f and h start as the rows' own."""

    cdef const int[:, ::1] neighbors
    cdef const double[:, ::1] b
    cdef const double[::1] d, e
    cdef double[:, ::1] g
    cdef double[::1] f, h
    cdef Py_ssize_t n, k
    cdef readonly double log_det

    def __init__(self, neighbors, b, d, e, f, h):
        self.neighbors, self.b, self.d, self.e = neighbors, b, d, e
        self.n, self.k = neighbors.shape
        require(b.shape == neighbors.shape and common_length((d, e, f, h)) == self.n)
        self.f, self.h, self.g = np.array(f), np.array(h), np.zeros(b.shape)
        cdef int[::1] place = np.full(self.n + 1, -1, dtype=np.intc)
        with nogil:
            self.eliminate(&place[1])

    cdef inline Node node(self, Py_ssize_t i) noexcept nogil:
        return read_node(self.d[i], self.e[i], self.f[i], self.h[i])

    cdef inline Py_ssize_t mark(self, Py_ssize_t i, int* place, bint on) noexcept nogil:
        """Record or clear the place of each of a node's neighbours, and count them."""
        cdef int a = 0
        while a < self.k and self.neighbors[i, a] >= 0:
            place[self.neighbors[i, a]] = a if on else -1
            a += 1
        return a

    cdef void eliminate(self, int* place) noexcept nogil:
        cdef Py_ssize_t i, a, j, p, c
        cdef const double* b
        cdef const double* g
        cdef double along_b, along_g
        cdef Node node
        self.log_det = 0
        for i in range(self.n - 1, -1, -1):
            node, b, g = self.node(i), &self.b[i, 0], &self.g[i, 0]
            if node.shrink != 0:
                self.log_det += 0.5 * log(node.spread)
            for a in range(self.mark(i, place, True)):
                p = self.neighbors[i, a]
                along_b = node.curvature * b[a] + node.shrink * g[a]
                along_g = node.shrink * b[a] - node.spread * g[a]
                self.f[p] += along_b * b[a] + along_g * g[a]
                self.h[p] += ((node.curvature * self.e[i] + node.shrink * self.h[i]) * b[a]
                              - node.offset * g[a])
                for j in range(self.k):
                    c = place[self.neighbors[p, j]]
                    if c >= 0:
                        self.g[p, j] += along_b * b[c] + along_g * g[c]
            self.mark(i, place, False)

    def color(self, const double[::1] white):
        """Return x. The Jacobian has the log determinant `log_det`, without the pinned nodes."""
        cdef double[::1] padded = np.zeros(self.n + 1)
        cdef double* x = &padded[1]
        cdef Py_ssize_t i, a
        cdef double total
        cdef Node node
        require(white.shape[0] == self.n)
        with nogil:
            for i in range(self.n):
                node = self.node(i)
                total = node.offset + sqrt(node.spread) * white[i]
                for a in range(self.k):
                    total += ((node.shrink * self.b[i, a] - node.spread * self.g[i, a])
                              * x[self.neighbors[i, a]])
                x[i] = total
        return np.asarray(padded)[1:]

    def pull_back(self, slope):
        """From a gradient in x to that in the white noise, and in each node's conditional mean."""
        cdef double[::1] padded = np.append(0.0, slope), white = np.empty(self.n)
        cdef double* bar = &padded[0] + 1
        cdef Py_ssize_t i, a
        cdef Node node
        require(padded.shape[0] == self.n + 1)
        with nogil:
            for i in range(self.n - 1, -1, -1):
                node = self.node(i)
                white[i] = sqrt(node.spread) * bar[i]
                for a in range(self.k):
                    bar[self.neighbors[i, a]] += bar[i] * (
                        node.shrink * self.b[i, a] - node.spread * self.g[i, a])
        return np.asarray(white), np.asarray(padded)[1:]

    def adjoint(self, const double[::1] white, const double[::1] x, const double[::1] mean_bar):
        """The gradient in b, d, e, f and h of a function of x, plus `log_det`."""
        cdef Py_ssize_t i, a, j, p, c, count, n = self.n, k = self.k
        require(white.shape[0] == x.shape[0] == mean_bar.shape[0] == n)
        cdef double[:, ::1] b_bar = np.zeros((n, k)), g_bar = np.zeros((n, k))
        cdef double[::1] d_bar = np.empty(n), e_bar = np.empty(n)
        cdef double[::1] f_bar = np.empty(n), h_bar = np.empty(n)
        # Twice the adjoint of a node's message, times b and times g.
        cdef double[::1] sb = np.empty(k), sg = np.empty(k)
        cdef int[::1] places = np.full(n + 1, -1, dtype=np.intc)
        cdef int* place = &places[1]
        cdef const double* b
        cdef const double* g
        cdef double entry, pull, offset_bar, shrink_bar, curvature_bar, spread_bar, hb, c_bar
        cdef Node node
        with nogil:
            for i in range(n):
                node, b, g = self.node(i), &self.b[i, 0], &self.g[i, 0]
                count = self.mark(i, place, True)
                for a in range(count):
                    entry = 2 * f_bar[self.neighbors[i, a]]
                    sb[a], sg[a] = entry * b[a], entry * g[a]
                for a in range(count):
                    p = self.neighbors[i, a]
                    for j in range(k):
                        c = place[self.neighbors[p, j]]
                        if c >= 0:
                            entry = g_bar[p, j]
                            sb[a] += entry * b[c]
                            sg[a] += entry * g[c]
                            sb[c] += entry * b[a]
                            sg[c] += entry * g[a]
                self.mark(i, place, False)

                pull = node.curvature * self.e[i] + node.shrink * self.h[i]
                offset_bar, shrink_bar, curvature_bar, spread_bar, hb = mean_bar[i], 0, 0, 0, 0
                for a in range(count):
                    p = self.neighbors[i, a]
                    c_bar = mean_bar[i] * x[p]
                    hb += h_bar[p] * b[a]
                    offset_bar -= h_bar[p] * g[a]
                    curvature_bar += 0.5 * b[a] * sb[a]
                    shrink_bar += b[a] * (sg[a] + c_bar)
                    spread_bar -= g[a] * (0.5 * sg[a] + c_bar)
                    b_bar[i, a] = (node.curvature * sb[a] + node.shrink * (sg[a] + c_bar)
                                   + pull * h_bar[p])
                    g_bar[i, a] = (node.shrink * sb[a] - node.spread * (sg[a] + c_bar)
                                   - node.offset * h_bar[p])
                curvature_bar += self.e[i] * hb
                shrink_bar += self.h[i] * hb - self.e[i] * offset_bar
                spread_bar += self.h[i] * offset_bar
                if node.shrink != 0:
                    spread_bar += 0.5 * (mean_bar[i] * white[i] / sqrt(node.spread)
                                         + 1 / node.spread)
                e_bar[i] = node.curvature * hb - node.shrink * offset_bar
                h_bar[i] = node.shrink * hb + node.spread * offset_bar
                d_bar[i] = (node.shrink * (node.shrink * spread_bar - node.curvature * shrink_bar)
                            - node.curvature * node.curvature * curvature_bar)
                f_bar[i] = 0 if self.f[i] < 0 else (
                    node.shrink * (node.shrink * curvature_bar - node.spread * shrink_bar)
                    - node.spread * node.spread * spread_bar)
        return [np.asarray(b_bar), np.asarray(d_bar), np.asarray(e_bar), np.asarray(f_bar),
                np.asarray(h_bar)]
