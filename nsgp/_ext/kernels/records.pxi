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


cdef struct GradientArrays:
    double* mean
    double* sd
    double* nugget
    double* anisotropy


cdef Layout layout_for(int d, bint isotropic) noexcept:
    isotropic = isotropic or d == 1
    return Layout(d, isotropic, (COORDS + d + (1 if isotropic else triangle(d)) + 7) // 8 * 8)


cdef FieldArrays read_fields(fields, int d) except *:
    cdef const double[::1] sd = fields.sd, nugget = fields.nugget
    cdef const double[:, :, ::1] anisotropy = fields.anisotropy
    cdef FieldArrays f
    f.n = sd.shape[0]
    require(f.n > 0 and d > 0 and nugget.shape[0] == f.n and anisotropy.shape[0] == f.n
            and anisotropy.shape[1] == d and anisotropy.shape[2] == d)
    f.layout = layout_for(d, fields.isotropic)
    f.sd, f.nugget, f.anisotropy = &sd[0], &nugget[0], &anisotropy[0, 0, 0]
    return f


cdef tuple new_gradient(Py_ssize_t n, int d, GradientArrays* g):
    """Allocate (mean, sd, nugget, anisotropy) with one spare row, and point `g` at them."""
    flat = np.empty((n + 1) * (3 + d * d))
    cdef double[::1] block = flat
    g.mean, g.sd, g.nugget = &block[0], &block[n + 1], &block[2 * n + 2]
    g.anisotropy = &block[3 * n + 3]
    return (*flat[:3 * n + 3].reshape(3, n + 1)[:, :n], flat[3 * n + 3:].reshape(-1, d, d)[:n])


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
    return s[0] > 0 and 0 < record[AMPLITUDE] < INFINITY and 0 <= nugget < INFINITY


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
    cdef double x
    g.mean[to] = -bar[RESIDUAL]
    g.sd[to] = bar[AMPLITUDE] / f.sd[row] + 2 * f.sd[row] * bar[VARIANCE]
    g.nugget[to] = 2 * f.nugget[row] * bar[NOISE]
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
