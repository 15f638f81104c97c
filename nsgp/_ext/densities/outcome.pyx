"""Integrals of a family over a normal z, for predictions.

A count is at most k just when z lies below a random threshold: the logarithm of a gamma variable
for the Poisson, and the log odds of a beta variable for the binomial and the negative binomial. Its
distribution function is thus a convolution, which is smooth whichever of the two is the wider.
"""

import numpy as np

from libc.math cimport NAN, exp, expm1, fabs, isfinite, log, log1p, pi, sqrt

include "../support/checks.pxi"
include "normal_table.pxi"

cdef enum:
    REACH = 8  # SDs, beyond which a normal's distribution function counts as 0 or 1
    HALF = 2048  # nodes either side of a mode; only a dispersion above 35 needs them all
    MOST_ITERATIONS = 50

cdef double NEGLIGIBLE = 21.0  # a fall in log density
cdef double LOGISTIC_STEP = 0.8  # in SDs, and at most 1 in log odds: the error is then 1e-7
cdef double LOGISTIC_REACH = 6.0
cdef double WIDEST = 100.0  # an SD of log odds, beyond which the logistic is a step
cdef double LEAST_LOG_ODDS = -600.0
cdef double THRESHOLD_STEP = 0.3  # in the threshold's SDs, and at most this in z
cdef double SHARPEST = 1e12  # beyond this count, a threshold's density would lose its digits


cdef inline double normal_cdf(double t) noexcept nogil:
    if not fabs(t) < <double>REACH:
        return t > 0
    cdef double d
    cdef const double* entry = nearest_entry(t, &d)
    return entry[0] + entry[1] * d * (1 - 0.5 * t * d)


cdef struct Logistic:
    double mean, variance, slope  # of p, and the mean of p (1 - p)
    double terms[4]  # the variance's parts along the first Hermite polynomials


cdef inline Logistic logistic(double mean, double sd) noexcept nogil:
    """For log odds with a mean of at most 0, by the trapezoid rule. Errors are relative."""
    if sd > WIDEST:
        mean, sd = mean * WIDEST / sd, WIDEST
    mean = max(mean, LEAST_LOG_ODDS)
    # A rare event's square has its mass above the mean, so the nodes reach further there.
    cdef double u = LOGISTIC_REACH + (min(2 * sd, -mean / sd) if sd > 0 else 0)
    cdef double step = min(LOGISTIC_STEP, 1 / sd), centre = 1 / (1 + exp(-mean))
    cdef double odds = exp(-mean - sd * u), growth = exp(sd * step)
    cdef double weight = exp(-u * u / 4), ratio = exp(step * (u - step / 2))
    cdef double bend = exp(-step * step), total = 0, p, d, square
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0, s4 = 0, second = 0, slope = 0
    cdef Logistic out
    while u > -LOGISTIC_REACH - step:
        p = 1 / (1 + odds)
        d, square = weight * (p - centre), u * u
        total += weight
        second += d * (p - centre)
        slope += weight * p * (1 - p)
        s0, s1, s2 = s0 + d, s1 + d * u, s2 + d * (square - 1)
        s3, s4 = s3 + d * u * (square - 3), s4 + d * (square * (square - 6) + 3)
        u, odds, weight, ratio = u - step, odds * growth, weight * ratio, ratio * bend
    d = 1 / total
    out.mean, out.slope = centre + s0 * d, slope * d
    out.variance = max(second * d - (s0 * d) ** 2, 0)
    out.terms[0], out.terms[1] = (s1 * d) ** 2, (s2 * d) ** 2 / 2
    out.terms[2], out.terms[3] = (s3 * d) ** 2 / 6, (s4 * d) ** 2 / 24
    return out


def probability(const double[:] mean, const double[:] variance, const double[:] nugget):
    """Return the means of p and of 1 - p, and the variance of E(p | x): shape (3, n).

    The log odds of p are x ~ N(mean, variance), plus an error with the nugget as its SD.
    """
    cdef Py_ssize_t i, j, n = common_length((mean, variance, nugget))
    cdef double[:, ::1] out = np.full((3, n), np.nan)
    cdef double total, share, spread
    cdef Logistic found
    with nogil:
        for i in range(n):
            total = variance[i] + nugget[i] * nugget[i]
            if not isfinite(mean[i] + sqrt(total)):
                continue
            found = logistic(-fabs(mean[i]), sqrt(total))
            out[<int>(mean[i] > 0), i], out[<int>(mean[i] <= 0), i] = found.mean, 1 - found.mean
            # By Mehler's formula, x explains share^k of the kth term. The rest counts as the sixth.
            share, spread = variance[i] / total if total else 0, found.variance
            if share < 1:
                for j in range(4):
                    spread -= found.terms[j]
                spread = max(spread, 0) * share * share
                for j in range(3, -1, -1):
                    spread = (spread + found.terms[j]) * share
            out[2, i] = spread
    return np.asarray(out)


def process_at(const double[:] log_odds, const double[:] nugget):
    """Return the x at which E(p | x) has these log odds, and its derivative in them: (2, n)."""
    cdef Py_ssize_t i, n = common_length((log_odds, nugget))
    cdef double[:, ::1] out = np.ones((2, n))
    cdef double goal, x, step, square
    cdef Logistic found
    cdef int _
    with nogil:
        for i in range(n):
            goal, square = -fabs(log_odds[i]), nugget[i] * nugget[i]
            x = max(goal * sqrt(1 + square * pi / 8), goal - square / 2)
            for _ in range(MOST_ITERATIONS if isfinite(x) and x > LEAST_LOG_ODDS else 0):
                found = logistic(x, nugget[i])
                out[1, i] = found.mean * (1 - found.mean) / found.slope
                step = (goal - log(found.mean / (1 - found.mean))) * out[1, i]
                x = min(x + step, 0)
                if not fabs(step) > 1e-3:  # what is left is under a tenth of its square
                    break
            out[0, i] = -x if log_odds[i] > 0 else x
    return np.asarray(out)


cdef struct Threshold:
    double mode, step, sign  # it is reflected if `sign` is -1
    double beyond  # the mass below the first node
    int first, last
    double density[2 * HALF + 1]  # times the step
    double above[2 * HALF + 1]


cdef void lay_out(Threshold* t, double a, double b) noexcept nogil:
    """Tabulate the distribution of logit Beta(a, b), or of log Gamma(a) if b is infinite."""
    cdef bint gamma = not isfinite(b)
    cdef double share, d, e, total = 0, level
    cdef int i, side
    t.sign = 1
    if a > b:
        a, b, t.sign = b, a, -1
    t.mode, share = log(a if gamma else a / b), a / (a + b)
    a = min(a, SHARPEST)
    t.step = THRESHOLD_STEP / sqrt(a * (1 - share) + 1)
    for side in range(-1, 2, 2):
        i, d, level = HALF, 0, 0
        while True:
            e = expm1(d)
            level = a * (d - (e if gamma else log1p(share * e) / share))
            t.density[i] = exp(level)
            # Euler and Maclaurin's correction to the trapezoid rule, from the density's slope.
            t.above[i] = -t.density[i] * a * (1 - share) * e / (1 + share * e) * t.step / 12
            total += t.density[i]
            if not level > -NEGLIGIBLE or i == 0 or i == 2 * HALF:
                break
            i, d = i + side, d + side * t.step
        if side < 0:
            # Its lower tail is exponential, and may go on past the nodes.
            t.first, t.beyond = i, t.density[i] / expm1(a * t.step)
            total += t.beyond - 1  # the mode is met twice
    t.last, t.beyond, level = i, t.beyond / total, 0
    for i in range(t.last, t.first - 1, -1):
        t.density[i] /= total
        t.above[i] = level + t.density[i] / 2 + t.above[i] / total
        level += t.density[i]


cdef inline double survival(const Threshold* t, double place) noexcept nogil:
    """Between the nodes, by Hermite's cubic."""
    if not t.first < place < t.last:
        return place <= t.first
    cdef int i = <int>place
    cdef double x = place - i, fall = t.above[i] - t.above[i + 1]
    cdef double bend = (1 - x) * (t.density[i] - fall) - x * (t.density[i + 1] - fall)
    return t.above[i] - x * (fall + (1 - x) * bend)


cdef inline double below_threshold(const Threshold* t, double mean, double sd) noexcept nogil:
    """Integrate over the narrower of the two, since the other's distribution is smooth there."""
    cdef double place = (t.sign * mean - t.mode) / t.step + <double>HALF, total = 0, inverse
    cdef int i, stride
    sd /= t.step
    if sd < 0.9:
        total = (survival(t, place - sqrt(3) * sd) + survival(t, place + sqrt(3) * sd)
                 + 4 * survival(t, place)) / 6
    else:
        i, stride, inverse = t.first, 1 + (sd > 2), 1 / sd
        # The lesser tail is summed, to keep its digits.
        if place < <double>HALF:
            inverse = -inverse
        while i <= t.last:
            total += t.density[i] * normal_cdf((i - place) * inverse)
            i += stride
        total *= stride
        if inverse < 0:
            total = 1 - total - t.beyond * normal_cdf((t.first - place) * inverse)
    return total if t.sign > 0 else 1 - total


def count_cdf(const double[:] count, const double[:, :] other, const double[:, :] mean,
              const double[:, :] sd, const double[:] weights):
    """Return each row's P(Y <= count), for a mixture of normal log odds or log rates.

    `other` is the trials less the count, a negative binomial's size, or infinity for a Poisson.
    """
    cdef Py_ssize_t i, j, n = common_length((count, other, mean, sd))
    cdef Py_ssize_t parts = common_length((other.T, mean.T, sd.T, weights))
    cdef double[::1] out = np.zeros(n)
    cdef double a = 1, b = 1
    cdef Threshold threshold
    with nogil:
        lay_out(&threshold, a, b)
        for i in range(n):
            for j in range(parts):
                if not (a == count[i] + 1 and b == other[i, j]):
                    a, b = count[i] + 1, other[i, j]
                    lay_out(&threshold, a, b)
                out[i] += weights[j] * below_threshold(&threshold, mean[i, j], sd[i, j])
    return np.asarray(out)


cdef int gamma_nodes(double df, double* weights, double* inverses) noexcept nogil:
    """The trapezoid rule in log w, for w ~ Gamma(df / 2) with a mean of 1."""
    cdef double half = df / 2, step = min(0.8, 1 / sqrt(half + 0.5)), total = 0
    cdef double u = log1p((NEGLIGIBLE + sqrt(2 * NEGLIGIBLE * half)) / half), level = 0
    cdef int i, count = 0
    while (u > 0 or level > -NEGLIGIBLE) and count < HALF:
        inverses[count] = exp(-u)
        level = half * (u + 1 - 1 / inverses[count])
        weights[count] = exp(level)
        total, count, u = total + weights[count], count + 1, u - step
    for i in range(count):
        weights[i] /= total
    return count


def student_cdf(const double[:] y, const double[:, :] df, const double[:, :] scale,
                const double[:, :] mean, const double[:, :] variance, const double[:] weights):
    """Return each row's P(Y <= y), for a mixture of normals that each have a scaled t added."""
    cdef Py_ssize_t i, j, n = common_length((y, df, scale, mean, variance))
    cdef Py_ssize_t parts = common_length((df.T, scale.T, mean.T, variance.T, weights))
    cdef double[::1] out = np.zeros(n)
    cdef double shares[HALF]
    cdef double inverses[HALF]
    cdef double known = NAN, total, error, noise
    cdef int k, count = 0
    with nogil:
        for j in range(parts):
            for i in range(n):
                if df[i, j] != known:
                    known = df[i, j]
                    count = gamma_nodes(known, shares, inverses)
                total, error, noise = 0, y[i] - mean[i, j], scale[i, j] * scale[i, j]
                for k in range(count):
                    total += shares[k] * normal_cdf(
                        error / sqrt(variance[i, j] + noise * inverses[k]))
                out[i] += weights[j] * total
    return np.asarray(out)
