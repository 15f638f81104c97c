# LANES neighbourhoods at once: regress each target on its neighbours, and the adjoint.
#
# A neighbourhood lists its latent neighbours, then its observed ones (which carry their
# nugget), then the target. Members index the records of their chunk; record 0 is blank.

from libc.math cimport NAN
from libc.string cimport memset

from nsgp._ext.support.simd cimport LANES, add_fours, load_records, load_singles, vec, vselect, vset


cdef struct Summand:
    # One process's share of a batch.
    Layout layout
    Matern matern
    double* records         # the chunk's sites
    double* adjoints
    vec* site
    vec* site_bar
    vec* q
    vec* c
    vec* reciprocal


cdef struct Batch:
    int k, columns, processes
    int rank                # the last so many columns are a basis V, and V V' is taken from C
    bint gradient, semidefinite
    double* values          # the data of the chunk's sites, (site, column)
    const int* members      # (LANES, k + 1)
    vec latent              # how many leading members are latent
    vec own_variance, own_noise     # the target's sd^2 and nugget^2
    vec variance            # of the latent target given its neighbours
    vec* data               # (column, member); zero for latent neighbours
    vec* lower
    vec* diagonal
    vec* inverse
    vec* weights            # the regression's coefficients
    vec* weights_bar
    vec* offset             # per column: the observed neighbours' share of the regression
    vec* score              # per column: the derivative in that offset
    vec* pair_weight
    vec* work
    Summand summands[CAPACITY]


cdef inline vec* take(vec* base, Py_ssize_t* used, Py_ssize_t count) noexcept nogil:
    used[0] += count
    return base + used[0] - count if base != NULL else NULL


cdef Py_ssize_t lay_out(Batch* b, double* memory, Py_ssize_t sites) noexcept nogil:
    """Point the batch into zeroed `memory` (or NULL), and return the doubles that it uses."""
    cdef vec* base = <vec*>memory
    cdef Py_ssize_t width, used = 0, work = 0, size = (b.k + 4) // 4 * 4, count = triangle(size - 1)
    cdef Summand* s
    cdef int p
    for p in range(b.processes):
        s = b.summands + p
        width, work = s.layout.width, max(work, pair_work(s.layout))
        s.site = take(base, &used, size * width)
        s.q = take(base, &used, count)
        s.c = take(base, &used, count)
        s.reciprocal = take(base, &used, count * b.gradient)
        s.site_bar = take(base, &used, size * width * b.gradient)
    b.lower = take(base, &used, count) if b.gradient else b.summands[0].c
    b.data = take(base, &used, size * b.columns)
    b.diagonal = take(base, &used, size)
    b.inverse = take(base, &used, size)
    b.weights = take(base, &used, size)
    b.weights_bar = take(base, &used, size)
    b.pair_weight = take(base, &used, size)
    b.offset = take(base, &used, b.columns)
    b.score = take(base, &used, b.columns)
    b.work = take(base, &used, work)
    for p in range(b.processes):
        s = b.summands + p
        s.records = <double*>take(base, &used, sites * s.layout.width // LANES)
        s.adjoints = <double*>take(base, &used, sites * s.layout.width // LANES * b.gradient)
    b.values = <double*>take(base, &used, sites * b.columns // LANES + 1)
    return used * LANES


cdef inline vec if_observed(const Batch* b, int member, vec x) noexcept nogil:
    return vselect(b.latent, vset(member), vset(0.0), x)


cdef vec* subtract_basis(Batch* b, const vec* covariances) noexcept nogil:
    """Take V V' from the members' covariances and variances, eight columns at a time."""
    cdef int c, i, j, _block, size = b.k + 1
    cdef const vec* v = b.data + (b.columns - b.rank) * size
    cdef vec* lower = b.lower
    cdef vec own[8]
    cdef vec x
    cdef Py_ssize_t at
    for _block in range(b.rank // 8):
        at = 0
        for i in range(size):
            for c in range(8):
                own[c] = v[c * size + i]
                b.diagonal[i] = b.diagonal[i] - own[c] * own[c]
            for j in range(i):
                x = covariances[at + j]
                for c in range(8):
                    x = x - own[c] * v[c * size + j]
                lower[at + j] = x
            at += i
        v, covariances = v + 8 * size, lower
    return lower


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
    if b.rank:
        covariances = subtract_basis(b, covariances)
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


cdef void evaluate_pairs(const Batch* b, const Summand* s) noexcept nogil:
    """Set one process's `c`, and for a gradient its `q` and `reciprocal`, at every pair."""
    cdef Layout layout = s.layout
    cdef int i, j, size = b.k + 1, width = layout.width
    cdef const int* members = b.members
    cdef vec* site = s.site
    cdef Py_ssize_t at = 0
    for i in range(size):
        for j in range(0, width, 8):
            load_records(s.records + j, members + i, size, width, site + i * width + j)
    if b.gradient:
        for i in range(1, size):
            pairs(layout, site + i * width, site, i, s.q + at, s.c + at, s.reciprocal + at, b.work)
            at += i
        scale_by_matern_and_slope(&s.matern, at, s.q, s.c)
    else:
        for i in range(1, size):
            pairs(layout, site + i * width, site, i, s.q + at, s.c + at, NULL, b.work)
            at += i
        scale_by_matern(&s.matern, at, s.q, s.c)


cdef inline vec* add_into(vec* out, const vec* a, const vec* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = a[i] + b[i]
    return out


cdef void regress(Batch* b) noexcept nogil:
    """Evaluate every pair of the current members, and solve their regression."""
    cdef int i, p, k = b.k, width = b.summands[0].layout.width
    cdef const vec* site = b.summands[0].site
    cdef vec* total = b.summands[0].c
    for p in range(b.processes):
        evaluate_pairs(b, b.summands + p)
        if p:
            total = add_into(b.lower, total, b.summands[p].c, triangle(k))
    for i in range(k + 1):
        b.diagonal[i] = site[i * width + VARIANCE] + if_observed(b, i, site[i * width + NOISE])
    b.own_variance, b.own_noise = site[k * width + VARIANCE], site[k * width + NOISE]
    solve_regression(b, total)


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


cdef void pair_adjoints(const Batch* b, const Summand* s) noexcept nogil:
    """Add the pairs' share to one process's `site_bar`."""
    cdef Layout layout = s.layout
    cdef int i, j, width = layout.width
    cdef const vec* a = b.weights
    cdef const vec* p = b.weights_bar
    cdef vec* weight = b.pair_weight
    cdef vec own_a, own_p
    cdef Py_ssize_t at = 0
    for i in range(1, b.k + 1):
        own_a, own_p = a[i], p[i]
        for j in range(i):
            weight[j] = own_a * p[j] + own_p * a[j]
        pairs_adjoint(layout, s.site + i * width, s.site, i, weight, s.c + at, s.q + at,
                      s.reciprocal + at, s.site_bar + i * width, s.site_bar, b.work)
        at += i


cdef void scatter_adjoints(const Batch* b, const Summand* s) noexcept nogil:
    """Add `site_bar` to the adjoints of the members' records."""
    cdef int i, j, size = b.k + 1, width = s.layout.width
    cdef double* adjoints = s.adjoints
    cdef const int* members = b.members
    cdef const vec* bar = s.site_bar
    for i in range(size):
        for j in range(0, width, 4):
            add_fours(adjoints + j, members + i, size, width, bar + i * width + j)


cdef void regress_adjoint(Batch* b, vec variance_bar, vec noise_bar,
                          vec residual_bar) noexcept nogil:
    """Add to the records' adjoints, given `score` and `weights_bar`; negate `weights`."""
    cdef int i, p, size = b.k + 1
    cdef Summand* s
    solve_adjoint(b, variance_bar)
    for p in range(b.processes):
        s = b.summands + p
        memset(s.site_bar, 0, size * s.layout.width * sizeof(vec))
        for i in range(0 if p else size):
            own_adjoint(b, i, noise_bar, residual_bar, s.site_bar + i * s.layout.width)
        pair_adjoints(b, s)
        scatter_adjoints(b, s)


cdef inline double* adjoint_of(const Batch* b, int p, Py_ssize_t record) noexcept nogil:
    """That of process p's record, completed by the first's, as `unpack` reads it."""
    cdef double* bar = b.summands[p].adjoints + record * b.summands[p].layout.width
    bar[VARIANCE] = b.summands[0].adjoints[record * b.summands[0].layout.width + VARIANCE]
    return bar
