# A knot GP at fixed sites: mean + sd P V^(-1/2) weights.

import numpy as np

from libc.math cimport NAN

from nsgp._ext.support.simd cimport LANES, flush_subnormals, restore_subnormals, vec, vset


cdef class KnotMatrices:
    """P' and V^(-1/2), and their slopes in the log range. Processes with one range share them.

    `root_terms(range)` gives None if it is absurd, and otherwise V^(-1/2) as a Chebyshev series:
    its flattened terms, its variable, and that variable's slope in the log range.
    """

    cdef Matern matern
    cdef object table, root_terms
    cdef Py_ssize_t n, count
    cdef double scale
    cdef bint usable
    cdef double[:, ::1] squares             # of the distances, (knots, sites)
    cdef double[:, :, ::1] correlations, roots

    def __init__(self, coords, knots, matern, root_terms):
        self.table, self.matern, self.root_terms = matern, read_matern(matern), root_terms
        self.n, self.count, self.scale = len(coords), len(knots), NAN
        self.squares = padded_columns(np.square(coords[:, None] - knots).sum(axis=2))
        self.correlations = np.zeros((2, self.count, in_eights(self.n)))
        self.roots = np.zeros((2, self.count, in_eights(self.count)))

    cdef int set_range(self, double scale) except -1:
        if scale == self.scale:
            return 0
        self.scale, self.usable = NAN, False
        terms = self.root_terms(scale)
        if terms is not None:
            self.combine(terms[0], terms[1], terms[2])
            self.correlate(1 / (scale * scale))
        self.scale, self.usable = scale, terms is not None
        return 0

    cdef int combine(self, const double[:, ::1] terms, double t, double stretch) except -1:
        cdef Py_ssize_t i, j, p, count = self.count
        require(terms.shape[1] == count * count)
        cdef const double* term
        cdef double* value
        cdef double* slope
        cdef double a, b, a_before, b_before
        self.roots[:, :, :] = 0
        for i in range(count):
            value, slope = &self.roots[0, i, 0], &self.roots[1, i, 0]
            # T_p and its slope, by the recurrence, which holds from p = 0 with T_-1 = T_1.
            a, b, a_before, b_before = 1, 0, t, stretch
            for p in range(terms.shape[0]):
                term = &terms[p, i * count]
                for j in range(count):
                    value[j] += a * term[j]
                    slope[j] += b * term[j]
                b, b_before = 2 * (t * b + stretch * a) - b_before, b
                a, a_before = 2 * t * a - a_before, a
        return 0

    cdef void correlate(self, double precision) noexcept nogil:
        cdef Py_ssize_t j, k, blocks = self.squares.shape[1] // LANES
        cdef const vec* square
        cdef vec* c
        cdef vec* slope
        cdef unsigned mode = flush_subnormals()
        for k in range(self.count):
            square = <vec*>&self.squares[k, 0]
            c, slope = <vec*>&self.correlations[0, k, 0], <vec*>&self.correlations[1, k, 0]
            for j in range(blocks):
                c[j], slope[j] = vset(1.0), square[j] * precision
            scale_by_matern_and_slope(&self.matern, blocks, slope, c)
            for j in range(blocks):
                slope[j] = slope[j] * square[j] * (-2 * precision)
        restore_subnormals(mode)


cdef class KnotProcess(Process):
    """`entries` are those of the mean, the SD and the range, and then the weights'."""

    cdef KnotMatrices matrices
    cdef double[::1] weights, solved, solved_bar

    def __init__(self, KnotMatrices matrices, entries):
        Process.__init__(self, np.zeros(matrices.n), entries)
        require(len(entries) == 3 + matrices.count)
        self.matrices = matrices
        self.weights, self.solved, self.solved_bar = np.zeros((3, in_eights(matrices.count)))

    cdef int evaluate(self, const double* values) except -1:
        cdef KnotMatrices m = self.matrices
        cdef Py_ssize_t k, width = self.weights.shape[0]
        m.set_range(values[self.places[2]])
        self.out[:] = values[self.places[0]] if m.usable else NAN
        for k in range(m.count):
            self.weights[k] = values[self.places[3 + k]]
        for k in range(m.count):
            self.solved[k] = dot(&m.roots[0, k, 0], &self.weights[0], width)
            add_multiple(&self.out[0], values[self.places[1]] * self.solved[k],
                         &m.correlations[0, k, 0], self.size)
        return 0

    cdef void adjoint(self, const double* values, double* values_bar) noexcept:
        cdef KnotMatrices m = self.matrices
        cdef Py_ssize_t k, width = self.weights.shape[0]
        cdef double sd = values[self.places[1]], scale_bar = 0
        for k in range(m.count):
            self.solved_bar[k] = dot(&m.correlations[0, k, 0], &self.bar[0], self.size)
            scale_bar += self.solved[k] * dot(&m.correlations[1, k, 0], &self.bar[0], self.size)
            scale_bar += self.solved_bar[k] * dot(&m.roots[1, k, 0], &self.weights[0], width)
        for k in range(m.count):
            values_bar[self.places[3 + k]] += sd * dot(&m.roots[0, k, 0], &self.solved_bar[0],
                                                       width)
        values_bar[self.places[0]] += self.total_bar()
        values_bar[self.places[1]] += dot(&self.solved[0], &self.solved_bar[0], width)
        values_bar[self.places[2]] += sd * scale_bar / values[self.places[2]]
