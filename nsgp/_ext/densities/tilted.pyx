"""Expectation propagation, row by row: tilted moments, and the pseudo-observations that give them.

A row's tilted density is its likelihood in z times a normal cavity. The moments come as an array
(3, n): the logarithm of that product's integral, its mean and its variance.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, fmax, fmin, lgamma, log, log1p, pi, sqrt

include "../support/checks.pxi"

cdef enum:
    HERMITE = 12
    LEGENDRE = 20
    STEPS = 200

# Below this SD a log or logit likelihood is nearly quadratic, and Gauss-Hermite is good to 1e-8.
cdef double NARROW = 0.3
cdef double NARROW_FOR_ONE_TRIAL = 1.0  # where it is good to 1e-6
cdef double NEGLIGIBLE = 22.0  # a fall in log density

cdef double[:, ::1] hermite = np.array(np.polynomial.hermite_e.hermegauss(HERMITE))
cdef double[:, ::1] legendre = np.array(np.polynomial.legendre.leggauss(LEGENDRE))


cdef struct Row:
    bint logistic
    double a, b  # successes and failures; or a count and its logarithm
    double mean, variance  # the cavity's, on the scale of the log rate or the log odds


cdef struct Sums:
    double weight, first, second


cdef inline double height(const Row* r, double x) noexcept nogil:
    """The tilted log density, less a constant, in a form that keeps its digits for huge counts."""
    cdef double value = -0.5 * (x - r.mean) * (x - r.mean) / r.variance
    if r.logistic:
        return value - (r.a + r.b) * log1p(exp(-fabs(x))) - (r.b * x if x > 0 else -r.a * x)
    return value + (r.a * (x - r.b - expm1(x - r.b)) if r.a else -exp(x))


cdef inline double slope(const Row* r, double x, double* curvature) noexcept nogil:
    cdef double e, small, pull = (r.mean - x) / r.variance
    if not r.logistic:
        e = exp(fmin(x, 700))
        curvature[0] = e + 1 / r.variance
        return pull + r.a - e
    e = exp(-fabs(x))
    small = e / (1 + e)
    curvature[0] = (r.a + r.b) * small * (1 - small) + 1 / r.variance
    return pull + ((r.a + r.b) * small - r.b if x > 0 else r.a - (r.a + r.b) * small)


cdef inline double find_mode(const Row* r, double* curvature) noexcept nogil:
    """Newton's method within a bracket, from the cavity pooled with the row's own estimate."""
    cdef double weight = r.a + 0.5, x = log(weight), low = -INFINITY, high = INFINITY, g, step
    cdef int _
    if r.logistic:
        x, weight = x - log(r.b + 0.5), weight * (r.b + 0.5) / (r.a + r.b + 1)
    x = r.mean + (x - r.mean) * weight / (weight + 1 / r.variance)
    for _ in range(STEPS):
        g = slope(r, x, curvature)
        step = g / curvature[0]
        if not g * step > 1e-12:
            return x + step
        # The curvature is never below the cavity's, which bounds the mode on the far side.
        if g > 0:
            low, high = x, fmin(high, x + r.variance * g)
        else:
            low, high = fmax(low, x + r.variance * g), x
        x = x + step if low <= x + step <= high and fabs(step) < 0.5 * (high - low) + 1 \
            else 0.5 * (low + high)
    return x


cdef inline double reach(const Row* r, double mode, double top, double step) noexcept nogil:
    """The step from the mode to a negligible density, by Newton's method on both logarithms."""
    cdef double fall, curvature, change
    cdef int _
    for _ in range(STEPS):
        fall = top - height(r, mode + step)
        if not fall < 1e100:
            step /= 2
            continue
        change = log(NEGLIGIBLE / fall) * fall / (-step * slope(r, mode + step, &curvature))
        step *= exp(change)
        if not fabs(change) > 1e-3:
            break
    return step


cdef inline void add(Sums* s, double weight, double x) noexcept nogil:
    s.weight += weight
    s.first += weight * x
    s.second += weight * x * x


cdef inline void integrate(const Row* r, double* out, Py_ssize_t n) noexcept nogil:
    cdef double curvature, mode = find_mode(r, &curvature), top = height(r, mode)
    cdef double sd = 1 / sqrt(curvature), x, end
    cdef Sums s = Sums(0, 0, 0)
    cdef int j, side
    if sd < (NARROW_FOR_ONE_TRIAL if r.logistic and r.a + r.b == 1 else NARROW):
        for j in range(HERMITE):
            x = hermite[0, j]
            add(&s, sd * hermite[1, j] * exp(height(r, mode + sd * x) - top + 0.5 * x * x), sd * x)
    else:
        # One side may be a cliff and the other the cavity's own tail, so each has its own nodes.
        for side in range(-1, 2, 2):
            end = reach(r, mode, top, side * sd * sqrt(2 * NEGLIGIBLE))
            for j in range(LEGENDRE):
                x = 0.5 * end * (1 + legendre[0, j])
                add(&s, 0.5 * fabs(end) * legendre[1, j] * exp(height(r, mode + x) - top), x)
    x = s.first / s.weight
    out[0] = top + log(s.weight / sqrt(2 * pi * r.variance))
    out[n], out[2 * n] = mode + x, s.second / s.weight - x * x


def poisson(const double[:] count, const double[:] mean, const double[:] variance):
    """For the likelihood exp(count z - e^z), over its greatest value."""
    cdef Py_ssize_t i, n = common_length((count, mean, variance))
    cdef double[:, ::1] out = np.empty((3, n))
    cdef Row row
    with nogil:
        for i in range(n):
            row = Row(False, count[i], log(count[i]), mean[i], variance[i])
            integrate(&row, &out[0, i], n)
    return np.asarray(out)


def logistic(const double[:] successes, const double[:] failures, const double[:] mean,
             const double[:] variance):
    """For the likelihood p^successes (1 - p)^failures, where z is the log odds of p."""
    cdef Py_ssize_t i, n = common_length((successes, failures, mean, variance))
    cdef double[:, ::1] out = np.empty((3, n))
    cdef Row row
    with nogil:
        for i in range(n):
            row = Row(True, successes[i], failures[i], mean[i], variance[i])
            integrate(&row, &out[0, i], n)
    return np.asarray(out)


def student(const double[:] y, const double[:] scale, double df, const double[:] mean,
            const double[:] variance):
    """For y = z + scale t, a normal error whose precision has a gamma weight w.

    The trapezoid rule in log w converges geometrically, and finds both modes if there are two.
    """
    cdef Py_ssize_t i, n = common_length((y, scale, mean, variance))
    cdef double[:, ::1] out = np.empty((3, n))
    cdef double half = df / 2, step = fmin(0.6, 0.75 / sqrt(half + 0.5)), growth = exp(step)
    cdef double constant = half * log(half) - lgamma(half) + log(step) - 0.5 * log(2 * pi)
    cdef double error, noise, far, top, u, w, precision, level, weight, spread, gain
    cdef Sums s
    with nogil:
        for i in range(n):
            error, noise = y[i] - mean[i], scale[i] * scale[i]
            far = fmax(log((df + 1) / (df + 1 + error * error / noise)), -700)
            u = log1p((NEGLIGIBLE + sqrt(2 * NEGLIGIBLE * half)) / half)
            w, top, s, spread = exp(u), -INFINITY, Sums(0, 0, 0), 0
            while u > -1400:
                precision = w / (w * variance[i] + noise)
                level = half * (u - w) - 0.5 * error * error * precision
                if level > top:
                    gain, top = exp(top - level), level
                    s = Sums(gain * s.weight, gain * s.first, gain * s.second)
                    spread *= gain
                weight = exp(level - top) * sqrt(precision)
                add(&s, weight, precision)
                spread += weight * precision * noise / w
                if u < far and not weight > 1e-9 * s.weight:
                    break
                u, w = u - step, w / growth
            precision, gain = s.first / s.weight, variance[i] * error
            out[0, i] = top + log(s.weight) + constant
            out[1, i] = mean[i] + gain * precision
            out[2, i] = (variance[i] * spread / s.weight
                         + gain * gain * fmax(s.second / s.weight - precision * precision, 0))
    return np.asarray(out)


def update(const double[:] mean, const double[:] variance, const double[:, :] moments,
           const double[:] largest, double[::1] pseudo, double[::1] added, double step):
    """Move each N(pseudo, added) by `step` towards the one that gives its cavity these moments.

    A variance above `largest` is cut to it, and the mean is still matched. Returns the root mean
    square of a full step, in the cavities' SDs.
    """
    cdef Py_ssize_t i, n = common_length((mean, variance, largest, pseudo, added, moments[0]))
    cdef double v, old_share, share, old_shift, shift, total = 0
    require(moments.shape[0] == 3)
    with nogil:
        for i in range(n):
            v = variance[i]
            old_share, share = added[i] / (v + added[i]), moments[2, i] / v
            if share > largest[i] / (v + largest[i]):
                share = largest[i] / (v + largest[i])
            old_shift, shift = (pseudo[i] - mean[i]) * v / (v + added[i]), moments[1, i] - mean[i]
            total += (share - old_share) ** 2 + (shift - old_shift) ** 2 / v
            share = old_share + step * (share - old_share)
            shift = old_shift + step * (shift - old_shift)
            added[i] = v * share / (1 - share)
            pseudo[i] = mean[i] + shift / (1 - share) if share else moments[1, i]
    return sqrt(total / n)
