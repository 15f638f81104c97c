# From a standard normal vector to the four fields, and back.

import numpy as np

from libc.math cimport INFINITY, M_PI, M_SQRT1_2, NAN, erfc, exp, sqrt
from libc.string cimport memcmp, memcpy

cdef enum:
    # The natural value is a + b u, exp(a + b u) or a + b Phi(u); or else the caller finds it.
    AFFINE = 0
    EXPONENTIAL = 1
    PROBIT = 2


cdef class FieldMap:
    """Turns the vector u into the parameters' natural values, and those into the fields.

    `roots` are the processes of the mean, the SD, the nugget and the anisotropy. `maps`, (3, size),
    has each entry's kind of prior, its a and its b. `others` describes the parameters with any
    other prior. Each has the start and the stop of its entries in u, an index to them, the Python
    function that gives their values, and that function's adjoint. `fixed` lists known numbers,
    which the processes find after the last of u's values.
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

    def update(self, const double[::1] u, Py_ssize_t first=0):
        """Compute the `field` of each root, from the `first` on, for the vector u."""
        cdef Py_ssize_t slot
        self.constrain(u)
        for slot in range(max(first, 0), 4):
            (<Process>self.roots[slot]).refresh(&self.values[0])

    def pull_back(self, cotangents, const unsigned char[::1] wanted):
        """Return the gradient in u of the sum of cotangent * field over the four roots.

        It is taken at the last `update`'s u, and a cotangent of None leaves its root out. `wanted`
        has a flag for each value, and only the flagged entries of the result are complete.
        """
        cdef const double[::1] flat
        cdef Process root
        cdef Py_ssize_t i
        require(wanted.shape[0] == self.values.shape[0])
        self.bar[:] = 0
        for i in range(4):
            root = self.roots[i]
            if cotangents[i] is not None and root.last >= 0:
                flat = cotangents[i].ravel()
                require(flat.shape[0] == root.field.size)
                root.refresh(&self.values[0])
                memcpy(&root.bar[0], &flat[0], flat.shape[0] * sizeof(double))
                root.pull_back(&self.values[0], &wanted[0], &self.bar[0])
        for i in range(self.size):
            self.bar[i] *= self.slopes[i]
        gradient = self.bar_array.copy()
        for i, _, where, _, adjoint in self.others:
            if wanted[i]:
                gradient[where] = adjoint(self.vector_array[where], self.values_array[where],
                                          gradient[where])
        return gradient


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
