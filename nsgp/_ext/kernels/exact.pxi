# The exact likelihood of a matrix that fits in cache, where each call to LAPACK would show.

import numpy as np

from libc.math cimport NAN, isfinite, log

from nsgp._ext.support.simd cimport LANES, lane_sum, vec, vset


cdef inline Py_ssize_t in_eights(Py_ssize_t count) noexcept nogil:
    return (count + 7) // 8 * 8


cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    """Over a multiple of 8 entries."""
    cdef vec even = vset(0.0), odd = vset(0.0)
    cdef Py_ssize_t j, blocks = count // LANES
    for j in range(0, blocks - 1, 2):
        even = even + (<const vec*>a)[j] * (<const vec*>b)[j]
        odd = odd + (<const vec*>a)[j + 1] * (<const vec*>b)[j + 1]
    if blocks % 2:
        even = even + (<const vec*>a)[blocks - 1] * (<const vec*>b)[blocks - 1]
    return lane_sum(even + odd)


cdef inline void add_multiple(double* out, double factor, const double* x,
                              Py_ssize_t count) noexcept nogil:
    """Over a multiple of 8 entries."""
    cdef Py_ssize_t j
    for j in range(count // LANES):
        (<vec*>out)[j] = (<vec*>out)[j] + factor * (<const vec*>x)[j]


cdef void solve_transposed(const double* upper, Py_ssize_t size, double* rows,
                           Py_ssize_t count) noexcept nogil:
    """Each of the rows becomes U'^-1 times itself."""
    cdef Py_ssize_t i, j, c, later
    cdef const double* u
    cdef double* x
    cdef double inverse, solved
    for i in range(size):
        u, later = upper + i * size, i // 8 * 8 + 8
        inverse = 1 / u[i]
        for c in range(count):
            x = rows + c * size
            solved = x[i] * inverse
            x[i] = solved
            for j in range(i + 1, later):
                x[j] -= solved * u[j]
            add_multiple(x + later, -solved, u + later, size - later)


cdef void solve_factor(const double* upper, Py_ssize_t size, double* rows,
                       Py_ssize_t count) noexcept nogil:
    """Each of the rows becomes U^-1 times itself."""
    cdef Py_ssize_t i, j, c, later
    cdef const double* u
    cdef double* x
    cdef double inverse, total
    for i in range(size - 1, -1, -1):
        u, later = upper + i * size, i // 8 * 8 + 8
        inverse = 1 / u[i]
        for c in range(count):
            x = rows + c * size
            total = x[i] - dot(u + later, x + later, size - later)
            for j in range(later - 1, i, -1):
                total -= u[j] * x[j]
            x[i] = total * inverse


cdef inline double total_variance(const Sum* s, Py_ssize_t i) noexcept nogil:
    return variance_of(s, i) + s.fields[0].nugget[i] * s.fields[0].nugget[i]


cdef class ExactFactor:
    """The factor U'U = C + nugget^2, and W = U'^-1 Z for data columns Z, (n, count).

    `gram` is W'W. `log_det` is log|U'U|, or NaN if a squared pivot is not above `singular` times
    its variance.
    """

    cdef readonly double log_det
    cdef readonly object gram
    cdef object coords, fields, matern
    cdef double[:, ::1] upper, white        # U and W', padded to a multiple of 8 sites

    def __init__(self, coords, fields, matern, const double[:, :] columns, double singular):
        self.coords, self.fields, self.matern = coords, fields, matern
        self.upper = covariance(coords, fields, coords, fields, matern, True)
        cdef Sum f
        read_sum(&f, fields, coords.shape[1], matern)
        cdef Py_ssize_t i, a, b, size = self.upper.shape[0], count = columns.shape[1]
        cdef double pivot
        require(columns.shape[0] == f.n and count > 0)
        self.white, self.gram = np.zeros((count, size)), np.zeros((count, count))
        for i in range(size):
            self.upper[i, i] = total_variance(&f, i) if i < f.n else 1
        self.log_det = 0 if factor_panels(&self.upper[0, 0], size) else NAN
        for i in range(f.n):
            pivot = self.upper[i, i] * self.upper[i, i]
            self.log_det += log(pivot) if pivot > singular * total_variance(&f, i) else NAN
            for a in range(count):
                if not isfinite(columns[i, a]):
                    raise InvalidFields
                self.white[a, i] = columns[i, a]
        solve_transposed(&self.upper[0, 0], size, &self.white[0, 0], count)
        cdef double[:, ::1] gram = self.gram
        for a in range(count):
            for b in range(a + 1):
                gram[a, b] = gram[b, a] = dot(&self.white[a, 0], &self.white[b, 0], size)

    def gradient(self, const double[:, :] transform):
        """Return the derivatives of -(log|U'U| + |W T|^2) / 2 in the fields, for a matrix T.

        The one in the mean takes the first column of Z T as the residual.
        """
        cdef Py_ssize_t i, a, c, size = self.upper.shape[0], count = transform.shape[1]
        cdef vec* row
        require(transform.shape[0] == self.white.shape[0] and count > 0)
        solved_array, weights_array = np.zeros((count, size)), aligned_empty(size, size)
        cdef double[:, ::1] solved = solved_array, weights = weights_array
        for c in range(count):
            for a in range(transform.shape[0]):
                add_multiple(&solved[c, 0], transform[a, c], &self.white[a, 0], size)
        solve_factor(&self.upper[0, 0], size, &solved[0, 0], count)
        # The adjoint's weights are the outer product of `solved`, less the inverse of U'U.
        invert_factor(&self.upper[0, 0], size, &weights[0, 0])
        square_inverse(&weights[0, 0], size)
        for i in range(size):
            row = <vec*>&weights[i, 0]
            for a in range(in_eights(i + 1) // LANES):
                row[a] = -row[a]
            for c in range(count):
                add_multiple(&weights[i, 0], solved[c, i], &solved[c, 0], in_eights(i + 1))
        found = covariance_adjoint(self.coords, self.fields, self.matern, weights_array)
        found[0] = (solved_array[0, :len(self.coords)], *found[0][1:])
        return found
