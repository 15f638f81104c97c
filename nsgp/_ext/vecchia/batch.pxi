# LANES neighbourhoods at once: regress each target on its neighbours, and the adjoint.
#
# A neighbourhood lists its latent neighbours, then its observed ones (which carry their
# nugget), then the target. Members index the records of their chunk; record 0 is blank.

from libc.math cimport NAN
from libc.string cimport memset

from nsgp._ext.support.simd cimport LANES, add_fours, load_records, load_singles, vec, vselect, vset


cdef struct Batch:
    Layout layout
    Matern matern
    int k, columns
    bint gradient, semidefinite
    double* records         # the chunk's sites
    double* values          # their data, (site, column)
    double* adjoints
    const int* members      # (LANES, k + 1)
    vec latent              # how many leading members are latent
    vec own_variance, own_noise     # the target's sd^2 and nugget^2
    vec variance            # of the latent target given its neighbours
    vec* site
    vec* site_bar
    vec* data               # (column, member); zero for latent neighbours
    vec* q
    vec* c
    vec* reciprocal
    vec* lower
    vec* diagonal
    vec* inverse
    vec* weights            # the regression's coefficients
    vec* weights_bar
    vec* offset             # per column: the observed neighbours' share of the regression
    vec* score              # per column: the derivative in that offset
    vec* pair_weight
    vec* work


cdef inline vec* take(vec* base, Py_ssize_t* used, Py_ssize_t count) noexcept nogil:
    used[0] += count
    return base + used[0] - count if base != NULL else NULL


cdef Py_ssize_t lay_out(Batch* b, double* memory, Py_ssize_t sites) noexcept nogil:
    """Point the batch into zeroed `memory` (or NULL), and return the doubles that it uses."""
    cdef vec* base = <vec*>memory
    cdef Py_ssize_t used = 0, size = (b.k + 4) // 4 * 4, width = b.layout.width
    cdef Py_ssize_t count = triangle(size - 1)
    b.site = take(base, &used, size * width)
    b.q = take(base, &used, count)
    b.c = take(base, &used, count)
    b.lower, b.reciprocal = b.c, NULL
    if b.gradient:
        b.lower = take(base, &used, count)
        b.reciprocal = take(base, &used, count)
        b.site_bar = take(base, &used, size * width)
    b.data = take(base, &used, size * b.columns)
    b.diagonal = take(base, &used, size)
    b.inverse = take(base, &used, size)
    b.weights = take(base, &used, size)
    b.weights_bar = take(base, &used, size)
    b.pair_weight = take(base, &used, size)
    b.offset = take(base, &used, b.columns)
    b.score = take(base, &used, b.columns)
    b.work = take(base, &used, pair_work(b.layout))
    b.records = <double*>take(base, &used, sites * width // LANES)
    b.adjoints = <double*>take(base, &used, sites * width // LANES * b.gradient)
    b.values = <double*>take(base, &used, sites * b.columns // LANES + 1)
    return used * LANES


cdef inline vec if_observed(const Batch* b, int member, vec x) noexcept nogil:
    return vselect(b.latent, vset(member), vset(0.0), x)


cdef void solve_regression(Batch* b, vec* covariances) noexcept nogil:
    """From the members' covariances, set the weights, the conditional variance and the offsets."""
    cdef int i, j, k = b.k, size = k + 1, columns = b.columns
    cdef const int* members = b.members
    cdef const double* values = b.values
    cdef vec* data = b.data
    cdef vec* weights = b.weights
    cdef vec total
    for j in range(columns):
        for i in range(size):
            data[j * size + i] = load_singles(values + j, members + i, size, columns)
    b.diagonal[k] = b.own_variance
    for i in range(size, (k + 4) // 4 * 4):
        b.diagonal[i] = vset(1.0)
    cholesky(size, covariances, b.lower, b.diagonal, b.inverse,
             1e-10 if b.semidefinite else 1e-14, 0.0 if b.semidefinite else NAN)

    # A repeated site has variance zero, which rounding can make negative. NaN passes through.
    b.variance = vselect(vset(0.0), b.diagonal[k], vset(0.0), b.diagonal[k])
    solve_upper(k, b.lower, b.inverse, row_of(b.lower, k), weights)
    for j in range(columns):
        total = vset(0.0)
        for i in range(k):
            data[i] = if_observed(b, i, data[i])
            total = total + weights[i] * data[i]
        b.offset[j] = total
        data += size


cdef void regress(Batch* b) noexcept nogil:
    """Evaluate every pair of the current members, and solve their regression."""
    cdef Layout layout = b.layout
    cdef int i, j, k = b.k, size = k + 1, width = layout.width
    cdef const int* members = b.members
    cdef vec* site = b.site
    cdef Py_ssize_t at = 0
    for i in range(size):
        for j in range(0, width, 8):
            load_records(b.records + j, members + i, size, width, site + i * width + j)
        b.diagonal[i] = site[i * width + VARIANCE] + if_observed(b, i, site[i * width + NOISE])
    b.own_variance, b.own_noise = site[k * width + VARIANCE], site[k * width + NOISE]
    if b.gradient:
        for i in range(1, size):
            pairs(layout, site + i * width, site, i, b.q + at, b.c + at, b.reciprocal + at, b.work)
            at += i
        scale_by_matern_and_slope(&b.matern, at, b.q, b.c)
    else:
        for i in range(1, size):
            pairs(layout, site + i * width, site, i, b.q + at, b.c + at, NULL, b.work)
            at += i
        scale_by_matern(&b.matern, at, b.q, b.c)
    solve_regression(b, b.c)


cdef inline vec response_variance(const Batch* b) noexcept nogil:
    """The conditional variance of the observed target; NaN if only rounding is left of it."""
    cdef vec variance = b.variance + b.own_noise
    return vselect(variance, 1e-14 * b.own_variance, variance, vset(NAN))


cdef void solve_adjoint(Batch* b, vec variance_bar) noexcept nogil:
    """Given `score` and `weights_bar`, turn `weights` into a and `weights_bar` into p.

    With a = (-weights, 1) and p = variance_bar a + (K^-1 weights_bar, 0), the adjoint of the
    local covariance is (a p' + p a') / 2.
    """
    cdef int i, j, k = b.k
    cdef vec* a = b.weights
    cdef vec* p = b.weights_bar
    for j in range(b.columns):
        for i in range(k):
            p[i] = p[i] + b.score[j] * b.data[j * (k + 1) + i]
    solve_lower(k, b.lower, b.inverse, p)
    solve_upper(k, b.lower, b.inverse, p, p)
    for i in range(k):
        a[i] = -a[i]
        p[i] = p[i] + variance_bar * a[i]
    a[k], p[k] = vset(1.0), variance_bar


cdef inline void own_adjoint(const Batch* b, int member, vec noise_bar, vec residual_bar,
                             vec* bar) noexcept nogil:
    """Set the entries of a member's adjoint that no pair adds to."""
    cdef vec a = b.weights[member]
    bar[VARIANCE] = a * b.weights_bar[member]
    if member < b.k:
        bar[NOISE] = if_observed(b, member, bar[VARIANCE])
        bar[RESIDUAL] = if_observed(b, member, -b.score[0] * a)
    else:
        bar[NOISE], bar[RESIDUAL] = noise_bar, residual_bar


cdef void member_adjoints(Batch* b, vec variance_bar, vec noise_bar,
                          vec residual_bar) noexcept nogil:
    """Set `site_bar`, given `score` and `weights_bar`; negate `weights`."""
    cdef Layout layout = b.layout
    cdef int i, j, size = b.k + 1, width = layout.width
    cdef const vec* a = b.weights
    cdef const vec* p = b.weights_bar
    cdef vec* bar = b.site_bar
    cdef vec* weight = b.pair_weight
    cdef vec own_a, own_p
    cdef Py_ssize_t at = 0
    solve_adjoint(b, variance_bar)
    memset(bar, 0, size * width * sizeof(vec))
    for i in range(size):
        own_adjoint(b, i, noise_bar, residual_bar, bar + i * width)
    for i in range(1, size):
        own_a, own_p = a[i], p[i]
        for j in range(i):
            weight[j] = own_a * p[j] + own_p * a[j]
        pairs_adjoint(layout, b.site + i * width, b.site, i, weight, b.c + at, b.q + at,
                      b.reciprocal + at, bar + i * width, bar, b.work)
        at += i


cdef inline void scatter_adjoints(Batch* b) noexcept nogil:
    """Add `site_bar` to the adjoints of the members' records."""
    cdef int i, j, size = b.k + 1, width = b.layout.width
    cdef double* adjoints = b.adjoints
    cdef const int* members = b.members
    cdef const vec* bar = b.site_bar
    for i in range(size):
        for j in range(0, width, 4):
            add_fours(adjoints + j, members + i, size, width, bar + i * width + j)


cdef void regress_adjoint(Batch* b, vec variance_bar, vec noise_bar,
                          vec residual_bar) noexcept nogil:
    member_adjoints(b, variance_bar, noise_bar, residual_bar)
    scatter_adjoints(b)
