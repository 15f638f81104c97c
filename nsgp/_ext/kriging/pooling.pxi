# Superobservations: weighted means of nearby rows, each treated as one reading at its centroid.
#
# The process at the centroid does not explain all of the mean. The variance that is left, as a
# share of the process's, is called the misfit, and is added to the reading's noise.
# Observation 0 is blank, 1 to n are the rows, and each later one merges two earlier ones.

import numpy as np

from libc.math cimport sqrt

from nsgp._ext.support.simd cimport LANES, flush_subnormals, restore_subnormals, vec

# Closer than this, two scores tie, so that rounding and units do not choose between them.
cdef double TIE = 1 + 1e-6
# A share of the process's variance that rounding hides.
cdef double NEGLIGIBLE = 1e-13


cdef inline Py_ssize_t merge_work(Layout layout) noexcept nogil:
    """Doubles of work space that `merge` needs."""
    return layout.d * (2 * layout.d + 1)


cdef void merge(Layout layout, const double* a, const double* b, double weight, double misfit,
                double* out, double* work) noexcept nogil:
    """The record of `weight` a + (1 - `weight`) b, with `misfit` sd^2 more noise."""
    cdef int i, j, d = layout.d, at = COORDS + d
    cdef double first = weight * sqrt(a[VARIANCE])
    cdef double sd = first + (1 - weight) * sqrt(b[VARIANCE]), share = first / sd
    cdef double nugget = sqrt(weight * weight * a[NOISE] + (1 - weight) * (1 - weight) * b[NOISE]
                              + misfit * sd * sd)
    cdef FieldArrays f = FieldArrays(layout, 1, &sd, &nugget, work + d, NULL, NULL, NULL)
    for i in range(d):
        work[i] = b[COORDS + i] + share * (a[COORDS + i] - b[COORDS + i])
    for i in range(1 if layout.isotropic else d):
        for j in range(i + 1):
            work[d + i * d + j] = 2 * (b[at] + share * (a[at] - b[at]))
            work[d + j * d + i] = work[d + i * d + j]
            at += 1
    pack(&f, 0, work, out, work + d + d * d)


cdef double[:, ::1] pack_rows(const FieldArrays* f, const double[:, ::1] coords,
                              const int[::1] rows, Py_ssize_t merges):
    """The records of the blank and of `rows`, with room for the merges."""
    cdef Py_ssize_t i, count = 1 + rows.shape[0] + merges, width = f.layout.width
    cdef double[:, ::1] records = np.empty((count, width))
    cdef double[::1] work = np.empty(f.layout.d * f.layout.d)
    require(coords.shape[0] == f.n)
    pack_blank(f.layout, &records[0, 0])
    for i in range(rows.shape[0]):
        require(0 <= rows[i] < f.n)
        if not pack(f, rows[i], &coords[rows[i], 0], &records[i + 1, 0], &work[0]):
            raise InvalidFields
    return records


cdef void correlate(Layout layout, const Matern* m, const double* a, const double* b,
                    const double* centroid, double* out, vec* work) noexcept nogil:
    """The correlations of a with b, of a with the centroid and of b with it."""
    cdef int width = layout.width
    cdef vec q[3]
    cdef vec c[3]
    broadcast(a, 1, width, work)
    broadcast(b, 1, width, work + width)
    broadcast(centroid, 1, width, work + 2 * width)
    pairs(layout, work + width, work, 1, q, c, NULL, work + 3 * width)
    pairs(layout, work + 2 * width, work, 2, q + 1, c + 1, NULL, work + 3 * width)
    scale_by_matern(m, 3, q, c)
    out[0] = (<double*>c)[0] / sqrt(a[VARIANCE] * b[VARIANCE])
    out[1] = (<double*>c)[LANES] / sqrt(a[VARIANCE] * centroid[VARIANCE])
    out[2] = (<double*>c)[2 * LANES] / sqrt(b[VARIANCE] * centroid[VARIANCE])


cdef inline double off_centre(int d, const double* record, const double* box) noexcept nogil:
    cdef double x, total = 0
    cdef int j
    for j in range(d):
        x = record[COORDS + j] - 0.5 * (box[j] + box[d + j])
        total += x * x
    return total


def pool(const double[:, ::1] box, const int[::1] size, const int[::1] leaf_row,
         const double[:, ::1] coords, fields, matern, double lossless, double caution):
    """Give each node of a `box_tree` the least noisy observation that its children's allow.

    That is their merge if it gains with its misfit counted `caution` times, and else the better
    of the two. Two observations whose difference has a signal below `lossless` times its noise
    are no longer distinct. Returns the records, each node's observation and count of distinct
    ones, and each merge's two observations and (weight, misfit).
    """
    cdef FieldArrays f = read_fields(fields, coords.shape[1])
    cdef Matern m = read_matern(matern)
    cdef Layout layout = f.layout
    cdef Py_ssize_t node, left, right, count = 0, n = f.n
    require(box.shape[0] == size.shape[0] == leaf_row.shape[0] == 2 * n - 1
            and box.shape[1] == 2 * layout.d)
    cdef double[:, ::1] records = pack_rows(&f, coords, np.arange(n, dtype=np.intc), n)
    cdef double[:, ::1] work = aligned_rows(
        2, LANES * (3 * layout.width + pair_work(layout)) + merge_work(layout))
    cdef int[::1] best = np.empty(2 * n - 1, dtype=np.intc), distinct = np.ones_like(best)
    cdef int[:, ::1] parts = np.empty((n, 2), dtype=np.intc)
    cdef double[:, ::1] terms = np.empty((n, 2))
    cdef double rho[3]
    cdef double noise_a, noise_b, share, weight, misfit
    cdef double* a
    cdef double* b
    cdef double* out
    cdef bint same
    cdef unsigned mode = flush_subnormals()
    for node in range(2 * n - 2, -1, -1):
        if size[node] == 1:
            best[node] = 1 + leaf_row[node]
            continue
        left, right = node + 1, node + 2 * size[node + 1]
        a, b, out = &records[best[left], 0], &records[best[right], 0], &records[1 + n + count, 0]
        noise_a = a[NOISE] / a[VARIANCE] + NEGLIGIBLE
        noise_b = b[NOISE] / b[VARIANCE] + NEGLIGIBLE
        share = noise_b / (noise_a + noise_b)
        weight = share / (share + (1 - share) * sqrt(a[VARIANCE] / b[VARIANCE]))
        merge(layout, a, b, weight, 0, out, &work[0, 0])
        correlate(layout, &m, a, b, out, rho, <vec*>&work[1, 0])
        misfit = 2 * (share * (1 - rho[1]) + (1 - share) * (1 - rho[2])
                      - share * (1 - share) * (1 - rho[0]))
        misfit = misfit if misfit > NEGLIGIBLE else 0
        same = (distinct[left] + distinct[right] == 2
                and 2 * (1 - rho[0]) <= lossless * (noise_a + noise_b) + NEGLIGIBLE)
        distinct[node] = 1 if same else distinct[left] + distinct[right]
        if same or share * noise_a + caution * misfit < min(noise_a, noise_b):
            out[NOISE] += misfit * out[VARIANCE]
            parts[count, 0], parts[count, 1] = best[left], best[right]
            terms[count, 0], terms[count, 1] = weight, misfit
            count += 1
            best[node] = n + count
            continue
        if max(noise_a, noise_b) <= TIE * min(noise_a, noise_b):
            noise_a = off_centre(layout.d, a, &box[node, 0])
            noise_b = off_centre(layout.d, b, &box[node, 0])
        best[node] = best[right] if TIE * noise_b < noise_a else best[left]
    restore_subnormals(mode)
    return (np.asarray(records)[:1 + n + count], np.asarray(best), np.asarray(distinct),
            np.asarray(parts)[:count].copy(), np.asarray(terms)[:count].copy())
