# Cholesky factor and inverse of a matrix that fits in cache, where LAPACK's overheads dominate.
#
# Matrices are row-major, with a size that is a multiple of 8. A panel is PANEL consecutive rows.
# Nearly all the work is one product, which sets a panel to S' T or subtracts S' T from it, where
# S and T are parts of the rows before or after it.

from libc.math cimport sqrt
from libc.string cimport memset

from nsgp._ext.support.simd cimport LANES, PANEL, flush_subnormals, restore_subnormals, vec, vset


cdef inline void panel_tile(const double* s, const double* t, Py_ssize_t size, Py_ssize_t depth,
                            double* out, int width, bint subtract) noexcept nogil:
    cdef vec total[8][4]
    cdef vec* target
    cdef Py_ssize_t _p
    cdef int a, v
    for a in range(PANEL):
        for v in range(width):
            total[a][v] = vset(0.0)
    for _p in range(depth):
        for a in range(PANEL):
            for v in range(width):
                total[a][v] = total[a][v] + s[a] * (<const vec*>t)[v]
        s += size
        t += size
    for a in range(PANEL):
        target = <vec*>(out + a * size)
        for v in range(width):
            target[v] = target[v] - total[a][v] if subtract else total[a][v]


cdef void panel_product(const double* s, const double* t, Py_ssize_t size, Py_ssize_t first_row,
                        Py_ssize_t stop_row, Py_ssize_t first, Py_ssize_t stop, double* out,
                        bint subtract, bint lower) noexcept nogil:
    """Columns first:stop of a panel. If T is `lower` triangular, its zeros are skipped."""
    cdef Py_ssize_t row
    while first < stop:
        row = max(first_row, first) if lower else first_row
        if first + 3 * LANES <= stop:
            panel_tile(s + row * size, t + row * size + first, size, stop_row - row, out + first,
                       3, subtract)
            first += 3 * LANES
        else:
            panel_tile(s + row * size, t + row * size + first, size, stop_row - row, out + first,
                       1, subtract)
            first += LANES


cdef inline void finish_row(const double* upper, double* panel, Py_ssize_t size, Py_ssize_t i,
                            int a, Py_ssize_t first, Py_ssize_t stop, double scale) noexcept nogil:
    """Subtract the panel's earlier rows from row a, and scale it."""
    cdef vec x
    cdef int b
    while first < stop:
        x = (<vec*>(panel + a * size + first))[0]
        for b in range(a):
            x = x - upper[(i + b) * size + i + a] * (<vec*>(panel + b * size + first))[0]
        (<vec*>(panel + a * size + first))[0] = x * scale
        first += LANES


cdef bint factor_panels(double* u, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i = 0
    cdef double pivot
    cdef int a, b
    cdef unsigned mode = flush_subnormals()
    while i < size:
        panel_product(u + i, u, size, 0, i, i, size, u + i * size, True, False)
        for a in range(PANEL):
            pivot = u[(i + a) * (size + 1)]
            for b in range(a):
                pivot -= u[(i + b) * size + i + a] * u[(i + b) * size + i + a]
            if not pivot > 0:
                restore_subnormals(mode)
                return False
            finish_row(u, u + i * size, size, i, a, i, size, 1 / sqrt(pivot))
            for b in range(a):
                u[(i + a) * size + i + b] = 0
        i += PANEL
    restore_subnormals(mode)
    return True


cdef void invert_factor(const double* u, Py_ssize_t size, double* x) noexcept nogil:
    """X = U'^-1. Above the diagonal only the zeros that the products read are written."""
    cdef Py_ssize_t i = 0
    cdef int a
    cdef unsigned mode = flush_subnormals()
    while i < size:
        for a in range(PANEL):
            memset(x + (i + a) * size, 0, min(size, i + PANEL + 3 * LANES) * sizeof(double))
        panel_product(u + i, x, size, 0, i, 0, i, x + i * size, True, True)
        for a in range(PANEL):
            x[(i + a) * (size + 1)] = 1
            finish_row(u, x + i * size, size, i, a, 0, i + PANEL, 1 / u[(i + a) * (size + 1)])
        i += PANEL
    restore_subnormals(mode)


cdef void square_inverse(double* x, Py_ssize_t size) noexcept nogil:
    """Overwrite X = U'^-1 with the lower triangle of X'X = (U'U)^-1."""
    cdef Py_ssize_t i = 0
    cdef unsigned mode = flush_subnormals()
    while i < size:
        panel_product(x + i, x, size, i, size, 0, i, x + i * size, False, False)
        # The panel's own square is read throughout, so it is overwritten last and at once.
        panel_tile(x + i * (size + 1), x + i * (size + 1), size, size - i, x + i * (size + 1),
                   PANEL // LANES, False)
        i += PANEL
    restore_subnormals(mode)


def cholesky_in_cache(double[:, ::1] matrix):
    """Overwrite an upper triangle with U, where U'U is the matrix. Returns whether it exists."""
    cdef Py_ssize_t size = matrix.shape[0]
    require(size > 0 and size % 8 == 0 and matrix.shape[1] == size)
    return factor_panels(&matrix[0, 0], size)


def inverse_factor_in_cache(const double[:, ::1] upper):
    """Return U'^-1, which is lower triangular."""
    cdef Py_ssize_t size = upper.shape[0]
    require(size > 0 and size % 8 == 0 and upper.shape[1] == size)
    inverse = aligned_zeros(size, size)
    cdef double[:, ::1] out = inverse
    invert_factor(&upper[0, 0], size, &out[0, 0])
    return inverse


def inverse_in_cache(const double[:, ::1] upper):
    """Return the lower triangle of (U'U)^-1."""
    inverse = inverse_factor_in_cache(upper)
    cdef double[:, ::1] out = inverse
    square_inverse(&out[0, 0], out.shape[0])
    return inverse
