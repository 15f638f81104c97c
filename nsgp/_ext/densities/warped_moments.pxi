# The mean and the variance of y = location + width * x, where g(x) is normal and g is either
# (x^k - 1) / k, with x = 0 below its range, or sinh(k asinh(x) - skew). These routines know
# nothing of a curve's straight tails.

from libc.math cimport asinh, ceil, cosh, hypot, log1p, pow, sinh

cdef enum:
    NODES = 32  # of Gauss-Legendre, which give seven digits near a power's limit
    MOST_TERMS = 2000  # a series that needs more has overflowed

cdef double CLEAR = 6  # SDs from a power's limit, beyond which it holds under 1e-9 of the mass
# The trapezoid rule's step for seven digits, in the normal's SDs.
cdef double TRAPEZOID_STEP = 0.8
cdef double NARROW = 1e-6  # a relative SD over which a curve is straight

cdef double[::1] legendre_nodes, legendre_weights
legendre_nodes, legendre_weights = np.polynomial.legendre.leggauss(NODES)


cdef double power_series(double p, double c) noexcept nogil:
    """E (1 + c e)^p - 1 for a standard normal e: asymptotic, so it stops at its least term."""
    cdef double term = 1, total = 0, ratio
    cdef int i
    for i in range(0, MOST_TERMS, 2):
        ratio = (p - i) * c * ((p - i - 1) * c) / (i + 2)
        if i > p and fabs(ratio) >= 1:
            break
        term *= ratio
        total += term
        if not fabs(term) > 1e-13 * fabs(total):
            break
    return total


cdef (double, double) power_moments(double k, double mean, double sd,
                                    const double* powers) noexcept nogil:
    """Moments of x, where x^k = 1 + k g is N(m, s^2). `powers` are x at the nodes on [0, 1]."""
    cdef double m = 1 + k * mean, s = k * sd, first = 0, second = 0, size, top, root, u, term
    cdef int i
    if m > CLEAR * s:
        size = exp(log1p(k * mean) / k)
        first, second = power_series(1 / k, s / m), power_series(2 / k, s / m)
        return size * (1 + first), size * size * (second - first * (2 + first))
    if s == 0:
        return 0, 0
    # From the limit to well past the peak of the second moment's integrand. A square root
    # smooths the limit's singularity.
    top = (m + sqrt(m * m + 8 * s * s / k)) / 2 + CLEAR * s
    for i in range(NODES):
        root = (legendre_nodes[i] + 1) / 2
        u = (top * root * root - m) / s
        term = legendre_weights[i] * root * exp(-u * u / 2) * powers[i]
        first += term
        second += term * powers[i]
    size, term = pow(top, 1 / k), top / (s * sqrt(2 * M_PI))
    first *= term
    return size * first, size * size * (second * term - first * first)


cdef struct Progression:
    double up, down  # whose difference is a sinh, and whose sum is a cosh
    double growth, decay


cdef inline Progression progression(double start, double step) noexcept nogil:
    cdef double e = exp(start), growth = exp(step)
    return Progression(e / 2, 0.5 / e, growth, 1 / growth)


cdef (double, double) sinh_moments(double k, double skew, double mean, double sd) noexcept nogil:
    """By the trapezoid rule in asinh(g), in which the integrand has no singularity."""
    cdef double angle = (asinh(mean) + skew) / k, median = sinh(angle)
    if not sd > NARROW * hypot(1, mean):
        return median, (sd * cosh(angle) / (k * hypot(1, mean))) ** 2
    cdef double reach = (CLEAR + sqrt(2 / k)) * sd, low = asinh(mean - reach)
    cdef double step = TRAPEZOID_STEP * sd / hypot(1, fabs(mean) + (3 + sqrt(1 / k)) * sd)
    cdef Progression inner = progression(low, step), outer = progression((low + skew) / k, step / k)
    cdef double total = 0, first = 0, second = 0, count, u, weight, x
    count = ceil((asinh(mean + reach) - low) / step)
    if not count < MOST_TERMS:
        return NAN, NAN
    for _ in range(<int>count + 1):
        u, x = (inner.up - inner.down - mean) * (1 / sd), outer.up - outer.down - median
        weight = exp(-u * u / 2) * (inner.up + inner.down)
        total, first, second = total + weight, first + weight * x, second + weight * x * x
        inner.up, inner.down = inner.up * inner.growth, inner.down * inner.decay
        outer.up, outer.down = outer.up * outer.growth, outer.down * outer.decay
    first /= total
    return median + first, second / total - first * first
