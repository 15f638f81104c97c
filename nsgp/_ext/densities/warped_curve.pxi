# One draw's transform. With x = (y - location) / width, g is either (x^k - 1) / k or
# sinh(k asinh(x) - skew) between two ends, and follows its tangents beyond them.
#
# Both formulas are smooth in t, which is log(x) for a power and asinh(x) otherwise.

from libc.math cimport asinh, exp, log1p, sinh

cdef struct Tangent:
    double y, g  # infinite if the curve has no end on this side
    double slope  # dg/dy

cdef struct Curve:
    double k, skew, location, width
    double limit  # the least y, for which any lower g stands
    Tangent low, high

cdef enum:
    CURVE_SIZE = 11  # doubles

cdef double FLOOR = -700  # a t whose exponential is nearly the least double: it stands for x = 0
cdef double SMALL_EXPONENT = 1e-3  # below it, exp(a) - 1 loses more digits than its series


cdef inline double g_on(const Tangent* line, double y) noexcept nogil:
    return line.g + (y - line.y) * line.slope


cdef inline double y_on(const Tangent* line, double g) noexcept nogil:
    return line.y + (g - line.g) / line.slope


cdef inline double t_at(const Curve* c, bint power, double g) noexcept nogil:
    """By the formula, whatever the ends."""
    return log1p(max(c.k * g, -1)) / c.k if power else (asinh(g) + c.skew) / c.k


cdef inline double g_at(const Curve* c, bint power, double t, double* slope) noexcept nogil:
    """g and dg/dt by the formula, whatever the ends."""
    cdef double g, e = c.k * t - c.skew
    if power and fabs(e) < SMALL_EXPONENT:
        g = t * (1 + e * (0.5 + e * (1.0 / 6 + e * (1.0 / 24))))
        slope[0] = 1 + c.k * g
        return g
    e = exp(e)
    if power:
        slope[0] = e
        return (e - 1) / c.k
    slope[0] = c.k * (e + 1 / e) / 2
    return (e - 1 / e) / 2


cdef inline double x_at(bint power, double t) noexcept nogil:
    cdef double e = exp(t)
    return e if power else (e - 1 / e) / 2


cdef inline double g_at_limit(const Curve* c, bint power) noexcept nogil:
    if power:
        return -1 / c.k
    if c.limit < c.low.y:
        return g_on(&c.low, c.limit)
    return sinh(c.k * asinh((c.limit - c.location) / c.width) - c.skew)
