"""Quantiles and the CRPS of mixtures of normals, as they are or sent through a transform."""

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


cdef inline double between(double low, double high) noexcept nogil:
    """The point at which to bisect: the middle, or nearer `high` if `low` is very far below."""
    return max((low + high) / 2, high - 1 - fabs(high))


cdef class Mixture:
    """The search for a quantile, for a subclass that writes `tail`."""

    cdef double tolerance  # the tail's relative error at which one last step of Newton's is taken

    cdef double tail(self, Py_ssize_t site, double t, double sign, double* density) noexcept nogil:
        """Return the mass up to t, or above it if `sign` is -1, and set the density of t.

        Its relative error must be small however far into the tail.
        """
        return NAN

    cdef double solve(self, Py_ssize_t site, double level, double t, double low, double high,
                      double* density) noexcept nogil:
        """Return the quantile at `level`, which lies from `low` to `high`, from the guess t.

        This is Newton's method on the logarithm of the nearer tail, since the distribution function
        has no digits left near 1. It bisects wherever a step strays or stalls.
        """
        cdef double sign = -1 if level > 0.5 else 1, last = INFINITY, before_last = INFINITY
        cdef double mass, step, short = sqrt(self.tolerance) * (high - low)
        level = min(level, 1 - level)
        if not low < t < high:
            t = between(low, high)
        for _ in range(MOST_ITERATIONS):
            mass = self.tail(site, t, sign, density)
            if sign * (mass - level) < 0:
                low = t
            else:
                high = t
            step = sign * log(level / mass) * mass / density[0]
            if not (low <= t + step <= high and fabs(step) <= before_last / 2):
                step = between(low, high) - t
                if not low < t + step < high:
                    break
            elif t + step == t or (
                    fabs(mass - level) <= self.tolerance * level and fabs(step) <= short):
                return t + step
            t, before_last, last = t + step, last, fabs(step)
        return high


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


cdef inline double mean_distance(double error, double sd) noexcept nogil:
    """E|X| for X ~ N(error, sd^2)."""
    cdef Point below = Point(0, 0, 0)
    add_normal(&below, -fabs(error), sd, 1 / sd)
    return fabs(error) + 2 * below.integral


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


@cython.final
cdef class NormalMixture(Mixture):
    """Equally weighted normals with means and SDs (site, draw). An SD of 0 is an atom."""

    cdef const double[:, ::1] means, sds
    cdef Py_ssize_t count
    cdef double[::1] mean, inverse_sd  # of the site last given to `load`, with centred means

    def __init__(self, const double[:, ::1] means, const double[:, ::1] sds):
        require(means.shape[0] == sds.shape[0] and means.shape[1] == sds.shape[1] > 0)
        self.means, self.sds, self.count, self.tolerance = means, sds, means.shape[1], LAST_STEP
        self.mean, self.inverse_sd = np.empty((2, self.count))

    cdef double load(self, Py_ssize_t site) noexcept nogil:
        """Centre a site's mixture on zero, and return its mean: NaN if a draw is not finite."""
        cdef Py_ssize_t i
        cdef double shift = 0, spread = 0
        for i in range(self.count):
            shift += self.means[site, i] - self.means[site, 0]
            spread += self.sds[site, i]
        cdef double centre = self.means[site, 0] + shift / self.count
        for i in range(self.count):
            self.mean[i], self.inverse_sd[i] = self.means[site, i] - centre, 1 / self.sds[site, i]
        return centre if isfinite(centre + spread) else NAN

    cdef double tail(self, Py_ssize_t site, double t, double sign, double* density) noexcept nogil:
        cdef double total = 0, height = 0, u, normal
        cdef Py_ssize_t i
        for i in range(self.count):
            u = sign * (t - self.mean[i]) * self.inverse_sd[i]
            if <double>LOWEST < u < <double>HIGHEST:
                total += normal_cdf(u, &normal)
                height += normal * self.inverse_sd[i]
            elif (t >= self.mean[i]) == (sign > 0):
                total += 1
        density[0] = height / self.count
        return total / self.count

    def quantiles(self, const double[:] levels, const double[:] probits):
        """Return (level, site), for `levels` where the standard normal's are `probits`."""
        cdef Py_ssize_t site, j, i, count = common_length((levels, probits))
        cdef double[:, ::1] out = np.full((count, self.means.shape[0]), np.nan)
        cdef double centre, low, high, x, variance, unused
        with nogil:
            for site in range(self.means.shape[0]):
                centre = self.load(site)
                for j in range(count if isfinite(centre) else 0):
                    # The components' own quantiles bracket the mixture's.
                    low, high, variance = INFINITY, -INFINITY, 0
                    for i in range(self.count):
                        x = self.mean[i] + probits[j] * self.sds[site, i]
                        low, high = min(low, x), max(high, x)
                        variance += self.mean[i] ** 2 + self.sds[site, i] ** 2
                    x = probits[j] * sqrt(variance / self.count)
                    out[j, site] = centre + self.solve(site, levels[j], x, low, high, &unused)
        return np.asarray(out)

    cdef double spread_by_pairs(self, const double* sd) noexcept nogil:
        """E|X - X'| / 2."""
        cdef Py_ssize_t i, j
        cdef double total = 0
        for i in range(self.count):
            total += sd[i] / sqrt(M_PI)
            for j in range(i):
                total += mean_distance(self.mean[i] - self.mean[j],
                                       sqrt(sd[i] * sd[i] + sd[j] * sd[j]))
        return total / (self.count * self.count)

    cdef double spread_by_quadrature(self, const double* sd, double distance) noexcept nogil:
        """E|X - X'| / 2 = the integral of F (1 - F), until `distance` less it is accurate."""
        cdef double low = INFINITY, high = -INFINITY, least_sd = INFINITY, spread = 0, error
        cdef Py_ssize_t i, count, worst
        cdef Cell cells[MOST_CELLS]
        cdef Point middle
        for i in range(self.count):
            low = min(low, self.mean[i] - REACH * sd[i])
            high = max(high, self.mean[i] + REACH * sd[i])
            least_sd = min(least_sd, sd[i])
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
            middle = Point((cells[worst].left.x + cells[worst].right.x) / 2, 0, 0)
            for i in range(self.count):
                add_normal(&middle, middle.x - self.mean[i], sd[i], self.inverse_sd[i])
            middle = Point(middle.x, middle.cdf / self.count, middle.integral / self.count)
            cells[count] = make_cell(middle, cells[worst].right, least_sd)
            cells[worst] = make_cell(cells[worst].left, middle, least_sd)
        return spread

    def crps(self, const double[:] y):
        """Return E|X - y| - E|X - X'| / 2 for each site."""
        cdef double[::1] out = np.full(common_length((y, self.means)), np.nan)
        cdef Py_ssize_t site, i
        cdef double distance
        with nogil:
            for site in range(y.shape[0]):
                if y[site] != y[site] or not isfinite(self.load(site)):
                    continue
                distance = 0
                for i in range(self.count):
                    distance += mean_distance(y[site] - self.means[site, i], self.sds[site, i])
                distance /= self.count
                if self.count <= MOST_PAIRED:
                    out[site] = distance - self.spread_by_pairs(&self.sds[site, 0])
                else:
                    out[site] = distance - self.spread_by_quadrature(&self.sds[site, 0], distance)
        return np.asarray(out)


include "warped_curve.pxi"
include "warped_moments.pxi"
include "warped_pieces.pxi"
include "warped_mixture.pxi"
