# Small Cholesky factors and solves, one matrix per lane.
#
# Row i of a strictly lower triangle starts at i (i - 1) / 2; the diagonal is kept apart.

from nsgp._ext.simd cimport vec, vrsqrt, vselect, vset


cdef inline vec* row_of(vec* lower, Py_ssize_t i) noexcept nogil:
    return lower + ((i * (i - 1)) >> 1)


cdef inline void diagonal_tile(vec* matrix, vec* lower, int first, vec* diagonal,
                               vec* inverse, double tolerance, vec fallback) noexcept nogil:
    cdef vec x[4][4]
    cdef vec* rows[4]
    cdef vec floor[4]
    cdef vec root
    cdef int a, b, c, p
    for a in range(4):
        rows[a] = row_of(lower, first + a)
        x[a][a] = diagonal[first + a]
        floor[a] = tolerance * x[a][a]
        for b in range(a):
            x[a][b] = row_of(matrix, first + a)[first + b]
    for p in range(first):
        for a in range(4):
            for b in range(a + 1):
                x[a][b] = x[a][b] - rows[a][p] * rows[b][p]
    for c in range(4):
        root = vselect(x[c][c], floor[c], vrsqrt(x[c][c]), fallback)
        diagonal[first + c] = x[c][c]
        inverse[first + c] = root
        for a in range(c + 1, 4):
            x[a][c] = x[a][c] * root
            rows[a][first + c] = x[a][c]
            for b in range(c + 1, a + 1):
                x[a][b] = x[a][b] - x[a][c] * x[b][c]


cdef inline void lower_tile(vec* matrix, vec* lower, int row, int first,
                            const vec* inverse) noexcept nogil:
    cdef vec x[4][4]
    cdef vec* rows[4]
    cdef vec* columns[4]
    cdef int a, b, p
    for a in range(4):
        rows[a] = row_of(lower, row + a)
        columns[a] = row_of(lower, first + a)
        for b in range(4):
            x[a][b] = row_of(matrix, row + a)[first + b]
    for p in range(first):
        for a in range(4):
            for b in range(4):
                x[a][b] = x[a][b] - rows[a][p] * columns[b][p]
    for b in range(4):
        for a in range(4):
            for p in range(b):
                x[a][b] = x[a][b] - x[a][p] * columns[b][first + p]
            x[a][b] = x[a][b] * inverse[first + b]
    for a in range(4):
        for b in range(4):
            rows[a][first + b] = x[a][b]


cdef void cholesky(int size, vec* matrix, vec* lower, vec* diagonal, vec* inverse,
                   double tolerance, double fallback) noexcept nogil:
    """Factor in 4 x 4 tiles, which stay in registers; rows up to the next multiple of 4 exist.

    `diagonal` becomes the squared pivots and `inverse` the reciprocal pivots. A squared pivot
    below `tolerance` times its diagonal entry gets `fallback` as its reciprocal: NaN fails the
    factor, and 0 leaves out a variable that the earlier ones determine.
    """
    cdef int first, row
    for first in range(0, size, 4):
        diagonal_tile(matrix, lower, first, diagonal, inverse, tolerance, vset(fallback))
        for row in range(first + 4, size, 4):
            lower_tile(matrix, lower, row, first, inverse)


cdef inline void solve_lower(int size, vec* lower, const vec* inverse, vec* x) noexcept nogil:
    cdef vec* row
    cdef vec total
    cdef int i, j
    for i in range(size):
        row = row_of(lower, i)
        total = x[i]
        for j in range(i):
            total = total - row[j] * x[j]
        x[i] = total * inverse[i]


cdef inline void solve_upper(int size, vec* lower, const vec* inverse, vec* x) noexcept nogil:
    cdef vec* row
    cdef vec* above
    cdef vec first, second
    cdef int j, i = size - 1
    while i > 0:
        row, above = row_of(lower, i), row_of(lower, i - 1)
        first = x[i] * inverse[i]
        second = (x[i - 1] - row[i - 1] * first) * inverse[i - 1]
        x[i], x[i - 1] = first, second
        for j in range(i - 1):
            x[j] = x[j] - row[j] * first - above[j] * second
        i -= 2
    if i == 0:
        x[0] = x[0] * inverse[0]
