# Quantiles and the CRPS of a mixture in which each draw has its own `Curve`.
#
# The work is done in the curve's t. Draws share t unless their lower limits differ, so each
# costs one exponential.

cdef enum:
    FIRST_PANELS = 6  # about 2 SDs each

cdef double DEPTH = 20  # in log x: a range so far below the bulk adds nothing to an integral
cdef double SQUARED_REACH = 5.5  # SDs, beyond which a tail's square is lost in rounding
cdef double LAST_WARPED_STEP = 3e-5  # as LAST_STEP; it leaves nine digits, and saves an iteration
cdef double PANEL_TOLERANCE = 0.002  # on Simpson's rule; its extrapolation is far better
# Two rules can agree by chance, but hardly while the third difference vanishes too.
cdef double THIRD_SHARE = 0.1


cdef struct Root:
    double probit, t, slope


cdef inline double extrapolate(Root a, Root b, double probit) noexcept nogil:
    """A guess at the next quantile: by Hermite's cubic if it is near, or else by b's tangent."""
    cdef double gap = b.probit - a.probit, ahead = probit - b.probit, chord = (b.t - a.t) / gap
    cdef double bend = (b.slope - chord) + (a.slope + b.slope - 2 * chord) * (ahead / gap + 1)
    return b.t + ahead * (b.slope + (bend * ahead / gap if ahead < 2 * gap else 0))


cdef struct Panel:
    double left, right
    double heights[5]
    double area, error
    double sign


cdef inline void measure(Panel* p) noexcept nogil:
    cdef double* h = p.heights
    cdef double coarse = (p.right - p.left) / 6 * (h[0] + 4 * h[2] + h[4])
    cdef double fine = (p.right - p.left) / 12 * (h[0] + 4 * (h[1] + h[3]) + 2 * h[2] + h[4])
    cdef double third = (p.right - p.left) / 12 * (h[4] - 2 * (h[3] - h[1]) - h[0])
    p.area, p.error = fine + (fine - coarse) / 15, fabs(fine - coarse) + THIRD_SHARE * fabs(third)


@cython.final
cdef class WarpedMixture(Mixture):
    """`table[site, draw]` holds g's quantiles at the normal scores `first + step * i`.

    It is linear between and beyond them, so two make a normal. `weights` are (site, draw).
    """

    cdef const double[:, ::1] curves, weights
    cdef const double[:, :, ::1] table
    cdef bint power
    cdef double first, step, location, width, limit

    def __init__(self, const double[:, ::1] curves, bint power, const double[:, :, ::1] table,
                 double first, double step, const double[:, ::1] weights):
        require(table.shape[0] == weights.shape[0] and table.shape[2] > 1
                and curves.shape[1] == CURVE_SIZE
                and table.shape[1] == weights.shape[1] == curves.shape[0] > 0)
        self.curves, self.power, self.table, self.weights = curves, power, table, weights
        self.first, self.step, self.tolerance = first, step, LAST_WARPED_STEP
        cdef Py_ssize_t lowest = np.argmin(curves[:, 2])
        self.location, self.width = curves[lowest, 2], curves[lowest, 3]
        self.limit = (<const Curve*>&curves[lowest, 0]).limit

    cdef inline double response(self, double t, double* slope) noexcept nogil:
        """Return the response y at t, and set `slope` to dy/dt."""
        cdef double e = exp(t) if t > FLOOR or not self.power else 0
        slope[0] = self.width * (e if self.power else (e + 1 / e) / 2)
        return self.location + self.width * (e if self.power else (e - 1 / e) / 2)

    cdef inline double place(self, double y) noexcept nogil:
        """The t of a response y."""
        cdef double x = (y - self.location) / self.width
        return log(max(x, 0)) if self.power else asinh(x)

    cdef inline double score(self, Py_ssize_t site, Py_ssize_t draw, double t, double y,
                             double dy, double* slope) noexcept nogil:
        """A draw's normal score at t, and its derivative in t. A sinh's limit is ignored."""
        cdef const Curve* c = <const Curve*>&self.curves[draw, 0]
        cdef const double* row = &self.table[site, draw, 0]
        cdef Py_ssize_t low = 0, high = self.table.shape[2] - 1, middle
        cdef double g, e, chain = 1
        cdef const Tangent* line
        slope[0] = 0
        if y > c.high.y or y < c.low.y:
            line = &c.high if y > c.high.y else &c.low
            g, chain = g_on(line, y), line.slope * dy
        elif self.power and y < c.location:
            return -INFINITY
        else:
            if c.location != self.location or c.width != self.width:  # only a power's can differ
                t, chain = log((y - c.location) / c.width), dy / (y - c.location)
            g = g_at(c, self.power, t, &e)
            chain *= e
        while high - low > 1:
            middle = (low + high) // 2
            if row[middle] <= g:
                low = middle
            else:
                high = middle
        if row[high] == row[low]:
            return INFINITY if g >= row[low] else -INFINITY
        e = self.step / (row[high] - row[low])
        slope[0] = chain * e
        return self.first + self.step * low + (g - row[low]) * e

    cdef double tail(self, Py_ssize_t site, double t, double sign, double* density) noexcept nogil:
        cdef double dy, y = self.response(t, &dy), total = 0, height = 0, u, slope, normal
        cdef Py_ssize_t draw
        for draw in range(self.table.shape[1]):
            u = sign * self.score(site, draw, t, y, dy, &slope)
            if <double>LOWEST < u < <double>HIGHEST:
                total += self.weights[site, draw] * normal_cdf(u, &normal)
                height += self.weights[site, draw] * normal * slope
            elif u > 0:
                total += self.weights[site, draw]
        density[0] = height
        return total

    cdef (double, double) span(self, Py_ssize_t site, double u) noexcept nogil:
        """The least and the greatest of the draws' t at a normal score; NaN if one has none."""
        cdef double low = INFINITY, high = -INFINITY, at = (u - self.first) / self.step, g, t
        cdef Py_ssize_t draw, i = <Py_ssize_t>min(max(at, 0), self.table.shape[2] - 2)
        cdef const Curve* c
        for draw in range(self.table.shape[1]):
            c, g = <const Curve*>&self.curves[draw, 0], self.table[site, draw, i]
            g += (at - i) * (self.table[site, draw, i + 1] - g)
            if not isfinite(g):
                return NAN, NAN
            if g > c.high.g or g < c.low.g:
                t = self.place(y_on(&c.high if g > c.high.g else &c.low, g))
            else:
                t = t_at(c, self.power, g)
                if c.location != self.location or c.width != self.width:
                    t = self.place(c.location + c.width * exp(t))
            t = min(max(t, FLOOR), -FLOOR)
            low, high = min(low, t), max(high, t)
        return low, high

    def quantiles(self, const double[::1] levels, const double[::1] probits):
        """Return (level, site), for increasing `levels` where the normal's are `probits`."""
        cdef Py_ssize_t site, i, count = levels.shape[0]
        cdef double[:, ::1] out = np.full((count, self.table.shape[0]), np.nan)
        cdef double low, high, guess, atom, density, unused
        cdef Root last, before
        require(probits.shape[0] == count)
        with nogil:
            for site in range(self.table.shape[0] if count else 0):
                low, guess = self.span(site, probits[0])
                high, guess = self.span(site, probits[count - 1])[1], (low + guess) / 2
                if not low <= high:
                    continue
                atom = self.tail(site, FLOOR, 1, &density) if low == FLOOR else 0
                before = last = Root(NAN, NAN, NAN)
                for i in range(count):
                    if levels[i] > atom:
                        guess = extrapolate(before, last, probits[i]) if i else guess
                        low = self.solve(site, levels[i], guess, low, high, &density)
                        density *= sqrt(2 * M_PI) * exp(probits[i] * probits[i] / 2)
                        before, last = last, Root(probits[i], low, 1 / density)
                    out[i, site] = max(self.response(low, &unused), self.limit)
        return np.asarray(out)

    def scores(self, const double[:] y):
        """Return each draw's normal score at y, and its derivative in y: (2, site, draw)."""
        cdef double[:, :, ::1] out = np.full((2, self.table.shape[0], self.table.shape[1]), np.nan)
        cdef Py_ssize_t site, draw
        cdef double t, dy, slope
        require(y.shape[0] == self.table.shape[0])
        with nogil:
            for site in range(y.shape[0]):
                t = self.place(y[site])
                self.response(t, &dy)
                for draw in range(self.table.shape[1] if y[site] == y[site] else 0):
                    out[0, site, draw] = self.score(site, draw, t, y[site], dy, &slope)
                    out[1, site, draw] = slope / dy if 0 < dy < INFINITY else 0
                    if y[site] < self.limit:
                        out[0, site, draw], out[1, site, draw] = -INFINITY, 0
        return np.asarray(out)

    cdef void sample(self, Py_ssize_t site, Panel* p, int first, int stride) noexcept nogil:
        """Fill some of the heights with the tail's square times dy/dt, and measure the panel."""
        cdef double t, dy, density
        while first < 5:
            t = p.left + (p.right - p.left) * first / 4
            self.response(t, &dy)
            p.heights[first] = self.tail(site, t, p.sign, &density) ** 2 * dy
            first += stride
        measure(p)

    cdef double integrate(self, Py_ssize_t site, double low, double at,
                          double high) noexcept nogil:
        """Integrate F^2 dy below `at` and (1 - F)^2 dy above, halving the least exact panel."""
        cdef Panel panels[MOST_CELLS]
        cdef Panel* p
        cdef Panel* q
        cdef double area = 0, error, start, length
        cdef int side, i, parts, count = 0
        for side in range(2 if high > low else 0):
            start, length = (at, high - at) if side else (low, at - low)
            parts = <int>ceil(<double>FIRST_PANELS * length / (high - low))
            for i in range(parts):
                p, count = &panels[count], count + 1
                p.left, p.right = start + length * i / parts, start + length * (i + 1) / parts
                p.sign, p.heights[0] = 1 - 2 * side, (p - 1).heights[4] if i else 0
                self.sample(site, p, i > 0, 1)
        while count:
            area, error, p = 0, 0, panels
            for i in range(count):
                area, error = area + panels[i].area, error + panels[i].error
                if panels[i].error > p.error:
                    p = &panels[i]
            if count == MOST_CELLS or not error > PANEL_TOLERANCE * area:
                break
            q, count = &panels[count], count + 1
            q[0] = p[0]
            q.left = p.right = (p.left + p.right) / 2
            q.heights[0], q.heights[2] = p.heights[2], p.heights[3]
            p.heights[4], p.heights[2] = p.heights[2], p.heights[1]
            self.sample(site, p, 1, 2)
            self.sample(site, q, 1, 2)
        return area

    def crps(self, const double[:] y):
        """Return the integral of (F(x) - [x >= y])^2 for each site."""
        cdef double[::1] out = np.full(self.table.shape[0], np.nan)
        cdef Py_ssize_t site
        cdef double low, high, bulk, at, unused, least = self.place(self.limit)
        require(y.shape[0] == self.table.shape[0])
        with nogil:
            for site in range(y.shape[0]):
                low, high = self.span(site, -SQUARED_REACH)[0], self.span(site, SQUARED_REACH)[1]
                if y[site] != y[site] or not low <= high:
                    continue
                if low == FLOOR:
                    bulk = self.span(site, 2)[1]
                    low = max(low, (bulk if bulk > FLOOR else high) - DEPTH)
                low, high = max(low, least), max(high, least)
                at = min(max(self.place(y[site]), low), high)
                out[site] = self.integrate(site, low, at, high)
                out[site] += fabs(y[site] - self.response(at, &unused))
        return np.asarray(out)
