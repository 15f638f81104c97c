# The built-in processes at fixed sites, as functions of one vector of natural values.
#
# Each keeps its last field, and recomputes it only when an entry that it depends on has changed.

import numpy as np

from libc.math cimport M_PI_2, log, sqrt
from libc.string cimport memcmp, memcpy

from nsgp._ext.support.simd cimport LANES, vec


cdef class Process:
    """A known field, and the base of the processes that depend on the values at `entries`.

    `out` holds the field, and `bar` a derivative in it. `seen` has the values that gave `out`.
    """

    cdef readonly object field, entries
    cdef tuple children
    cdef Py_ssize_t n, size                 # sites, and doubles in the padded field
    cdef Py_ssize_t last                    # the highest entry
    cdef Py_ssize_t[::1] places             # the entries in the order given, and the children's
    cdef double[::1] out, bar, seen
    cdef bint fresh

    def __init__(self, field, entries=(), children=()):
        shape = np.shape(field)
        self.n, self.size, self.children = shape[0], in_eights(np.size(field)), tuple(children)
        require(self.n > 0 and all(child.field.shape == (self.n,) for child in self.children))
        self.out, self.bar = np.zeros((2, self.size))
        self.field = np.asarray(self.out)[:np.size(field)].reshape(shape)
        self.field[...] = field
        parts = [np.array(entries, np.intp), *[child.entries for child in self.children]]
        self.entries = np.concatenate(parts)
        require(self.entries.min(initial=0) >= 0)
        self.places, self.seen = self.entries, np.zeros(len(self.entries))
        self.last = self.entries.max(initial=-1)

    cdef int evaluate(self, const double* values) except -1:
        return 0

    cdef void adjoint(self, const double* values, double* values_bar) noexcept:
        """Add the derivatives of sum(bar * field), and set each child's `bar`."""

    cdef int refresh(self, const double* values) except -1:
        cdef Py_ssize_t i
        for i in range(self.places.shape[0]):
            if memcmp(&self.seen[i], values + self.places[i], sizeof(double)):
                self.seen[i], self.fresh = values[self.places[i]], False
        if not self.fresh:
            for child in self.children:
                (<Process>child).refresh(values)
            self.evaluate(values)
            self.fresh = True
        return 0

    cdef void pull_back(self, const double* values, const unsigned char* wanted,
                        double* values_bar) noexcept:
        cdef Py_ssize_t i
        for i in range(self.places.shape[0]):
            if wanted[self.places[i]]:
                self.adjoint(values, values_bar)
                for child in self.children:
                    (<Process>child).pull_back(values, wanted, values_bar)
                return

    cdef inline Process child(self, Py_ssize_t i):
        return <Process>self.children[i]

    cdef double total_bar(self) noexcept:
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.n):
            total += self.bar[i]
        return total


cdef class ConstantProcess(Process):
    """`factor` times the link of one value: "identity", "log" or "angle"."""

    cdef bint logarithm, angle
    cdef double factor

    def __init__(self, Py_ssize_t n, Py_ssize_t entry, str link, double factor):
        Process.__init__(self, np.zeros(n), [entry])
        self.logarithm, self.angle, self.factor = link == "log", link == "angle", factor

    cdef int evaluate(self, const double* values) except -1:
        cdef double x = values[self.places[0]]
        if self.angle:
            x = log(x / (M_PI_2 - x))
        self.out[:self.n] = self.factor * (log(x) if self.logarithm else x)
        return 0

    cdef void adjoint(self, const double* values, double* values_bar) noexcept:
        cdef double x = values[self.places[0]], slope = x if self.logarithm else 1
        if self.angle:
            slope = x * (1 - x / M_PI_2)
        values_bar[self.places[0]] += self.factor * self.total_bar() / slope


cdef double[:, ::1] padded_columns(design):
    """The transpose of `design`, with zeros after each row."""
    rows = np.zeros((design.shape[1], in_eights(len(design))))
    rows[:, :len(design)] = design.T
    return rows


cdef class LinearProcess(Process):
    cdef double[:, ::1] columns

    def __init__(self, design, entries):
        Process.__init__(self, np.zeros(len(design)), entries)
        require(design.shape[1] == len(entries))
        self.columns = padded_columns(design)

    cdef int evaluate(self, const double* values) except -1:
        cdef Py_ssize_t j
        self.out[:] = 0
        for j in range(self.columns.shape[0]):
            add_multiple(&self.out[0], values[self.places[j]], &self.columns[j, 0], self.size)
        return 0

    cdef void adjoint(self, const double* values, double* values_bar) noexcept:
        cdef Py_ssize_t j
        for j in range(self.columns.shape[0]):
            values_bar[self.places[j]] += dot(&self.bar[0], &self.columns[j, 0], self.size)


cdef class ExponentialProcess(Process):
    def __init__(self, Process child):
        Process.__init__(self, child.field, (), [child])

    cdef int evaluate(self, const double* values) except -1:
        cdef const vec* source = <vec*>&self.child(0).out[0]
        cdef Py_ssize_t j
        for j in range(self.size // LANES):
            (<vec*>&self.out[0])[j] = exponential(source[j])
        return 0

    cdef void adjoint(self, const double* values, double* values_bar) noexcept:
        cdef double* bar = &self.child(0).bar[0]
        cdef Py_ssize_t i
        for i in range(self.n):
            bar[i] = self.bar[i] * self.out[i]


cdef class IsotropicProcess(Process):
    """The child's field, a squared range, times the identity."""

    cdef Py_ssize_t d

    def __init__(self, Process child, Py_ssize_t d):
        Process.__init__(self, np.zeros((child.n, d, d)), (), [child])
        self.d = d

    cdef int evaluate(self, const double* values) except -1:
        cdef const double* source = &self.child(0).out[0]
        cdef Py_ssize_t i, j, d = self.d
        for i in range(self.n):
            for j in range(d):
                self.out[i * d * d + j * (d + 1)] = source[i]
        return 0

    cdef void adjoint(self, const double* values, double* values_bar) noexcept:
        cdef double* bar = &self.child(0).bar[0]
        cdef Py_ssize_t i, j, d = self.d
        for i in range(self.n):
            bar[i] = 0
            for j in range(d):
                bar[i] += self.bar[i * d * d + j * (d + 1)]


cdef class ComponentwiseProcess(Process):
    cdef double[:, ::1] bars

    def __init__(self, Process first, Process second, Process logit):
        Process.__init__(self, np.zeros((first.n, 2, 2)), (), [first, second, logit])
        self.bars = np.zeros((3, self.n))

    cdef int evaluate(self, const double* values) except -1:
        cdef const double* first = &self.child(0).out[0]
        cdef const double* second = &self.child(1).out[0]
        cdef const double* logit = &self.child(2).out[0]
        cdef Py_ssize_t i
        for i in range(0, self.n, LANES):
            fill_ellipses(first + i, second + i, logit + i, min(LANES, self.n - i),
                          &self.out[4 * i])
        return 0

    cdef void adjoint(self, const double* values, double* values_bar) noexcept:
        cdef const double* first = &self.child(0).out[0]
        cdef const double* second = &self.child(1).out[0]
        cdef const double* logit = &self.child(2).out[0]
        cdef Py_ssize_t i
        for i in range(0, self.n, LANES):
            fill_ellipses_adjoint(first + i, second + i, logit + i, &self.bar[4 * i],
                                  min(LANES, self.n - i), &self.bars[0, i], self.n)
        for i in range(3):
            memcpy(&self.child(i).bar[0], &self.bars[i, 0], self.n * sizeof(double))


cdef class CovarianceRegressionProcess(Process):
    """In the plane: Psi, from its diagonal and correlation, plus the children's outer product."""

    def __init__(self, Process first, Process second, psi, Py_ssize_t correlation):
        require(len(psi) == 2)
        Process.__init__(self, np.zeros((first.n, 2, 2)), [*psi, correlation], [first, second])

    cdef int evaluate(self, const double* values) except -1:
        cdef const double* x = &self.child(0).out[0]
        cdef const double* y = &self.child(1).out[0]
        cdef double xx = values[self.places[0]], yy = values[self.places[1]]
        cdef double xy = values[self.places[2]] * sqrt(xx) * sqrt(yy)
        cdef Py_ssize_t i
        for i in range(self.n):
            self.out[4 * i], self.out[4 * i + 3] = xx + x[i] * x[i], yy + y[i] * y[i]
            self.out[4 * i + 1] = self.out[4 * i + 2] = xy + x[i] * y[i]
        return 0

    cdef void adjoint(self, const double* values, double* values_bar) noexcept:
        cdef Process x = self.child(0), y = self.child(1)
        cdef double xx = 0, yy = 0, xy = 0, cross
        cdef Py_ssize_t i
        for i in range(self.n):
            cross = self.bar[4 * i + 1] + self.bar[4 * i + 2]
            xx, yy, xy = xx + self.bar[4 * i], yy + self.bar[4 * i + 3], xy + cross
            x.bar[i] = 2 * self.bar[4 * i] * x.out[i] + cross * y.out[i]
            y.bar[i] = 2 * self.bar[4 * i + 3] * y.out[i] + cross * x.out[i]
        xy *= sqrt(values[self.places[0]]) * sqrt(values[self.places[1]])
        values_bar[self.places[2]] += xy
        xy *= 0.5 * values[self.places[2]]
        values_bar[self.places[0]] += xx + xy / values[self.places[0]]
        values_bar[self.places[1]] += yy + xy / values[self.places[1]]
