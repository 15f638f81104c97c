# Between the caller's field arrays and the records that the kernel reads.

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset


cdef struct FieldArrays:
    Layout layout
    Py_ssize_t n
    const double* sd
    const double* nugget
    const double* anisotropy
    # Only a process of a sum has these.
    const double* coords
    const double* by        # what multiplies it; NULL for 1
    const double* columns   # (n, layout.axes)


cdef struct GradientArrays:
    double* mean
    double* sd
    double* nugget
    double* anisotropy
    double* weights         # (n, layout.learnt)


cdef Layout layout_for(int d, bint isotropic, int axes=0) noexcept:
    cdef Layout layout = Layout(d, isotropic or d == 1, 0, axes, 0, NULL, NULL)
    layout.width = (first_axis(layout) + axes + 7) // 8 * 8
    return layout


cdef FieldArrays read_arrays(fields, const double[::1] nugget, int d, int axes) except *:
    cdef const double[::1] sd = fields.sd
    cdef const double[:, :, ::1] anisotropy = fields.anisotropy
    cdef Py_ssize_t n = sd.shape[0]
    require(n > 0 and d > 0 and nugget.shape[0] == n and anisotropy.shape[0] == n
            and anisotropy.shape[1] == d and anisotropy.shape[2] == d)
    return FieldArrays(layout_for(d, fields.isotropic, axes), n, &sd[0], &nugget[0],
                       &anisotropy[0, 0, 0], NULL, NULL, NULL)


cdef FieldArrays read_fields(fields, int d) except *:
    return read_arrays(fields, fields.nugget, d, 0)


cdef tuple new_gradient(Py_ssize_t n, Layout layout, GradientArrays* g):
    """Allocate (mean, sd, nugget, anisotropy, weights) with a spare row, and point `g` at them."""
    cdef int d = layout.d
    cdef Py_ssize_t scalars = 3 * (n + 1), fields = scalars + (n + 1) * d * d
    flat = np.empty(fields + n * layout.learnt + 1)
    cdef double[::1] block = flat
    g.mean, g.sd, g.nugget = &block[0], &block[n + 1], &block[2 * n + 2]
    g.anisotropy, g.weights = &block[scalars], &block[fields] + 1
    return (*flat[:scalars].reshape(3, n + 1)[:, :n], flat[scalars:fields].reshape(-1, d, d)[:n],
            flat[fields + 1:].reshape(n, layout.learnt))


cdef inline double invert(int d, const double* s, double* out) noexcept nogil:
    """Gauss-Jordan inverse. Returns |s|, or 0 unless s is symmetric positive definite."""
    cdef double pivot, x, determinant = 1
    cdef int i, j, p
    for i in range(d):
        for j in range(d):
            x = s[i * d + j] - s[j * d + i]
            if not x * x <= 1e-12 * s[i * d + i] * s[j * d + j]:
                return 0
            out[i * d + j] = s[i * d + j]
    for p in range(d):
        if not out[p * d + p] > 0:
            return 0
        determinant *= out[p * d + p]
        pivot = 1 / out[p * d + p]
        out[p * d + p] = 1
        for j in range(d):
            out[p * d + j] *= pivot
        for i in range(d):
            if i != p:
                x = out[i * d + p]
                out[i * d + p] = 0
                for j in range(d):
                    out[i * d + j] -= x * out[p * d + j]
    return determinant


cdef inline bint pack(const FieldArrays* f, Py_ssize_t row, const double* coords,
                      double* record, double* work) noexcept nogil:
    """Fill one record. Returns whether the row's fields are valid."""
    cdef int i, j, d = f.layout.d, at = COORDS + d
    cdef const double* s = f.anisotropy + row * d * d
    cdef double sd = f.sd[row], nugget = f.nugget[row], determinant = 1
    if f.layout.isotropic:
        record[at] = 0.5 * s[0]
        for i in range(d):
            determinant *= s[0]
    elif d == 2:
        record[5], record[6], record[7] = 0.5 * s[0], 0.5 * s[2], 0.5 * s[3]
        determinant = s[0] * s[3] - s[2] * s[2]
        if not fabs(s[1] - s[2]) <= 1e-6 * (s[0] + s[3]):
            determinant = 0
    else:
        determinant = invert(d, s, work)
        for i in range(d):
            for j in range(i + 1):
                record[at] = 0.5 * s[i * d + j]
                at += 1
    record[AMPLITUDE] = sd * sqrt(sqrt(determinant))
    record[VARIANCE] = sd * sd
    record[NOISE] = nugget * nugget
    if d == 2:
        record[COORDS], record[COORDS + 1] = coords[0], coords[1]
    else:
        for i in range(d):
            record[COORDS + i] = coords[i]
    cdef bint valid = s[0] > 0 and 0 < record[AMPLITUDE] < INFINITY and 0 <= nugget < INFINITY
    if f.by != NULL:
        record[AMPLITUDE] *= f.by[row]
        record[VARIANCE] *= f.by[row] * f.by[row]
    for i in range(f.layout.axes):
        record[first_axis(f.layout) + i] = f.columns[row * f.layout.axes + i]
    return valid


cdef inline void pack_blank(Layout layout, double* record) noexcept nogil:
    """A unit variable, independent of every site: it pads short neighbourhoods and batches."""
    cdef int i
    memset(record, 0, layout.width * sizeof(double))
    record[VARIANCE] = 1
    for i in range(1 if layout.isotropic else layout.d):
        record[COORDS + layout.d + triangle(i + 1) - 1] = 0.5


cdef inline void unpack(const FieldArrays* f, Py_ssize_t row, const double* bar,
                        const GradientArrays* g, Py_ssize_t to, double* work) noexcept nogil:
    """Turn the adjoint of row's record into derivatives in its fields, stored at `to`."""
    cdef int i, j, d = f.layout.d, at = COORDS + d
    cdef const double* s = f.anisotropy + row * d * d
    cdef double* out = g.anisotropy + to * d * d
    cdef double x = 1 if f.by == NULL else f.by[row]
    g.mean[to] = -bar[RESIDUAL]
    g.sd[to] = bar[AMPLITUDE] / f.sd[row] + 2 * f.sd[row] * bar[VARIANCE] * x * x
    g.nugget[to] = 2 * f.nugget[row] * bar[NOISE]
    for i in range(f.layout.learnt):
        g.weights[to * f.layout.learnt + i] = bar[first_axis(f.layout) + i]
    if f.layout.isotropic:
        x = 0.5 * bar[at] / d + 0.25 * bar[AMPLITUDE] / s[0]
        if d == 2:
            out[0], out[1], out[2], out[3] = x, 0, 0, x
        else:
            for i in range(d):
                for j in range(d):
                    out[i * d + j] = x if i == j else 0
    elif d == 2:
        x = 0.25 * bar[AMPLITUDE] / (s[0] * s[3] - s[2] * s[2])
        out[0] = 0.5 * bar[5] + x * s[3]
        out[1] = 0.5 * bar[6] - x * s[2]
        out[2] = out[1]
        out[3] = 0.5 * bar[7] + x * s[0]
    else:
        invert(d, s, work)
        for i in range(d):
            for j in range(i + 1):
                out[i * d + j] = 0.5 * bar[at] + 0.25 * bar[AMPLITUDE] * work[i * d + j]
                out[j * d + i] = out[i * d + j]
                at += 1


class InvalidFields(ValueError):
    """Some site has a non-positive SD, a negative nugget or an indefinite anisotropy."""
