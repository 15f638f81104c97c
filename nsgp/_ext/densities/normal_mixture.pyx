"""Quantiles and the CRPS of equally weighted normals. A row is a site; an SD of 0 is an atom."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, M_PI, NAN, fabs, isfinite, log, sqrt

include "../support/checks.pxi"
include "normal_table.pxi"

cdef enum:
    MOST_ITERATIONS = 200  # only an atom takes many: it is found by bisection
    MOST_PAIRED = 32  # up to this many components, all pairs cost no more than quadrature
    MOST_CELLS = 256  # an atom takes about 30, and a smooth mixture about 12

cdef double LAST_STEP = 1e-7  # Newton's step from this relative error leaves about its square
cdef double CRPS_TOLERANCE = 0.003  # on a bound of the relative error, which is seldom approached
cdef double REACH = 7  # SDs, beyond which a component adds under 1e-12 SDs to an integral


cdef struct Mixture:
    Py_ssize_t count
    double* mean
    const double* sd
    double* inverse_sd


cdef struct Point:
    double x, cdf
    double integral  # of the distribution function up to x, which is E max(x - X, 0)


cdef inline double normal_cdf(double t, double* density) noexcept nogil:
    """For t within the table. The density's derivatives are Hermite polynomials times itself."""
    cdef double d
    cdef const double* entry = nearest_entry(t, &d)
    cdef double a = t - d
    cdef double first = -a * d, second = (a * a - 1) * d * d, third = a * (3 - a * a) * d * d * d
    density[0] = entry[1] * (1 + first + second * 0.5)
    return entry[0] + entry[1] * d * (1 + first * 0.5 + second * (1.0 / 6) + third * (1.0 / 24))


cdef double distribution(const Mixture* mixture, double x, double* density) noexcept nogil:
    """F(x) and its derivative, with small relative errors however far into the lower tail."""
    cdef double cdf = 0, slope = 0, t, normal
    cdef Py_ssize_t i
    for i in range(mixture.count):
        t = (x - mixture.mean[i]) * mixture.inverse_sd[i]
        if <double>LOWEST < t < <double>HIGHEST:
            cdf += normal_cdf(t, &normal)
            slope += normal * mixture.inverse_sd[i]
        elif x >= mixture.mean[i]:
            cdf += 1
    density[0] = slope / mixture.count
    return cdf / mixture.count


cdef inline void add_normal(Point* total, double error, double sd,
                            double inverse_sd) noexcept nogil:
    """Add a normal whose mean is `error` below the point. Its integral is good to 1e-11 SDs."""
    cdef double t = error * inverse_sd, d
    cdef const double* entry
    if <double>LOWEST < t < <double>HIGHEST:
        entry = nearest_entry(t, &d)
        total.cdf += entry[0] + entry[1] * d
        total.integral += error * entry[0] + sd * entry[1] * (1 + d * d * (0.5 - t * d * (1.0 / 6)))
    elif error >= 0:
        total.cdf += 1
        total.integral += error


cdef inline Point evaluate(const Mixture* mixture, double x) noexcept nogil:
    cdef Point total = Point(x, 0, 0)
    cdef Py_ssize_t i, n = mixture.count
    for i in range(n):
        add_normal(&total, x - mixture.mean[i], mixture.sd[i], mixture.inverse_sd[i])
    return Point(x, total.cdf / n, total.integral / n)


cdef double load(Mixture* mixture, const double* mean, const double* sd,
                 double sign) noexcept nogil:
    """Make `mixture` that of sign (X - centre), and return the centre: NaN if X is not finite."""
    cdef Py_ssize_t i
    cdef double shift = 0, spread = 0
    mixture.sd = sd
    for i in range(mixture.count):
        shift += mean[i] - mean[0]
        spread += sd[i]
    cdef double centre = mean[0] + shift / mixture.count
    for i in range(mixture.count):
        mixture.mean[i], mixture.inverse_sd[i] = sign * (mean[i] - centre), 1 / sd[i]
    return centre if isfinite(centre + spread) else NAN


cdef double lower_quantile(const Mixture* mixture, double level, double probit) noexcept nogil:
    """Newton's method on log F, with bisection wherever it strays or stalls."""
    cdef double low = INFINITY, high = -INFINITY, variance = 0, x, step, cdf, density
    cdef Py_ssize_t i
    # The components' own quantiles bracket the mixture's.
    for i in range(mixture.count):
        x = mixture.mean[i] + probit * mixture.sd[i]
        low, high = min(low, x), max(high, x)
        variance += mixture.mean[i] * mixture.mean[i] + mixture.sd[i] * mixture.sd[i]
    cdef double last = INFINITY, before_last = INFINITY
    x = min(max(probit * sqrt(variance / mixture.count), low), high)
    for _ in range(MOST_ITERATIONS):
        cdf = distribution(mixture, x, &density)
        if cdf < level:
            low = x
        else:
            high = x
        step = log(level / cdf) * cdf / density
        if not (low <= x + step <= high and fabs(step) <= before_last / 2):
            step = (low + high) / 2 - x
            if not low < x + step < high:
                break
        elif fabs(cdf - level) <= LAST_STEP * level or x + step == x:
            return x + step
        x, before_last, last = x + step, last, fabs(step)
    return high


cdef inline double mean_distance(double error, double sd) noexcept nogil:
    """E|X| for X ~ N(error, sd^2)."""
    cdef Point below = Point(0, 0, 0)
    add_normal(&below, -fabs(error), sd, 1 / sd)
    return fabs(error) + 2 * below.integral


cdef double spread_by_pairs(const Mixture* mixture) noexcept nogil:
    """E|X - X'| / 2."""
    cdef Py_ssize_t i, j
    cdef const double* sd = mixture.sd
    cdef double total = 0
    for i in range(mixture.count):
        total += sd[i] / sqrt(M_PI)
        for j in range(i):
            total += mean_distance(mixture.mean[i] - mixture.mean[j],
                                   sqrt(sd[i] * sd[i] + sd[j] * sd[j]))
    return total / (mixture.count * mixture.count)


cdef struct Cell:
    Point left, right
    double spread, error


cdef Cell make_cell(Point left, Point right, double least_sd) noexcept nogil:
    """The integral of F (1 - F) between two points, and a bound on its error.

    F's average there is known exactly, which leaves only its variance about that. F is monotone,
    so the variance is at most `below * above`; it is estimated as that of a parabola.
    """
    cdef double width = right.x - left.x
    if not width > 0:
        return Cell(left, right, 0, 0)
    cdef double average = min(max((right.integral - left.integral) / width, left.cdf), right.cdf)
    cdef double below = average - left.cdf, above = right.cdf - average, most = below * above
    cdef double variance = min((above + below) ** 2 / 12 + (above - below) ** 2 / 20, most)
    # Across less than any component's SD, F is all but a parabola.
    cdef double error = width * max(variance, most - variance) if width > least_sd else 0
    return Cell(left, right, width * (average * (1 - average) - variance), error)


cdef double spread_by_quadrature(const Mixture* mixture, double distance) noexcept nogil:
    """E|X - X'| / 2, the integral of F (1 - F), until `distance` less it is within tolerance."""
    cdef double low = INFINITY, high = -INFINITY, least_sd = INFINITY, spread = 0, error
    cdef Py_ssize_t i, count, worst
    cdef Cell cells[MOST_CELLS]
    cdef Point middle
    for i in range(mixture.count):
        low = min(low, mixture.mean[i] - REACH * mixture.sd[i])
        high = max(high, mixture.mean[i] + REACH * mixture.sd[i])
        least_sd = min(least_sd, mixture.sd[i])
    cells[0] = make_cell(Point(low, 0, 0), Point(high, 1, high), least_sd)
    for count in range(1, MOST_CELLS):
        spread, error, worst = 0, 0, 0
        for i in range(count):
            spread += cells[i].spread
            error += cells[i].error
            if cells[i].error > cells[worst].error:
                worst = i
        # However far off the observation, the spread itself is resolved.
        if not error > CRPS_TOLERANCE * max(min(distance - spread, spread), 0):
            break
        middle = evaluate(mixture, (cells[worst].left.x + cells[worst].right.x) / 2)
        cells[count] = make_cell(middle, cells[worst].right, least_sd)
        cells[worst] = make_cell(cells[worst].left, middle, least_sd)
    return spread


cdef double[:, ::1] work_space(const double[:, ::1] mean, const double[:, ::1] sd):
    require(mean.shape[0] == sd.shape[0] and mean.shape[1] == sd.shape[1] > 0)
    return np.empty((2, mean.shape[1]))


def quantile(const double[:, ::1] mean, const double[:, ::1] sd, double level, double probit):
    """Return each row's quantile at `level`, where the standard normal's is `probit`."""
    cdef double[:, ::1] work = work_space(mean, sd)
    cdef Mixture mixture = Mixture(mean.shape[1], &work[0, 0], NULL, &work[1, 0])
    cdef double[::1] out = np.empty(mean.shape[0])
    # An upper tail is reflected, since F has no digits left near 1.
    cdef double sign = -1 if level > 0.5 else 1, tail = min(level, 1 - level)
    cdef Py_ssize_t site
    with nogil:
        for site in range(mean.shape[0]):
            out[site] = load(&mixture, &mean[site, 0], &sd[site, 0], sign)
            if isfinite(out[site]):
                out[site] += sign * lower_quantile(&mixture, tail, sign * probit)
    return np.asarray(out)


def crps(const double[:, ::1] mean, const double[:, ::1] sd, const double[:] y):
    """Return E|X - y| - E|X - X'| / 2 for each row."""
    cdef double[:, ::1] work = work_space(mean, sd)
    cdef Mixture mixture = Mixture(mean.shape[1], &work[0, 0], NULL, &work[1, 0])
    cdef double[::1] out = np.full(mean.shape[0], np.nan)
    cdef Py_ssize_t site, i
    cdef double distance
    require(y.shape[0] == mean.shape[0])
    with nogil:
        for site in range(mean.shape[0]):
            if y[site] != y[site] or not isfinite(load(&mixture, &mean[site, 0], &sd[site, 0], 1)):
                continue
            distance = 0
            for i in range(mixture.count):
                distance += mean_distance(y[site] - mean[site, i], sd[site, i])
            distance /= mixture.count
            if mixture.count <= MOST_PAIRED:
                out[site] = distance - spread_by_pairs(&mixture)
            else:
                out[site] = distance - spread_by_quadrature(&mixture, distance)
    return np.asarray(out)


include "warped_curve.pxi"
include "warped_moments.pxi"
include "warped_pieces.pxi"
include "warped_mixture.pxi"
