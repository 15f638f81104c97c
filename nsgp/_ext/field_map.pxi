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
    """The `roots` are the processes of the mean, the SD, the nugget and the anisotropy.

    `maps` has a row of kinds, one of a and one of b. Each of the `others` is a slice of entries,
    the function that gives their values, and its adjoint. The `fixed` values follow the entries'.
    """

    cdef tuple roots, others
    cdef Py_ssize_t size
    cdef object vector_array, values_array
    cdef double[:, ::1] maps
    cdef double[::1] vector, values, slopes

    def __init__(self, roots, double[:, ::1] maps, others, fixed):
        self.roots, self.maps, self.others = tuple(roots), maps, tuple(others)
        self.size = maps.shape[1]
        self.vector = self.vector_array = np.full(self.size, np.nan)
        self.values = self.values_array = np.append(self.vector_array, fixed)
        self.slopes = np.zeros(self.size)
        require(maps.shape[0] == 3 and self.size > 0 and len(self.roots) == 4
                and all((<Process?>root).last < len(self.values) for root in self.roots))

    cdef int constrain(self, const double[::1] u) except -1:
        cdef Py_ssize_t i, first
        cdef double a, b
        require(u.shape[0] == self.size)
        for where, function, _ in self.others:
            first, i = where.start, where.stop
            if memcmp(&u[first], &self.vector[first], (i - first) * sizeof(double)):
                self.values_array[where] = function(np.asarray(u[first:i]))
                memcpy(&self.vector[first], &u[first], (i - first) * sizeof(double))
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
        """Bring the `field` of each root, from the `first` on, to the vector u."""
        self.constrain(u)
        for root in self.roots[first:]:
            (<Process>root).refresh(&self.values[0])

    def pull_back(self, cotangents, const unsigned char[::1] wanted):
        """The gradient in the last u of sum(cotangent * field) over the roots; None skips one.

        It is right where the flags `wanted`, one for each value, are set.
        """
        cdef Process root
        cdef const double[::1] flat
        cdef Py_ssize_t i
        require(wanted.shape[0] == self.values.shape[0] and len(cotangents) == 4)
        gradient = np.zeros(self.values.shape[0])
        cdef double[::1] bar = gradient
        for root, cotangent in zip(self.roots, cotangents):
            if cotangent is not None and root.last >= 0:
                flat = cotangent.ravel()
                require(flat.shape[0] == root.field.size)
                root.refresh(&self.values[0])
                memcpy(&root.bar[0], &flat[0], flat.shape[0] * sizeof(double))
                root.pull_back(&self.values[0], &wanted[0], &bar[0])
        for i in range(self.size):
            bar[i] *= self.slopes[i]
        for where, _, adjoint in self.others:
            if wanted[where.start]:
                gradient[where] = adjoint(self.vector_array[where], self.values_array[where],
                                          gradient[where])
        return gradient[:self.size]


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
