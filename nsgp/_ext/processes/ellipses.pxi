# Planar anisotropy matrices from log eigenvalues and a logit angle, and the adjoint.

import numpy as np

from cython.parallel cimport prange
from libc.math cimport M_PI
from libc.string cimport memcpy

from nsgp._ext.support.simd cimport LANES, vec, vexp, vmax, vmin, vset
from nsgp._ext.support.threads cimport team_size


cdef struct Ellipse:
    vec first, second       # eigenvalues
    vec cos, sin            # of twice the angle
    vec turn                # derivative of twice the angle in its logit


cdef inline vec load_lanes(const double* source, Py_ssize_t count) noexcept nogil:
    cdef vec x = vset(0.0)
    if count == LANES:
        return (<const vec*>source)[0]
    memcpy(&x, source, count * sizeof(double))
    return x


cdef inline vec exponential(vec x) noexcept nogil:
    # The limit comes first so that NaN passes through.
    return vexp(vmin(vset(700.0), vmax(vset(-700.0), x)))


cdef inline Ellipse read_ellipse(const double* first, const double* second, const double* logit,
                                 Py_ssize_t count) noexcept nogil:
    cdef Ellipse e
    cdef vec share = vset(1.0) / (1.0 + exponential(-load_lanes(logit, count)))
    cdef vec t = M_PI * (share - 0.5), sine = vset(1.0), cosine = vset(1.0)
    cdef int j
    for j in range(22, 0, -2):
        sine = 1.0 - sine * (t * t * (1.0 / (j * (j + 1))))
        cosine = 1.0 - cosine * (t * t * (1.0 / (j * (j - 1))))
    e.first = exponential(load_lanes(first, count))
    e.second = exponential(load_lanes(second, count))
    e.cos = -t * sine
    e.sin = cosine
    e.turn = M_PI * share * (1.0 - share)
    return e


cdef void fill_ellipses(const double* first, const double* second, const double* logit,
                        Py_ssize_t count, double* out) noexcept nogil:
    cdef Ellipse e = read_ellipse(first, second, logit, count)
    cdef vec entries[4]
    cdef int j, lane
    entries[0] = 0.5 * (e.first * (1.0 + e.cos) + e.second * (1.0 - e.cos))
    entries[1] = 0.5 * (e.first - e.second) * e.sin
    entries[2] = entries[1]
    entries[3] = 0.5 * (e.first * (1.0 - e.cos) + e.second * (1.0 + e.cos))
    for lane in range(count):
        for j in range(4):
            out[4 * lane + j] = (<double*>(entries + j))[lane]


def ellipses(const double[::1] first, const double[::1] second, const double[::1] logit):
    """Return the matrices, (n, 2, 2)."""
    cdef Py_ssize_t i, n = first.shape[0]
    require(second.shape[0] == n and logit.shape[0] == n)
    cdef double[:, :, ::1] out = np.empty((n, 2, 2))
    for i in prange(0, n, LANES, nogil=True, num_threads=team_size(n // 1000)):
        fill_ellipses(&first[i], &second[i], &logit[i], min(LANES, n - i), &out[i, 0, 0])
    return np.asarray(out)


cdef void fill_ellipses_adjoint(const double* first, const double* second, const double* logit,
                                const double* g, Py_ssize_t count, double* out,
                                Py_ssize_t n) noexcept nogil:
    cdef Ellipse e = read_ellipse(first, second, logit, count)
    cdef double trace, difference, cross, along, cos, sin, a, b
    cdef int lane
    for lane in range(count):
        trace, difference, cross = g[0] + g[3], g[0] - g[3], g[1] + g[2]
        cos, sin = (<double*>&e.cos)[lane], (<double*>&e.sin)[lane]
        a, b = 0.5 * (<double*>&e.first)[lane], 0.5 * (<double*>&e.second)[lane]
        along = difference * cos + cross * sin
        out[lane] = a * (trace + along)
        out[n + lane] = b * (trace - along)
        out[2 * n + lane] = (a - b) * (cross * cos - difference * sin) * (<double*>&e.turn)[lane]
        g += 4


def ellipses_adjoint(const double[::1] first, const double[::1] second, const double[::1] logit,
                     const double[:, :, ::1] cotangent):
    """Return the derivatives of sum(cotangent * matrices) in the three inputs, (3, n)."""
    cdef Py_ssize_t i, n = first.shape[0]
    require(second.shape[0] == n and logit.shape[0] == n and cotangent.shape[0] == n
            and cotangent.shape[1] == 2 and cotangent.shape[2] == 2)
    cdef double[:, ::1] out = np.empty((3, n))
    for i in prange(0, n, LANES, nogil=True, num_threads=team_size(n // 10000)):
        fill_ellipses_adjoint(&first[i], &second[i], &logit[i], &cotangent[i, 0, 0],
                              min(LANES, n - i), &out[0, i], n)
    return np.asarray(out)
