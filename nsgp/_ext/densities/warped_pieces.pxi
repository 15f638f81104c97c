# The mean and the variance of y when a normal g reaches a `Curve`'s ends or limit.
#
# The atom and the straight tails have closed forms, and the curved piece is integrated in t. Sums
# are taken about the median, which is within an SD of the mean, so that nothing large cancels.

cdef enum:
    PANEL_NODES = 12  # of Gauss-Legendre
    MOST_PANELS = 1000  # more than cover every t that does not overflow

# For six digits, a panel spans no more than these in the normal's SDs, in t and in k t.
cdef double PANEL_SDS = 7, PANEL_T = 16, PANEL_KT = 5
cdef double SHORT = 0.05  # SDs, below which a straight piece's closed form loses digits
cdef double WHOLLY_BEYOND = 8  # SDs past an end, which leave under 1e-15 of the mass behind
cdef double NEGLIGIBLE = 1e-9  # a share of the mean

cdef double[::1] panel_nodes, panel_weights
panel_nodes, panel_weights = np.polynomial.legendre.leggauss(PANEL_NODES)


cdef struct Sums:
    double mean, sd  # of g
    double median  # of x
    double first, second  # the expectations of x - median and of its square, so far


cdef inline double mass_between(const Sums* s, double low, double high) noexcept nogil:
    """The probability that g lies in a range. It uses the nearer tail, which keeps its digits."""
    if not low < high:
        return 0
    cdef double a = (low - s.mean) / (s.sd * sqrt(2)), b = (high - s.mean) / (s.sd * sqrt(2))
    return (erfc(a) - erfc(b) if a > 0 else erfc(-b) - erfc(-a)) / 2


cdef inline void add_atom(Sums* s, double x, double mass) noexcept nogil:
    if mass > 0:
        s.first += mass * (x - s.median)
        s.second += mass * (x - s.median) * (x - s.median)


cdef inline double x_of(const Curve* c, double y) noexcept nogil:
    return (y - c.location) / c.width


cdef void add_short_line(Sums* s, const Curve* c, const Tangent* line, double low,
                         double high) noexcept nogil:
    """As `add_line`, but by quadrature."""
    cdef double half = (high - low) / 2, size = half / (s.sd * sqrt(2 * M_PI)), g, u
    cdef int i
    for i in range(PANEL_NODES):
        g = low + half * (1 + panel_nodes[i])
        u = (g - s.mean) / s.sd
        add_atom(s, x_of(c, y_on(line, g)), size * panel_weights[i] * exp(-u * u / 2))


cdef void add_line(Sums* s, const Curve* c, const Tangent* line, double low,
                   double high) noexcept nogil:
    """Add g's range from `low` to `high`, where x - median = gap + rate * (g's normal score)."""
    if low < high < low + SHORT * s.sd:
        add_short_line(s, c, line, low, high)
        return
    cdef double mass = mass_between(s, low, high)
    if mass == 0:
        return
    cdef double gap = x_of(c, y_on(line, s.mean)) - s.median, rate = s.sd / (line.slope * c.width)
    # The density is 0 beyond these bounds, which keep an infinite score out of the products.
    cdef double a = max((low - s.mean) / s.sd, -40), b = min((high - s.mean) / s.sd, 40)
    cdef double at_a = exp(-a * a / 2) / sqrt(2 * M_PI), at_b = exp(-b * b / 2) / sqrt(2 * M_PI)
    cdef double first = at_a - at_b, second = mass + a * at_a - b * at_b
    s.first += gap * mass + rate * first
    s.second += gap * gap * mass + rate * (2 * gap * first + rate * second)


cdef inline double panel_width(const Sums* s, const Curve* c, bint power, double t) noexcept nogil:
    cdef double slope
    g_at(c, power, t, &slope)
    return 1 / (slope / (PANEL_SDS * s.sd) + 1 / PANEL_T + c.k / PANEL_KT)


cdef void add_panel(Sums* s, const Curve* c, bint power, double left, double right) noexcept nogil:
    cdef double half = (right - left) / 2, size = half / (s.sd * sqrt(2 * M_PI)), t, u, slope
    cdef int i
    for i in range(PANEL_NODES):
        t = left + half * (1 + panel_nodes[i])
        u = (g_at(c, power, t, &slope) - s.mean) / s.sd
        add_atom(s, x_at(power, t), size * panel_weights[i] * slope * exp(-u * u / 2))


cdef void add_curved(Sums* s, const Curve* c, bint power, double low, double high) noexcept nogil:
    """Add g's range from `low` to `high`, in panels from the top down."""
    cdef double reach = (CLEAR + (0.5 if power else sqrt(2 / c.k))) * s.sd, width, rest, unused
    # A power starts at its end, as x grows so fast that values far above the mean can dominate.
    cdef double t = t_at(c, power, high if power else min(high, max(s.mean, low) + reach))
    cdef double bottom = max(t_at(c, power, max(low, s.mean - reach)), FLOOR)
    for _ in range(MOST_PANELS):
        width = panel_width(s, c, power, t)
        if not power:  # a power only flattens downwards, but a sinh steepens again
            width = min(width, panel_width(s, c, power, max(t - width, bottom)))
        width = min(width, t - bottom)
        if not t - width < t:
            break
        add_panel(s, c, power, t - width, t)
        t -= width
        if power:
            # The limit is infinitely far off in t, so stop when what is left cannot matter.
            rest = mass_between(s, low, g_at(c, power, t, &unused))
            if rest * exp(t) <= NEGLIGIBLE * (s.median + s.first):
                break
    # The little mass below the last panel counts as if it lay at that panel's edge.
    add_atom(s, x_at(power, t), mass_between(s, low, min(g_at(c, power, t, &unused), high)))


cdef (double, double) piecewise_moments(const Curve* c, bint power, double g_limit, double mean,
                                        double sd) noexcept nogil:
    """The mean and the variance of x."""
    cdef Sums s = Sums(mean, sd, 0, 0, 0)
    if mean <= g_limit:
        s.median = x_of(c, c.limit)
    elif mean < c.low.g or mean > c.high.g:
        s.median = x_of(c, y_on(&c.low if mean < c.low.g else &c.high, mean))
    else:
        s.median = x_at(power, t_at(c, power, mean))
    if sd == 0:
        return s.median, 0
    if mean - WHOLLY_BEYOND * sd > c.high.g:
        return s.median, (sd / (c.high.slope * c.width)) ** 2
    add_atom(&s, x_of(c, c.limit), mass_between(&s, -INFINITY, g_limit))
    add_line(&s, c, &c.low, g_limit, c.low.g)
    add_line(&s, c, &c.high, c.high.g, INFINITY)
    add_curved(&s, c, power, max(g_limit, c.low.g), c.high.g)
    return s.median + s.first, s.second - s.first * s.first


cdef inline bint reaches_an_end(const Curve* c, bint power, double g_limit, double mean,
                                double sd) noexcept nogil:
    """Whether an end or the limit matters. `power_moments` handles a power's limit itself."""
    cdef double reach
    if power:
        # The second moment's integrand peaks above the mean, by the variance times its log slope.
        reach = (CLEAR + 2 * sd / (1 + c.k * c.high.g)) * sd
        return max(mean, g_limit) + reach > c.high.g
    reach = (CLEAR + sqrt(2 / c.k)) * sd
    return mean + reach > c.high.g or mean - reach < max(g_limit, c.low.g)


def warped_moments(const double[:, ::1] curves, bint power, const double[:, :] mean,
                   const double[:, :] sd):
    """Return the means and the variances, (2, site, draw), for each draw's `Curve`."""
    require(mean.shape[0] == sd.shape[0] and curves.shape[1] == CURVE_SIZE
            and mean.shape[1] == sd.shape[1] == curves.shape[0])
    cdef double[:, :, ::1] out = np.empty((2, mean.shape[0], mean.shape[1]))
    cdef double powers[NODES]
    cdef double first, second, g_limit, m, s
    cdef Curve c
    cdef Py_ssize_t site, draw, i
    with nogil:
        for draw in range(mean.shape[1]):
            c = (<const Curve*>&curves[draw, 0])[0]
            g_limit = g_at_limit(&c, power)
            for i in range(NODES if power else 0):
                powers[i] = pow((legendre_nodes[i] + 1) / 2, 2 / c.k)
            for site in range(mean.shape[0]):
                m, s = mean[site, draw], sd[site, draw]
                if reaches_an_end(&c, power, g_limit, m, s):
                    first, second = piecewise_moments(&c, power, g_limit, m, s)
                elif power:
                    first, second = power_moments(c.k, m, s, powers)
                else:
                    first, second = sinh_moments(c.k, c.skew, m, s)
                first = c.location + c.width * first
                out[0, site, draw] = c.limit if first < c.limit else first
                out[1, site, draw] = 0 if second < 0 else c.width * c.width * second
    return np.asarray(out)
