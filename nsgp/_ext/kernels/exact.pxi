# The exact likelihood of a matrix that fits in cache, where each call to LAPACK would show.

import numpy as np

from libc.math cimport NAN, log, sqrt
from libc.string cimport memset

from nsgp._ext.support.simd cimport LANES, lane_sum, vec, vset


cdef inline Py_ssize_t in_eights(Py_ssize_t count) noexcept nogil:
    return (count + 7) // 8 * 8


cdef double[:, ::1] unset_rows(Py_ssize_t rows, Py_ssize_t size):
    """As `aligned_rows`, for a multiple of 8, without the zeros."""
    cdef double[::1] raw = np.empty(rows * size + 8)
    cdef Py_ssize_t skip = ((64 - <size_t>&raw[0] % 64) % 64) // 8
    return np.asarray(raw)[skip:skip + rows * size].reshape(rows, size)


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


cdef class ExactFactor:
    """U'U = C + nugget^2 at fixed sites, with W = U'^-1 Z for `count` data columns Z.

    It keeps its work space, so a chain that has its own allocates nothing. A squared pivot that is
    not above `singular` times its variance is a failure.
    """

    cdef Matern matern
    cdef Layout layout
    cdef object table
    cdef Py_ssize_t n, size, count
    cdef double singular
    cdef const double[:, ::1] coords
    cdef double[:, ::1] lanes, matrices, white, solved, work, gram

    def __init__(self, const double[:, ::1] coords, bint isotropic, matern, Py_ssize_t count,
                 double singular):
        require(coords.shape[0] > 0 and coords.shape[1] > 0 and count > 0)
        self.coords, self.table, self.matern = coords, matern, read_matern(matern)
        self.n, self.size, self.count = coords.shape[0], in_eights(coords.shape[0]), count
        self.layout, self.singular = layout_for(coords.shape[1], isotropic), singular
        self.lanes = aligned_rows(2, self.size * self.layout.width)
        self.matrices = unset_rows(2, self.size * self.size)
        self.white, self.solved = np.zeros((2, count, self.size))
        self.gram = np.zeros((count, count))
        self.work = aligned_rows(
            2, 4 * self.n + LANES * (4 + 2 * self.layout.width + pair_work(self.layout)))

    cdef double factor(self, const FieldArrays* f, const double[:, :] columns) noexcept:
        """Set `gram` to W'W and return log|U'U|, or NaN. The lanes have been packed."""
        cdef Py_ssize_t i, a, b, n = self.n, size = self.size
        cdef double* lanes = &self.lanes[0, 0]
        cdef double* u = &self.matrices[0, 0]
        cdef double* variances = &self.work[1, 0]
        cdef double pivot, log_det = 0
        for i in range(n):
            covariance_row(self.layout, &self.matern, lanes, lanes, i, i // 8 * 8, n, u + i * size,
                           <vec*>&self.work[0, 0])
            memset(u + i * size + n, 0, (size - n) * sizeof(double))
            variances[i] = f.sd[i] * f.sd[i] + f.nugget[i] * f.nugget[i]
            u[i * (size + 1)] = variances[i]
        for i in range(n, size):
            memset(u + i * size, 0, size * sizeof(double))
            u[i * (size + 1)] = 1
        if not factor_panels(u, size):
            return NAN
        for i in range(n):
            pivot = u[i * (size + 1)] * u[i * (size + 1)]
            if not pivot > self.singular * variances[i]:
                return NAN
            log_det += log(pivot)
            for a in range(self.count):
                self.white[a, i] = columns[i, a]
        self.white[:, n:] = 0
        solve_transposed(u, size, &self.white[0, 0], self.count)
        for a in range(self.count):
            for b in range(a + 1):
                self.gram[a, b] = dot(&self.white[a, 0], &self.white[b, 0], size)
                self.gram[b, a] = self.gram[a, b]
        return log_det

    cdef void differentiate(self, const FieldArrays* f, const double[:, :] transform,
                            const GradientArrays* g) noexcept:
        """Of -(log|U'U| + |W T|^2) / 2, with the first column of Z T as the residual."""
        cdef Py_ssize_t i, a, c, size = self.size, count = transform.shape[1]
        cdef int j, width = self.layout.width
        cdef double* inverse = &self.matrices[1, 0]
        cdef double* bar = &self.lanes[1, 0]
        cdef double* row = &self.work[1, 0]
        self.solved[:, :] = 0
        for c in range(count):
            for a in range(self.count):
                add_multiple(&self.solved[c, 0], transform[a, c], &self.white[a, 0], size)
        solve_factor(&self.matrices[0, 0], size, &self.solved[0, 0], count)
        invert_factor(&self.matrices[0, 0], size, inverse)
        square_inverse(inverse, size)
        memset(bar, 0, size * width * sizeof(double))
        for i in range(self.n):
            for a in range(i // LANES + 1):
                (<vec*>row)[a] = -(<vec*>(inverse + i * size))[a]
            for c in range(count):
                add_multiple(row, self.solved[c, i], &self.solved[c, 0], in_eights(i + 1))
            adjoint_row(self.layout, &self.matern, &self.lanes[0, 0], i, row, bar,
                        <vec*>&self.work[0, 0])
        row = &self.work[0, 0]
        for i in range(self.n):
            for j in range(width):
                row[j] = lane_of(bar, i, width)[j * LANES]
            unpack(f, i, row, g, i, row + width)
            g.mean[i] = self.solved[0, i]

    cdef bint pack_fields(self, const FieldArrays* f) noexcept:
        return fill_lanes(f, self.coords, &self.lanes[0, 0], &self.work[0, 0])

    cdef FieldArrays read(self, fields) except *:
        cdef FieldArrays f = read_fields(fields, self.layout.d)
        require(f.n == self.n and f.layout.isotropic == self.layout.isotropic)
        return f

    def whiten(self, fields, const double[:, :] columns):
        """Return log|U'U|, which is NaN on failure, and W'W."""
        cdef FieldArrays f = self.read(fields)
        require(columns.shape[0] == self.n and columns.shape[1] == self.count)
        if not self.pack_fields(&f):
            raise InvalidFields
        return self.factor(&f, columns), np.array(self.gram)

    def gradient(self, fields, const double[:, :] transform):
        """`differentiate`, after a `whiten` of the same fields that succeeded."""
        cdef FieldArrays f = self.read(fields)
        cdef GradientArrays g
        require(transform.shape[0] == self.count and 0 < transform.shape[1] <= self.count)
        gradient = new_gradient(self.n, self.layout.d, &g)
        self.differentiate(&f, transform, &g)
        return gradient


cdef (double, double) regress_columns(const double[:, :] gram, double[:, ::1] upper,
                                      double[:, ::1] out) noexcept:
    """As `regress_gram`, with NaN on failure. `upper` is work space."""
    cdef Py_ssize_t i, j, p, size = gram.shape[0]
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
                return NAN, NAN
        quadratic -= upper[i, 0] * upper[i, 0]
    for j in range(size):
        out[0, j] = j == 0
    for i in range(size - 1, 0, -1):
        for j in range(size):
            total = -upper[i, 0] if j == 0 else i == j
            for p in range(i + 1, size):
                total -= upper[i, p] * out[p, j]
            out[i, j] = total / upper[i, i]
    return log_det, quadratic


def regress_gram(const double[:, :] gram):
    """Integrate b ~ N(0, I) out of r ~ N(X b, C), given the Gram matrix [r X]' C^-1 [r X].

    Returns what that adds to log|C| (NaN on failure), the quadratic form in r that is left, and
    the matrix [[1, 0], [-m, R]], where b is N(m, R R') given r and R is upper triangular.
    """
    require(gram.shape[0] > 0 and gram.shape[1] == gram.shape[0])
    work, transform = np.zeros((2, gram.shape[0], gram.shape[0]))
    log_det, quadratic = regress_columns(gram, work, transform)
    return log_det, quadratic, transform
