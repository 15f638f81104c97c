# The exact likelihood of a matrix that fits in cache, where each call to LAPACK would show.

import numpy as np

from libc.math cimport NAN, log, sqrt

from nsgp._ext.simd cimport LANES, lane_sum, vec, vset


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


def whiten_in_cache(double[:, ::1] matrix, fields, const double[:, :] columns, double singular):
    """Give `covariance`'s upper triangle its diagonal, and overwrite it with its factor U.

    Returns log|U'U|, the Gram matrix of W = U'^-1 columns, and W'. The first is NaN if a squared
    pivot is not above `singular` times its variance.
    """
    cdef const double[::1] sd = fields.sd, nugget = fields.nugget
    cdef Py_ssize_t i, a, b, n = sd.shape[0], size = matrix.shape[0], count = columns.shape[1]
    require(n <= size and matrix.shape[1] == size and nugget.shape[0] == n
            and columns.shape[0] == n and count > 0)
    rows, products = np.zeros((count, size)), np.zeros((count, count))
    cdef double[:, ::1] white = rows, gram = products
    cdef double log_det = 0
    for i in range(size):
        matrix[i, i] = sd[i] * sd[i] + nugget[i] * nugget[i] if i < n else 1
    if not cholesky_in_cache(matrix):
        return NAN, products, rows
    for i in range(n):
        if not matrix[i, i] * matrix[i, i] > singular * (sd[i] * sd[i] + nugget[i] * nugget[i]):
            return NAN, products, rows
        log_det += 2 * log(matrix[i, i])
        for a in range(count):
            white[a, i] = columns[i, a]
    solve_transposed(&matrix[0, 0], size, &white[0, 0], count)
    for a in range(count):
        for b in range(a + 1):
            gram[a, b] = dot(&white[a, 0], &white[b, 0], size)
            gram[b, a] = gram[a, b]
    return log_det, products, rows


def outer_less_inverse_in_cache(const double[:, ::1] upper, const double[:, ::1] white,
                                const double[:, :] transform):
    """Return S's first column and the lower triangle of S S' - (U'U)^-1, for S = U^-1 W T."""
    cdef Py_ssize_t i, a, c, size = upper.shape[0], count = transform.shape[1]
    require(white.shape[1] == size and transform.shape[0] == white.shape[0] and count > 0)
    inverse, rows = inverse_in_cache(upper), np.zeros((count, size))
    cdef double[:, ::1] out = inverse, solved = rows
    cdef double* row
    for c in range(count):
        for a in range(white.shape[0]):
            add_multiple(&solved[c, 0], transform[a, c], &white[a, 0], size)
    solve_factor(&upper[0, 0], size, &solved[0, 0], count)
    for i in range(size):
        row = &out[i, 0]
        for a in range((i // 8 + 1) * 8 // LANES):
            (<vec*>row)[a] = solved[0, i] * (<vec*>&solved[0, 0])[a] - (<vec*>row)[a]
        for c in range(1, count):
            add_multiple(row, solved[c, i], &solved[c, 0], (i // 8 + 1) * 8)
    return rows[0], inverse


def regress_gram(const double[:, :] gram):
    """Integrate b ~ N(0, I) out of r ~ N(X b, C), given the Gram matrix [r X]' C^-1 [r X].

    Returns what that adds to log|C|, the quadratic form in r that is left, and the matrix
    [[1, 0], [-m, R]], where b is N(m, R R') given r and R is upper triangular. None on failure.
    """
    cdef Py_ssize_t i, j, p, size = gram.shape[0]
    require(size > 0 and gram.shape[1] == size)
    both = np.zeros((2, size, size))
    cdef double[:, :, ::1] work = both
    cdef double[:, ::1] upper = work[0], out = work[1]
    cdef double total, log_det = 0, quadratic = gram[0, 0]
    # Column 0 of `upper` is solved along with the factor.
    for i in range(1, size):
        for j in range(i, size + 1):
            total = gram[i, j % size] + (i == j)
            for p in range(1, i):
                total -= upper[p, i] * upper[p, j % size]
            if j > i:
                upper[i, j % size] = total / upper[i, i]
            elif total > 0:
                upper[i, i] = sqrt(total)
                log_det += log(total)
            else:
                return None
        quadratic -= upper[i, 0] * upper[i, 0]
    out[0, 0] = 1
    for i in range(size - 1, 0, -1):
        for j in range(size):
            total = -upper[i, 0] if j == 0 else i == j
            for p in range(i + 1, size):
                total -= upper[i, p] * out[p, j]
            out[i, j] = total / upper[i, i]
    return log_det, quadratic, both[1]
