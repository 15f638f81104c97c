# Kriging of blocks of new sites, each from one factor U'U of its conditioning set's covariance.
#
# U is stored in strips of 8 columns, down to the diagonal. New sites are further columns, which
# the same forward substitution turns into U'^-1 c.

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t

from nsgp._ext.support.simd cimport (
    LANES, PANEL, flush_subnormals, load_records, restore_subnormals, substitute, vec, vset,
)
from nsgp._ext.support.threads cimport omp_get_thread_num, team_size

cdef enum:
    ACROSS = STRIP // LANES
    WIDEST = 3      # vectors of new sites that a tile of PANEL rows keeps in registers


cdef struct Kriging:
    Matern matern
    FieldArrays fields          # of the new sites
    const double* coords
    const double* records       # of the observations
    const double* values
    double* mean
    double* variance
    int most_members
    # One thread's work space.
    const int* members
    int size
    double* factor
    double* inverse             # of U's diagonal; zero where rounding has left no pivot
    double* white               # U'^-1 values
    double* new_records
    vec* sites
    vec* spread                 # the members' records, each in every lane
    vec* q                      # squared distances, and then U'^-1 c
    vec* c
    vec* work


cdef inline double* strip_of(double* factor, int first) noexcept nogil:
    return factor + STRIP * STRIP * triangle(first // STRIP)


cdef Py_ssize_t lay_out_kriging(Kriging* b, double* memory) noexcept nogil:
    """Point into `memory` (or NULL), and return the doubles that are used."""
    cdef vec* base = <vec*>memory
    cdef Layout layout = b.fields.layout
    cdef Py_ssize_t used = 0, size = b.most_members, across = max(WIDEST, ACROSS)
    b.sites = take(base, &used, across * layout.width)
    b.new_records = <double*>take(base, &used, WIDEST * layout.width)
    b.work = take(base, &used, pair_work(layout))
    b.inverse = <double*>take(base, &used, size // LANES)
    b.white = <double*>take(base, &used, size // LANES)
    b.q = take(base, &used, across * size)
    b.c = take(base, &used, across * size)
    b.spread = take(base, &used, size * layout.width)
    b.factor = <double*>take(base, &used, STRIP * STRIP * triangle(size // STRIP) // LANES)
    return used * LANES


cdef inline void member_covariances(Kriging* b, int rows, int width) noexcept nogil:
    """c[v, i] = the covariance of the sites of vector v with member i."""
    cdef Layout layout = b.fields.layout
    cdef int v
    for v in range(width):
        pairs(layout, b.sites + v * layout.width, b.spread, rows, b.q + v * rows, b.c + v * rows,
              NULL, b.work)
    scale_by_matern(&b.matern, rows * width, b.q, b.c)


cdef void factor_strip(Kriging* b, int first) noexcept nogil:
    cdef int a, c, v, j, row = 0, width = b.fields.layout.width, height = first + STRIP
    cdef double* strip = strip_of(b.factor, first)
    cdef double* square = strip + first * STRIP
    cdef double* white = b.white + first
    cdef vec* rows = <vec*>square
    cdef const double* record
    cdef double diagonal[STRIP]
    cdef double x
    for a in range(STRIP):
        record = b.records + <Py_ssize_t>b.members[first + a] * width
        broadcast(record, 1, width, b.spread + (first + a) * width)
        diagonal[a] = (1 + JITTER) * (record[VARIANCE] + record[NOISE])
        white[a] = b.values[b.members[first + a]]
    for v in range(ACROSS):
        for j in range(0, width, 8):
            load_records(b.records + j, b.members + first + v * LANES, 1, width,
                         b.sites + v * width + j)
    member_covariances(b, height, ACROSS)
    for a in range(STRIP):
        (<double*>(b.c + a // LANES * height + first + a))[a % LANES] = diagonal[a]
    while row < first:
        substitute(strip_of(b.factor, row) + row % STRIP, b.inverse, row, row, b.c + row, height,
                   <vec*>strip, ACROSS)
        row += PANEL
    while row < height:
        substitute(strip + row % STRIP, NULL, first, row, b.c + row, height, <vec*>strip, ACROSS)
        row += PANEL
    subtract_rows(<vec*>strip, first, ACROSS, b.white, 1, <vec*>white, ACROSS)
    for a in range(STRIP):
        x = square[a * STRIP + a]
        x = 1 / sqrt(x) if x > 0.1 * JITTER * diagonal[a] else 0
        b.inverse[first + a] = x
        white[a] *= x
        for v in range(ACROSS):
            rows[a * ACROSS + v] = rows[a * ACROSS + v] * x
        for c in range(a + 1, STRIP):
            x = square[a * STRIP + c]
            white[c] -= x * white[a]
            for v in range(ACROSS):
                rows[c * ACROSS + v] = rows[c * ACROSS + v] - x * rows[a * ACROSS + v]


cdef void solve_columns(Kriging* b, int width) noexcept nogil:
    cdef int row = 0
    cdef const double* u
    while row < b.size:
        u = strip_of(b.factor, row) + row % STRIP
        # Each width is compiled on its own, with its tile in registers.
        if width == 1:
            substitute(u, b.inverse, row, row, b.c + row, b.size, b.q, 1)
        elif width == 2:
            substitute(u, b.inverse, row, row, b.c + row, b.size, b.q, 2)
        else:
            substitute(u, b.inverse, row, row, b.c + row, b.size, b.q, WIDEST)
        row += PANEL


cdef bint krige_sites(Kriging* b, const int* rows, int count) noexcept nogil:
    """Up to WIDEST vectors of new sites. Returns whether their fields are valid."""
    cdef Layout layout = b.fields.layout
    cdef int i, j, v, width = (count + LANES - 1) // LANES
    cdef int lanes[WIDEST * LANES]
    cdef vec x, mean, variance
    cdef bint valid = True
    for i in range(width * LANES):
        lanes[i] = min(i, count - 1)
    for i in range(count):
        valid &= pack(&b.fields, rows[i], b.coords + <Py_ssize_t>rows[i] * layout.d,
                      b.new_records + i * layout.width, <double*>b.work)
    for v in range(width):
        for j in range(0, layout.width, 8):
            load_records(b.new_records + j, lanes + v * LANES, 1, layout.width,
                         b.sites + v * layout.width + j)
    member_covariances(b, b.size, width)
    solve_columns(b, width)
    for v in range(width):
        mean, variance = vset(0.0), b.sites[v * layout.width + VARIANCE]
        for i in range(b.size):
            x = b.q[i * width + v]
            mean, variance = mean + b.white[i] * x, variance - x * x
        for i in range(min(LANES, count - v * LANES)):
            valid &= fabs((<double*>&mean)[i] + (<double*>&variance)[i]) < INFINITY
            b.mean[rows[v * LANES + i]] = (<double*>&mean)[i]
            b.variance[rows[v * LANES + i]] = max((<double*>&variance)[i], 0.0)
    return valid


cdef bint krige_block(const Kriging* shared, const int* members, int size, const int* rows,
                      int count, double* memory) noexcept nogil:
    cdef Kriging b = shared[0]
    cdef int strip
    cdef bint valid = True
    cdef unsigned mode = flush_subnormals()
    lay_out_kriging(&b, memory)
    b.members, b.size = members, size
    for strip in range(size // STRIP):
        factor_strip(&b, strip * STRIP)
    while count > 0:
        valid &= krige_sites(&b, rows, min(count, WIDEST * LANES))
        rows, count = rows + WIDEST * LANES, count - WIDEST * LANES
    restore_subnormals(mode)
    return valid


def krige_blocks(plan, const double[:, ::1] coords, fields, const double[::1] residual,
                 const double[:, ::1] new_coords, new_fields, matern):
    """Return the kriged residual and its variance at the new sites, by a `ConditioningSets`."""
    cdef const int[::1] rows = plan.rows, members = plan.members
    cdef const int[::1] new_rows = plan.new_rows, first_new = plan.first_new
    cdef const int64_t[::1] first = plan.first_member
    cdef const int[:, ::1] parts = plan.parts
    cdef const double[:, ::1] terms = plan.terms
    cdef FieldArrays f = read_fields(fields, coords.shape[1])
    cdef Kriging b
    b.fields, b.matern = read_fields(new_fields, new_coords.shape[1]), read_matern(matern)
    require(residual.shape[0] == f.n and new_coords.shape[0] == new_rows.shape[0] == b.fields.n
            and f.layout.d == b.fields.layout.d and f.layout.isotropic == b.fields.layout.isotropic)
    cdef double[:, ::1] records = pack_rows(&f, coords, rows, parts.shape[0])
    cdef double[::1] values = np.empty(records.shape[0])
    cdef double[:, ::1] out = np.empty((2, b.fields.n))
    b.coords, b.records, b.values = &new_coords[0, 0], &records[0, 0], &values[0]
    b.mean, b.variance, b.most_members = &out[0, 0], &out[1, 0], plan.most_members
    cdef Py_ssize_t i, at, invalid = 0, count = first.shape[0] - 1
    cdef int threads = team_size(count // 4)
    cdef double[:, ::1] memory = aligned_rows(
        threads, max(lay_out_kriging(&b, NULL), merge_work(f.layout)))

    values[0] = 0
    for i in range(rows.shape[0]):
        values[1 + i] = residual[rows[i]]
    for i in range(parts.shape[0]):
        at = 1 + rows.shape[0] + i
        merge(f.layout, &records[parts[i, 0], 0], &records[parts[i, 1], 0], terms[i, 0],
              terms[i, 1], &records[at, 0], &memory[0, 0])
        values[at] = terms[i, 0] * values[parts[i, 0]] + (1 - terms[i, 0]) * values[parts[i, 1]]
    for i in prange(count, nogil=True, num_threads=threads, schedule="dynamic", chunksize=4):
        invalid += not krige_block(
            &b, &members[first[i]], first[i + 1] - first[i], &new_rows[first_new[i]],
            first_new[i + 1] - first_new[i], &memory[omp_get_thread_num(), 0])
    if invalid:
        raise InvalidFields
    return np.asarray(out[0]), np.asarray(out[1])
