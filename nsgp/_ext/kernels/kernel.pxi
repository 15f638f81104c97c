# The geometric part of the Paciorek-Schervish kernel and its adjoint, one pair per lane.
#
# With A = (S_a + S_b) / 2 and h = s_a - s_b, C = amp_a amp_b |A|^(-1/2) M(h' A^-1 h).
# A site's record is [sd^2, nugget^2, amp, coordinates, lower triangle of S / 2], where
# amp = sd |S|^(1/4). A name that ends in _bar is an adjoint: a derivative in the thing named.
# A record's adjoint has the derivative in log(amp) in place of amp, and that in the site's
# residual in place of the first coordinate.
#
# A process of a sum may have further axes, whose values x end the record. Each adds
# weight min((x_a - x_b)^2, cap) to h' A^-1 h, so a cap of 1 turns codes into categories. Their
# places in an adjoint hold derivatives in the weights, which count once summed over the sites.

from nsgp._ext.support.simd cimport inverse_root, vec, vmin, vrsqrt, vset

cdef enum:
    VARIANCE = 0
    NOISE = 1
    AMPLITUDE = 2
    COORDS = 3
    RESIDUAL = 3


cdef struct Layout:
    int d
    bint isotropic      # S is one number
    int width           # doubles in a record, a multiple of 8
    int axes, learnt    # how many further axes there are, and how many leading ones need a gradient
    const double* weights
    const double* caps


cdef inline Py_ssize_t triangle(Py_ssize_t n) noexcept nogil:
    return n * (n + 1) // 2


cdef inline int shape_entries(Layout layout) noexcept nogil:
    return 1 if layout.isotropic else triangle(layout.d)


cdef inline int first_axis(Layout layout) noexcept nogil:
    return COORDS + layout.d + shape_entries(layout)


cdef inline bint is_planar(Layout layout) noexcept nogil:
    return layout.d == 2 and not layout.isotropic


cdef inline Py_ssize_t pair_work(Layout layout) noexcept nogil:
    """Vectors of work space that `pairs` and `pairs_adjoint` need."""
    return 2 * layout.d * (layout.d + 1)


cdef inline vec whiten_pair(int d, const vec* a, const vec* b, vec* factor,
                            vec* white) noexcept nogil:
    """Factor A = L L' (diagonal inverted), set white = L^-1 h and return |A|^(-1/2)."""
    cdef vec root = vset(1.0)
    cdef vec x
    cdef int i, j, p, at = COORDS + d
    for i in range(d):
        for j in range(i + 1):
            x = a[at] + b[at]
            at += 1
            for p in range(j):
                x = x - factor[i * d + p] * factor[j * d + p]
            if j < i:
                factor[i * d + j] = x * factor[j * d + j]
            else:
                factor[i * d + i] = vrsqrt(x)
        x = a[COORDS + i] - b[COORDS + i]
        for p in range(i):
            x = x - factor[i * d + p] * white[p]
        white[i] = x * factor[i * d + i]
        root = root * factor[i * d + i]
    return root


cdef struct Solved:
    # For three axes or four, which are written out so that they stay in registers.
    vec q, determinant      # h' A^-1 h and |A|
    vec u[4]                # A^-1 h
    vec inverse[10]         # its lower triangle


cdef inline Solved solve_three(vec a11, vec a21, vec a22, vec a31, vec a32, vec a33,
                               vec h1, vec h2, vec h3) noexcept nogil:
    """By A = L D L', with i the inverse of D."""
    cdef Solved s
    cdef vec i1 = vset(1.0) / a11
    cdef vec l21 = a21 * i1, l31 = a31 * i1
    cdef vec d2 = a22 - l21 * a21, m32 = a32 - l31 * a21
    cdef vec i2 = vset(1.0) / d2
    cdef vec l32 = m32 * i2
    cdef vec d3 = a33 - l31 * a31 - l32 * m32
    cdef vec i3 = vset(1.0) / d3, w2 = h2 - l21 * h1, k31 = l32 * l21 - l31
    cdef vec w3 = h3 - l31 * h1 - l32 * w2
    s.q, s.determinant = h1 * h1 * i1 + w2 * w2 * i2 + w3 * w3 * i3, a11 * d2 * d3
    s.u[2] = w3 * i3
    s.u[1] = w2 * i2 - l32 * s.u[2]
    s.u[0] = h1 * i1 - l21 * s.u[1] - l31 * s.u[2]
    s.inverse[3], s.inverse[4], s.inverse[5] = k31 * i3, -l32 * i3, i3
    s.inverse[0] = i1 + l21 * l21 * i2 + k31 * s.inverse[3]
    s.inverse[1] = k31 * s.inverse[4] - l21 * i2
    s.inverse[2] = i2 - l32 * s.inverse[4]
    return s


cdef inline Solved pair_of_three(const vec* a, const vec* b) noexcept nogil:
    return solve_three(a[6] + b[6], a[7] + b[7], a[8] + b[8], a[9] + b[9], a[10] + b[10],
                       a[11] + b[11], a[3] - b[3], a[4] - b[4], a[5] - b[5])


cdef inline Solved pair_of_four(const vec* a, const vec* b) noexcept nogil:
    """The last axis is eliminated first."""
    cdef vec c1 = a[13] + b[13], c2 = a[14] + b[14], c3 = a[15] + b[15], last = a[16] + b[16]
    cdef vec i4 = vset(1.0) / last, h4 = a[6] - b[6]
    cdef vec l1 = c1 * i4, l2 = c2 * i4, l3 = c3 * i4
    cdef Solved s = solve_three(
        a[7] + b[7] - l1 * c1, a[8] + b[8] - l2 * c1, a[9] + b[9] - l2 * c2,
        a[10] + b[10] - l3 * c1, a[11] + b[11] - l3 * c2, a[12] + b[12] - l3 * c3,
        a[3] - b[3] - l1 * h4, a[4] - b[4] - l2 * h4, a[5] - b[5] - l3 * h4)
    s.q, s.determinant = s.q + h4 * h4 * i4, s.determinant * last
    s.u[3] = h4 * i4 - l1 * s.u[0] - l2 * s.u[1] - l3 * s.u[2]
    s.inverse[6] = -(l1 * s.inverse[0] + l2 * s.inverse[1] + l3 * s.inverse[3])
    s.inverse[7] = -(l1 * s.inverse[1] + l2 * s.inverse[2] + l3 * s.inverse[4])
    s.inverse[8] = -(l1 * s.inverse[3] + l2 * s.inverse[4] + l3 * s.inverse[5])
    s.inverse[9] = i4 - l1 * s.inverse[6] - l2 * s.inverse[7] - l3 * s.inverse[8]
    return s


cdef inline void add_solved(int d, const Solved* s, vec value, vec slope, vec* a_bar,
                            vec* b_bar) noexcept nogil:
    cdef vec x
    cdef int i, j, at = 0
    for i in range(d):
        for j in range(i + 1):
            x = -0.5 * value * s.inverse[at] - slope * s.u[i] * s.u[j]
            a_bar[COORDS + d + at] = a_bar[COORDS + d + at] + x
            b_bar[COORDS + d + at] = b_bar[COORDS + d + at] + x
            at += 1


cdef inline vec squared_distance(int d, const vec* a, const vec* b) noexcept nogil:
    cdef vec total = vset(0.0)
    cdef vec h
    cdef int i
    for i in range(COORDS, COORDS + d):
        h = a[i] - b[i]
        total = total + h * h
    return total


cdef inline void planar_pairs(int width, const vec* a, const vec* b, Py_ssize_t count, vec* q,
                              vec* c, vec* inverse) noexcept nogil:
    cdef vec amplitude = a[AMPLITUDE], x = a[3], y = a[4], xx = a[5], xy = a[6], yy = a[7]
    cdef vec dx, dy, a11, a12, a22, root, reciprocal
    cdef Py_ssize_t p
    for p in range(count):
        dx, dy = x - b[3], y - b[4]
        a11, a12, a22 = xx + b[5], xy + b[6], yy + b[7]
        root = inverse_root(a11 * a22 - a12 * a12, &reciprocal)
        q[p] = (dx * (a22 * dx - a12 * dy) + dy * (a11 * dy - a12 * dx)) * reciprocal
        c[p] = amplitude * b[AMPLITUDE] * root
        if inverse != NULL:
            inverse[p] = reciprocal
        b += width


cdef inline void add_axes(Layout layout, const vec* a, const vec* b, Py_ssize_t count,
                          vec* q) noexcept nogil:
    cdef int j, at = first_axis(layout)
    cdef Py_ssize_t p
    cdef vec h, own, weight, cap
    for j in range(layout.axes):
        own, weight, cap = a[at + j], vset(layout.weights[j]), vset(layout.caps[j])
        for p in range(count):
            h = own - b[p * layout.width + at + j]
            q[p] = q[p] + weight * vmin(h * h, cap)


cdef inline void axes_adjoint(Layout layout, const vec* a, const vec* b, Py_ssize_t count,
                              const vec* weight, const vec* slope, vec* b_bar) noexcept nogil:
    cdef int j, at = first_axis(layout)
    cdef Py_ssize_t p, i
    cdef vec h, q_bar
    for p in range(count):
        q_bar, i = weight[p] * slope[p], p * layout.width + at
        for j in range(layout.learnt):
            h = a[at + j] - b[i + j]
            b_bar[i + j] = b_bar[i + j] + q_bar * vmin(h * h, vset(layout.caps[j]))


cdef inline void pairs(Layout layout, const vec* a, const vec* b, Py_ssize_t count, vec* q,
                       vec* c, vec* inverse, vec* work) noexcept nogil:
    """Pair record `a` with `count` records from `b`: q = h' A^-1 h and c = C / M(q).

    `inverse`, unless NULL, keeps the reciprocal that the adjoint needs.
    """
    cdef int i, d = layout.d
    cdef Py_ssize_t p
    cdef vec amplitude = a[AMPLITUDE]
    cdef vec x, root, reciprocal
    cdef const vec* first = b
    cdef Solved s
    if layout.isotropic:
        for p in range(count):
            root = vrsqrt(a[COORDS + d] + b[COORDS + d])
            reciprocal = root * root
            q[p] = squared_distance(d, a, b) * reciprocal
            x = amplitude * b[AMPLITUDE]
            for i in range(d):
                x = x * root
            c[p] = x
            if inverse != NULL:
                inverse[p] = reciprocal
            b += layout.width
    elif d == 2:
        planar_pairs(layout.width, a, b, count, q, c, inverse)
    elif d == 3:
        for p in range(count):
            s = pair_of_three(a, b)
            q[p], c[p] = s.q, amplitude * b[AMPLITUDE] * vrsqrt(s.determinant)
            b += layout.width
    elif d == 4:
        for p in range(count):
            s = pair_of_four(a, b)
            q[p], c[p] = s.q, amplitude * b[AMPLITUDE] * vrsqrt(s.determinant)
            b += layout.width
    else:
        for p in range(count):
            c[p] = amplitude * b[AMPLITUDE] * whiten_pair(d, a, b, work + d, work)
            x = vset(0.0)
            for i in range(d):
                x = x + work[i] * work[i]
            q[p] = x
            b += layout.width
    if layout.axes:
        add_axes(layout, a, first, count, q)


cdef inline void general_adjoint(int d, const vec* a, const vec* b, vec value, vec slope,
                                 vec* a_bar, vec* b_bar, vec* work) noexcept nogil:
    cdef vec* white = work
    cdef vec* solved = work + d
    cdef vec* factor = work + 2 * d
    cdef vec* inverse = factor + d * d
    cdef vec x
    cdef int i, j, p, at = COORDS + d
    whiten_pair(d, a, b, factor, white)
    for j in range(d):
        inverse[j * d + j] = factor[j * d + j]
        solved[j] = factor[j * d + j] * white[j]
        for i in range(j + 1, d):
            x = vset(0.0)
            for p in range(j, i):
                x = x - factor[i * d + p] * inverse[p * d + j]
            inverse[i * d + j] = x * factor[i * d + i]
            solved[j] = solved[j] + inverse[i * d + j] * white[i]
    for i in range(d):
        for j in range(i + 1):
            x = vset(0.0)
            for p in range(i, d):
                x = x + inverse[p * d + i] * inverse[p * d + j]
            x = -0.5 * value * x - slope * solved[i] * solved[j]
            a_bar[at] = a_bar[at] + x
            b_bar[at] = b_bar[at] + x
            at += 1


cdef inline void planar_adjoint(int width, const vec* a, const vec* b, Py_ssize_t count,
                                const vec* weight, const vec* c, const vec* slope,
                                const vec* inverse, vec* a_bar, vec* b_bar) noexcept nogil:
    cdef vec total = a_bar[AMPLITUDE], t11 = a_bar[5], t12 = a_bar[6], t22 = a_bar[7]
    cdef vec x = a[3], y = a[4], xx = a[5], xy = a[6], yy = a[7]
    cdef vec dx, dy, a11, a12, a22, u, v, value, first, second, g11, g12, g22
    cdef Py_ssize_t p
    for p in range(count):
        dx, dy = x - b[3], y - b[4]
        a11, a12, a22 = xx + b[5], xy + b[6], yy + b[7]
        u = (a22 * dx - a12 * dy) * inverse[p]
        v = (a11 * dy - a12 * dx) * inverse[p]
        value = weight[p] * c[p]
        first = -0.5 * value * inverse[p]
        second = weight[p] * slope[p]
        g11 = first * a22 - second * u * u
        g12 = -first * a12 - second * u * v
        g22 = first * a11 - second * v * v
        total, t11, t12, t22 = total + value, t11 + g11, t12 + g12, t22 + g22
        b_bar[AMPLITUDE] = b_bar[AMPLITUDE] + value
        b_bar[5] = b_bar[5] + g11
        b_bar[6] = b_bar[6] + g12
        b_bar[7] = b_bar[7] + g22
        b += width
        b_bar += width
    a_bar[AMPLITUDE], a_bar[5], a_bar[6], a_bar[7] = total, t11, t12, t22


cdef inline void pairs_adjoint(Layout layout, const vec* a, const vec* b, Py_ssize_t count,
                               const vec* weight, const vec* c, const vec* slope,
                               const vec* inverse, vec* a_bar, vec* b_bar,
                               vec* work) noexcept nogil:
    """Add the derivatives of sum(weight C), from dC/dA = -C A^-1 / 2 - (dC/dq) u u', A u = h."""
    cdef int d = layout.d
    cdef Py_ssize_t p
    cdef vec x, value, second, total = vset(0.0)
    cdef Solved s
    if layout.learnt:
        axes_adjoint(layout, a, b, count, weight, slope, b_bar)
    if is_planar(layout):
        planar_adjoint(layout.width, a, b, count, weight, c, slope, inverse, a_bar, b_bar)
        return
    for p in range(count):
        value = weight[p] * c[p]
        second = weight[p] * slope[p]
        total = total + value
        b_bar[AMPLITUDE] = b_bar[AMPLITUDE] + value
        if layout.isotropic:
            x = (-0.5 * d * value - second * squared_distance(d, a, b) * inverse[p])
            x = x * inverse[p]
            a_bar[COORDS + d] = a_bar[COORDS + d] + x
            b_bar[COORDS + d] = b_bar[COORDS + d] + x
        elif d == 3:
            s = pair_of_three(a, b)
            add_solved(3, &s, value, second, a_bar, b_bar)
        elif d == 4:
            s = pair_of_four(a, b)
            add_solved(4, &s, value, second, a_bar, b_bar)
        else:
            general_adjoint(d, a, b, value, second, a_bar, b_bar, work)
        b += layout.width
        b_bar += layout.width
    a_bar[AMPLITUDE] = a_bar[AMPLITUDE] + total
