# Small Cholesky factors and solves, one matrix per lane.
#
# Row i of a strictly lower triangle starts at i (i - 1) / 2; the diagonal is kept apart.

from nsgp._ext.support.simd cimport inverse_root, vec, vselect, vset


cdef inline vec* row_of(vec* lower, Py_ssize_t i) noexcept nogil:
    return lower + ((i * (i - 1)) >> 1)


cdef inline vec pivot(vec square, vec* diagonal, vec* inverse, double tolerance,
                      vec fallback) noexcept nogil:
    """Store a squared pivot and the pivot's reciprocal, and return the square's reciprocal."""
    cdef vec reciprocal, floor = tolerance * diagonal[0]
    inverse[0] = vselect(square, floor, inverse_root(square, &reciprocal), fallback)
    diagonal[0] = square
    return vselect(square, floor, reciprocal, fallback)


cdef inline void diagonal_tile(vec* matrix, vec* lower, int first, vec* diagonal,
                               vec* inverse, double tolerance, vec fallback) noexcept nogil:
    """Written out, as gcc keeps arrays in memory. No pivot waits for another's square root."""
    cdef vec* a = row_of(lower, first)
    cdef vec* b = a + first
    cdef vec* c = b + first + 1
    cdef vec* d = c + first + 2
    cdef Py_ssize_t p, source = matrix - lower + first
    diagonal, inverse = diagonal + first, inverse + first
    cdef vec aa = diagonal[0], bb = diagonal[1], cc = diagonal[2], dd = diagonal[3]
    cdef vec ba = b[source], ca = c[source], cb = c[source + 1]
    cdef vec da = d[source], db = d[source + 1], dc = d[source + 2], r
    for p in range(first):
        aa, ba, bb = aa - a[p] * a[p], ba - b[p] * a[p], bb - b[p] * b[p]
        ca, cb, cc = ca - c[p] * a[p], cb - c[p] * b[p], cc - c[p] * c[p]
        da, db, dc, dd = da - d[p] * a[p], db - d[p] * b[p], dc - d[p] * c[p], dd - d[p] * d[p]
    r = pivot(aa, diagonal, inverse, tolerance, fallback)
    bb, cb, db = bb - ba * r * ba, cb - ba * r * ca, db - ba * r * da
    cc, dc, dd = cc - ca * r * ca, dc - ca * r * da, dd - da * r * da
    r = pivot(bb, diagonal + 1, inverse + 1, tolerance, fallback)
    cc, dc, dd = cc - cb * r * cb, dc - cb * r * db, dd - db * r * db
    r = pivot(cc, diagonal + 2, inverse + 2, tolerance, fallback)
    pivot(dd - dc * r * dc, diagonal + 3, inverse + 3, tolerance, fallback)
    b[first], c[first], d[first] = ba * inverse[0], ca * inverse[0], da * inverse[0]
    c[first + 1], d[first + 1], d[first + 2] = cb * inverse[1], db * inverse[1], dc * inverse[2]


cdef inline void lower_tile(vec* matrix, vec* lower, int row, int first,
                            const vec* inverse) noexcept nogil:
    """Rows x and y of a tile; four rows would not fit in 16 registers."""
    cdef const vec* a = row_of(lower, first)
    cdef const vec* b = a + first
    cdef const vec* c = b + first + 1
    cdef const vec* d = c + first + 2
    cdef vec* x = row_of(lower, row)
    cdef vec* y = x + row
    cdef Py_ssize_t p, source = matrix - lower + first
    cdef vec xa = x[source], xb = x[source + 1], xc = x[source + 2], xd = x[source + 3]
    cdef vec ya = y[source], yb = y[source + 1], yc = y[source + 2], yd = y[source + 3]
    for p in range(first):
        xa, xb, xc, xd = xa - x[p] * a[p], xb - x[p] * b[p], xc - x[p] * c[p], xd - x[p] * d[p]
        ya, yb, yc, yd = ya - y[p] * a[p], yb - y[p] * b[p], yc - y[p] * c[p], yd - y[p] * d[p]
    b, c, d, inverse = b + first, c + first, d + first, inverse + first
    xa, ya = xa * inverse[0], ya * inverse[0]
    xb, yb = (xb - xa * b[0]) * inverse[1], (yb - ya * b[0]) * inverse[1]
    xc, yc = (xc - xa * c[0] - xb * c[1]) * inverse[2], (yc - ya * c[0] - yb * c[1]) * inverse[2]
    xd = (xd - xa * d[0] - xb * d[1] - xc * d[2]) * inverse[3]
    yd = (yd - ya * d[0] - yb * d[1] - yc * d[2]) * inverse[3]
    x[first], x[first + 1], x[first + 2], x[first + 3] = xa, xb, xc, xd
    y[first], y[first + 1], y[first + 2], y[first + 3] = ya, yb, yc, yd


cdef void cholesky(int size, vec* matrix, vec* lower, vec* diagonal, vec* inverse,
                   double tolerance, double fallback) noexcept nogil:
    """Factor in 4 x 4 tiles, which stay in registers; rows up to the next multiple of 4 exist.

    `diagonal` becomes the squared pivots and `inverse` the reciprocal pivots. A squared pivot
    below `tolerance` times its diagonal entry gets `fallback` as its reciprocal: NaN fails the
    factor, and 0 leaves out a variable that the earlier ones determine.
    """
    cdef int first, row, half
    for row in range(0, size, 4):
        for first in range(0, row, 4):
            for half in range(2):
                lower_tile(matrix, lower, row + 2 * half, first, inverse)
        diagonal_tile(matrix, lower, row, diagonal, inverse, tolerance, vset(fallback))


cdef inline void solve_lower(int size, vec* lower, const vec* inverse, vec* x) noexcept nogil:
    """Four rows at a time, after the short ones that are left over."""
    cdef const vec* a
    cdef const vec* b
    cdef const vec* c
    cdef const vec* d
    cdef vec xa, xb, xc, xd
    cdef Py_ssize_t i, j
    for i in range(size & 3):
        xa = x[i]
        for j in range(i):
            xa = xa - row_of(lower, i)[j] * x[j]
        x[i] = xa * inverse[i]
    for i in range(size & 3, size, 4):
        a = row_of(lower, i)
        b, c, d = a + i, a + 2 * i + 1, a + 3 * i + 3
        xa, xb, xc, xd = x[i], x[i + 1], x[i + 2], x[i + 3]
        for j in range(i):
            xa, xb, xc, xd = xa - a[j] * x[j], xb - b[j] * x[j], xc - c[j] * x[j], xd - d[j] * x[j]
        xa = xa * inverse[i]
        xb = (xb - b[i] * xa) * inverse[i + 1]
        xc = (xc - c[i] * xa - c[i + 1] * xb) * inverse[i + 2]
        xd = (xd - d[i] * xa - d[i + 1] * xb - d[i + 2] * xc) * inverse[i + 3]
        x[i], x[i + 1], x[i + 2], x[i + 3] = xa, xb, xc, xd


cdef inline void solve_upper(int size, vec* lower, const vec* inverse, const vec* source,
                             vec* x) noexcept nogil:
    """Set x = L^-T source, where `source` may be x. The rows are grouped as in `solve_lower`."""
    cdef const vec* a
    cdef const vec* b
    cdef const vec* c
    cdef const vec* d
    cdef vec xa, xb, xc, xd
    cdef Py_ssize_t i, j
    for i in range(size - 4, -1, -4):
        a = row_of(lower, i)
        b, c, d = a + i, a + 2 * i + 1, a + 3 * i + 3
        xd = source[i + 3] * inverse[i + 3]
        xc = (source[i + 2] - d[i + 2] * xd) * inverse[i + 2]
        xb = (source[i + 1] - d[i + 1] * xd - c[i + 1] * xc) * inverse[i + 1]
        xa = (source[i] - d[i] * xd - c[i] * xc - b[i] * xb) * inverse[i]
        x[i], x[i + 1], x[i + 2], x[i + 3] = xa, xb, xc, xd
        for j in range(i - 1, -1, -1):
            x[j] = source[j] - d[j] * xd - c[j] * xc - b[j] * xb - a[j] * xa
        source = x
    for i in range((size & 3) - 1, -1, -1):
        xa = source[i] * inverse[i]
        x[i] = xa
        for j in range(i):
            x[j] = source[j] - row_of(lower, i)[j] * xa
        source = x
