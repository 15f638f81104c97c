# From a standard normal vector to the four fields, and back.

import numpy as np

from libc.math cimport INFINITY, M_PI, M_SQRT1_2, NAN, erfc, exp, log, sqrt
from libc.string cimport memcmp, memcpy

cdef enum:
    # The natural value is a + b u, exp(a + b u) or a + b Phi(u); or else the caller finds it.
    AFFINE = 0
    EXPONENTIAL = 1
    PROBIT = 2


cdef class FieldMap:
    """The `roots` are the processes of the mean, the SD, the nugget and the anisotropy.

    `maps` has a row of kinds, one of a and one of b. Each of the `others` has the first and the
    stop of some entries, an index to them, the function that gives their values, and its adjoint.
    The `fixed` values follow the entries'.
    """

    cdef tuple roots, others
    cdef Py_ssize_t size
    cdef object vector_array, values_array, bar_array
    cdef double[:, ::1] maps
    cdef double[::1] vector, values, slopes, bar

    def __init__(self, roots, double[:, ::1] maps, others, fixed):
        self.roots, self.maps, self.others = tuple(roots), maps, tuple(others)
        self.size = maps.shape[1]
        self.vector = self.vector_array = np.full(self.size, np.nan)
        self.values = self.values_array = np.append(self.vector_array, fixed)
        self.slopes, self.bar = np.zeros(self.size), np.zeros(len(self.values))
        self.bar_array = np.asarray(self.bar)[:self.size]
        require(all([0 <= other[0] < other[1] <= self.size for other in self.others]))
        require(maps.shape[0] == 3 and self.size > 0 and len(self.roots) == 4
                and all((<Process?>root).last < len(self.values) for root in self.roots))

    cdef int constrain(self, const double[::1] u) except -1:
        cdef Py_ssize_t i, first, stop
        cdef double a, b
        require(u.shape[0] == self.size)
        for first, stop, where, function, _ in self.others:
            if memcmp(&u[first], &self.vector[first], (stop - first) * sizeof(double)):
                memcpy(&self.vector[first], &u[first], (stop - first) * sizeof(double))
                try:
                    self.values_array[where] = function(self.vector_array[where])
                except BaseException:
                    self.vector[first] = NAN
                    raise
        for i in range(self.size):
            a, b, self.vector[i] = self.maps[1, i], self.maps[2, i], u[i]
            if self.maps[0, i] == AFFINE:
                self.values[i], self.slopes[i] = a + b * u[i], b
            elif self.maps[0, i] == EXPONENTIAL:
                self.values[i] = exp(a + b * u[i])
                self.slopes[i] = b * self.values[i]
            elif self.maps[0, i] == PROBIT:
                self.values[i] = a + b * 0.5 * erfc(-M_SQRT1_2 * u[i])
                self.slopes[i] = b * exp(-0.5 * u[i] * u[i]) / sqrt(2 * M_PI)
            else:
                self.slopes[i] = 1
        return 0

    cdef inline Process root(self, Py_ssize_t slot):
        return <Process>self.roots[slot]

    cpdef int update(self, const double[::1] u, Py_ssize_t first=0) except -1:
        """Bring the `field` of each root, from the `first` on, to the vector u."""
        cdef Py_ssize_t slot
        self.constrain(u)
        for slot in range(max(first, 0), 4):
            self.root(slot).refresh(&self.values[0])
        return 0

    cdef object gradient(self, const unsigned char[::1] wanted, int slots):
        """From the `bar` of the roots whose bits are set in `slots`."""
        cdef Py_ssize_t i
        require(wanted.shape[0] == self.values.shape[0])
        cdef double* bar = &self.bar[0]
        self.bar[:] = 0
        for i in range(4):
            if slots >> i & 1:
                self.root(i).pull_back(&self.values[0], &wanted[0], bar)
        for i in range(self.size):
            bar[i] *= self.slopes[i]
        gradient = self.bar_array.copy()
        for i, _, where, _, adjoint in self.others:
            if wanted[i]:
                gradient[where] = adjoint(self.vector_array[where], self.values_array[where],
                                          gradient[where])
        return gradient

    def pull_back(self, cotangents, const unsigned char[::1] wanted):
        """The gradient in the last u of sum(cotangent * field) over the roots; None skips one.

        It is right where the flags `wanted`, one for each value, are set.
        """
        cdef const double[::1] flat
        cdef int slot, slots = 0
        for slot in range(4):
            if cotangents[slot] is not None and self.root(slot).last >= 0:
                flat = cotangents[slot].ravel()
                require(flat.shape[0] == self.root(slot).field.size)
                self.root(slot).refresh(&self.values[0])
                memcpy(&self.root(slot).bar[0], &flat[0], flat.shape[0] * sizeof(double))
                slots |= 1 << slot
        return self.gradient(wanted, slots)


cdef class ExactDensity:
    """The exact log likelihood of the vector u, in one call.

    `columns` are the data, and then the design of any mean that is integrated out.
    """

    cdef FieldMap source
    cdef ExactFactor factor
    cdef FieldArrays f
    cdef GradientArrays g
    cdef double[::1] data
    cdef double[:, ::1] columns, work, transform
    cdef object transform_array

    def __init__(self, FieldMap source not None, ExactFactor factor not None, columns):
        cdef Py_ssize_t n = factor.n, d = factor.layout.d
        self.source, self.factor = source, factor
        self.columns, self.data = np.array(columns, order="C"), np.array(columns[:, 0])
        require(columns.shape == (n, factor.count) and source.root(3).field.shape == (n, d, d)
                and all([root.field.shape == (n,) for root in source.roots[:3]]))
        self.work, self.transform_array = np.zeros((2, factor.count, factor.count))
        self.transform = self.transform_array
        self.f = FieldArrays(factor.layout, n, &source.root(1).out[0], &source.root(2).out[0],
                             &source.root(3).out[0])
        self.g = GradientArrays(&source.root(0).bar[0], &source.root(1).bar[0],
                                &source.root(2).bar[0], &source.root(3).bar[0])

    def evaluate(self, const double[::1] u, const unsigned char[::1] wanted=None):
        """Return it, its gradient if any is `wanted`, and the matrix of `regress_gram`; or None."""
        cdef Py_ssize_t i
        cdef double log_det, more, quadratic, value
        self.source.update(u)
        cdef const double* mean = &self.source.root(0).out[0]
        for i in range(self.f.n):
            self.columns[i, 0] = self.data[i] - mean[i]
        if not self.factor.pack_fields(&self.f):
            return None
        log_det = self.factor.factor(&self.f, self.columns)
        more, quadratic = regress_columns(self.factor.gram, self.work, self.transform)
        value = -0.5 * (log_det + more + quadratic + self.f.n * log(2 * M_PI))
        if not -INFINITY < value < INFINITY:
            return None
        if wanted is None:
            return value, None, self.transform_array.copy()
        self.factor.differentiate(&self.f, self.transform, &self.g)
        return value, self.source.gradient(wanted, 15), self.transform_array.copy()


def planar_extremes(const double[:, :, ::1] matrices):
    """The largest diagonal entry and the least determinant of matrices, (n, 2, 2); or NaN."""
    cdef double largest = -INFINITY, least = INFINITY, a, b, c, determinant
    cdef Py_ssize_t i
    require(matrices.shape[1] == 2 and matrices.shape[2] == 2)
    for i in range(matrices.shape[0]):
        a, b, c = matrices[i, 0, 0], matrices[i, 0, 1], matrices[i, 1, 1]
        determinant = a * c - b * b
        if determinant != determinant:
            return NAN, NAN
        largest, least = max(largest, max(a, c)), min(least, determinant)
    return largest, least
