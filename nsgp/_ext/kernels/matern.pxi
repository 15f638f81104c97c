# The Matern correlation M as a function of q = r^2, and dM/dq.

from libc.math cimport INFINITY, ldexp

from nsgp._ext.support.simd cimport LANES, load_records, locate, vec, vexp, vmax, vmin, vset, vsqrt


cdef struct Matern:
    double smoothness
    const double* table     # (segments, 8) polynomial coefficients; NULL for a closed form
    int exponent            # the table starts at q = 2^exponent
    double low, high


cdef Matern read_matern(matern) except *:
    cdef const double[:, ::1] table = matern.table
    cdef Matern m
    m.smoothness = matern.smoothness
    m.exponent = matern.exponent
    m.table = NULL
    m.low = 1e-200
    m.high = 700.0 if m.smoothness == INFINITY else 490000.0
    if table.shape[0]:
        require(table.shape[1] == 8 and table.shape[0] % 16 == 1 and m.exponent >= -1000)
        m.table = &table[0, 0]
        m.low = ldexp(1, m.exponent)
        m.high = ldexp(1, m.exponent + table.shape[0] // 16)
    return m


cdef inline vec tabulated(const Matern* m, vec q, vec* derivative) noexcept nogil:
    cdef int segment[LANES]
    cdef vec c[8]
    cdef vec t, slope, value, change
    cdef int j
    locate(q, m.exponent, segment, &t, &slope)
    load_records(m.table, segment, 1, 8, c)
    change = c[7]
    value = c[7] * t + c[6]
    for j in range(5, -1, -1):
        change = change * t + value
        value = value * t + c[j]
    derivative[0] = change * slope
    return value


cdef inline void half_integer(const Matern* m, int count, const vec* q, vec* c,
                              bint exponential) noexcept nogil:
    cdef vec r[4]
    cdef vec low = vset(m.low), high = vset(m.high)
    cdef double square = (m.smoothness > 2) / 3.0
    cdef int p
    for p in range(count):
        r[p] = vsqrt(vmin(vmax(q[p], low), high))
    for p in range(count):
        if exponential:
            c[p] = c[p] * vexp(-r[p])
        else:
            c[p] = c[p] * (1.0 + r[p] * (1.0 + r[p] * square)) * vexp(-r[p])


cdef void scale_by_matern(const Matern* source, Py_ssize_t count, const vec* q,
                          vec* c) noexcept nogil:
    """c *= M(q)."""
    cdef Matern m = source[0]
    cdef vec low = vset(m.low), high = vset(m.high)
    cdef vec unused
    cdef Py_ssize_t p, fours = count // 4 * 4
    if m.table != NULL:
        for p in range(count):
            c[p] = c[p] * tabulated(&m, vmin(vmax(q[p], low), high), &unused)
    elif m.smoothness == INFINITY:
        for p in range(count):
            c[p] = c[p] * vexp(-vmin(q[p], high))
    else:
        # Four at a time, since each is one long chain of dependent steps.
        if m.smoothness == 0.5:
            for p in range(0, fours, 4):
                half_integer(&m, 4, q + p, c + p, True)
        else:
            for p in range(0, fours, 4):
                half_integer(&m, 4, q + p, c + p, False)
        for p in range(fours, count):
            half_integer(&m, 1, q + p, c + p, m.smoothness == 0.5)


cdef inline void half_integer_slopes(const Matern* m, Py_ssize_t count, vec* q, vec* c,
                                     bint exponential) noexcept nogil:
    """Distances are taken two steps early, so that no exponential waits for a square root."""
    cdef vec low = vset(m.low), high = vset(m.high)
    cdef vec r, e, second = low, first = low
    cdef Py_ssize_t p
    for p in range(-2, count):
        r, first = first, second
        if p + 2 < count:
            second = vsqrt(vmin(vmax(q[p + 2], low), high))
        if p < 0:
            continue
        e = c[p] * vexp(-r)
        if exponential:
            c[p], q[p] = e, vset(-0.5) / r * e
        elif m.smoothness == 1.5:
            c[p], q[p] = e * (1.0 + r), -0.5 * e
        else:
            c[p], q[p] = e * (1.0 + r * (1.0 + r * (1.0 / 3.0))), e * (1.0 + r) * (-1.0 / 6.0)


cdef void scale_by_matern_and_slope(const Matern* source, Py_ssize_t count, vec* q,
                                    vec* c) noexcept nogil:
    """(c, q) = (c M(q), c dM/dq)."""
    cdef Matern m = source[0]
    cdef vec low = vset(m.low), high = vset(m.high)
    cdef vec e, slope
    cdef Py_ssize_t p
    if m.table != NULL:
        for p in range(count):
            e = tabulated(&m, vmin(vmax(q[p], low), high), &slope)
            q[p] = c[p] * slope
            c[p] = c[p] * e
    elif m.smoothness == INFINITY:
        for p in range(count):
            c[p] = c[p] * vexp(-vmin(q[p], high))
            q[p] = -c[p]
    elif m.smoothness == 0.5:
        half_integer_slopes(&m, count, q, c, True)
    else:
        half_integer_slopes(&m, count, q, c, False)
