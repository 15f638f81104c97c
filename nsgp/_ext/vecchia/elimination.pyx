"""SGV's factorisation without fill, and its adjoint, as messages on the elimination tree.

Node i says y = b'x + offset + e with var(e) = variance, and z = y + noise, where x are its
latent neighbours. Its front is what its subtree says about (x, y): a packed lower triangle of
precision [F, g; g', f] and a potential [H; h] for each data column. Integrating y out passes a
message to the parent, whose variables include x. No formula divides by the variance or by the
noise alone, so repeated sites and noise-free rows are ordinary cases.

Nodes are in postorder. Subtrees within one chunk run in parallel, on fronts that stay in cache;
the few shared nodes above them run afterwards, in order.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport NAN, log
from libc.stdint cimport int64_t

from nsgp._ext.vecchia.node cimport Node, read_node
from nsgp._ext.support.threads cimport omp_get_thread_num, team_size

include "../support/checks.pxi"


cdef struct Tree:
    Py_ssize_t n, chunk, chunks, shared_count, stride, depth
    int k, columns
    const int* parent
    const int* latent
    const int* slot             # depth among a thread's fronts, or -1 - (index among shared)
    const int* shared
    const int64_t* shared_start  # (shared + 1, 2): entries of precision, and of variables
    const int64_t* first
    const short* position
    const double* weights
    double* cross               # g of every node, laid out as the weights
    double* scalars             # (n, 3): variance, noise, f
    double* vectors             # (n, 3, columns): offset, z, h
    double* shared_fronts
    double* scalars_bar
    double* offset_bar
    double* weights_bar


cdef inline Py_ssize_t triangle(Py_ssize_t n) noexcept nogil:
    return (n * (n + 1)) >> 1


cdef Tree read_tree(tree, double[:, ::1] scalars, double[:, :, ::1] vectors,
                    const double[::1] weights, double[::1] cross) except *:
    cdef const int[::1] parent = tree.parent, latent = tree.latent, slot = tree.slot
    cdef const int[::1] shared = tree.shared
    cdef const int64_t[:, ::1] shared_start = tree.shared_start
    cdef const int64_t[::1] first = tree.first
    cdef const short[::1] position = tree.position
    cdef Tree t
    t.n, t.chunk, t.k, t.depth = parent.shape[0], tree.chunk, tree.widest, tree.depth
    require(scalars.shape[0] == vectors.shape[0] == t.n and scalars.shape[1] == 3
            and vectors.shape[1] == 3 and weights.shape[0] == cross.shape[0] > first[t.n])
    t.chunks, t.columns = (t.n + t.chunk - 1) // t.chunk, vectors.shape[2]
    t.shared_count = shared.shape[0]
    t.stride = triangle(t.k + 1) + (t.k + 1) * t.columns
    t.parent, t.latent, t.slot, t.shared = &parent[0], &latent[0], &slot[0], &shared[0]
    t.shared_start, t.first, t.position = &shared_start[0, 0], &first[0], &position[0]
    t.weights, t.cross = &weights[0], &cross[0]
    t.scalars, t.vectors = &scalars[0, 0], &vectors[0, 0, 0]
    return t


cdef double[::1] new_shared_fronts(Tree* t):
    cdef const int64_t* end = t.shared_start + 2 * t.shared_count
    cdef double[::1] fronts = np.zeros(end[0] + end[1] * t.columns)
    t.shared_fronts = &fronts[0]
    return fronts


cdef inline Py_ssize_t work_size(const Tree* t) noexcept nogil:
    return (t.depth + 1) * t.stride + 2 * t.k + 2 * t.columns + 8


cdef inline double* front_of(const Tree* t, Py_ssize_t i, double* work) noexcept nogil:
    if t.slot[i] >= 0:
        return work + t.slot[i] * t.stride
    cdef const int64_t* start = t.shared_start + 2 * (-1 - t.slot[i])
    return t.shared_fronts + start[0] + start[1] * t.columns


cdef inline void eliminate(const Tree* t, Py_ssize_t i, double* work, double* product,
                           double* sums) noexcept nogil:
    """Integrate y out, add to log|C| and the Gram matrix, and leave the front cleared."""
    cdef int a, c, j, m = t.latent[i], columns = t.columns
    cdef double* front = front_of(t, i, work)
    cdef double* own = front + triangle(m)
    cdef double* potential = own + m + 1
    cdef double* up = front
    cdef double* up_potential = front
    cdef double* along_b = work + (t.depth + 1) * t.stride
    cdef double* along_g = along_b + columns
    cdef double* data = t.vectors + 3 * i * columns
    cdef double* g = t.cross + t.first[i]
    cdef const double* b = t.weights + t.first[i]
    cdef const short* position = t.position + t.first[i]
    cdef double* row
    cdef double x, y, centre, h
    t.scalars[3 * i + 2] = own[m]
    own[m] = 0
    cdef Node node = read_node(t.scalars + 3 * i)

    product[0] *= node.determinant if node.determinant > 0 else NAN
    if not 1e-100 < product[0] < 1e100:
        sums[0] += log(product[0])
        product[0] = 1
    for c in range(columns):
        h = potential[c * (m + 1) + m]
        potential[c * (m + 1) + m] = 0
        data[2 * columns + c] = h
        x = (data[columns + c] - data[c]) * node.precision
        centre = data[c] + node.variance * x
        y = node.shrink * (h - node.f * centre)
        along_b[c] = x + node.prior_share * y
        along_g[c] = node.shrink * (centre + node.spread * h)
        for j in range(c + 1):
            centre = data[columns + j] - data[j]
            sums[1 + c * columns + j] += (
                x * centre - y * (data[j] + node.variance * node.precision * centre)
                - along_g[c] * data[2 * columns + j])
    if m == 0:
        return

    up = front_of(t, t.parent[i], work)
    j = t.latent[t.parent[i]] + 1
    up_potential = up + triangle(j)
    for a in range(m):
        g[a] = own[a]
        own[a] = 0
        for c in range(columns):
            up_potential[c * j + position[a]] += (
                potential[c * (m + 1) + a] + b[a] * along_b[c] - g[a] * along_g[c])
            potential[c * (m + 1) + a] = 0
        x = node.curvature * b[a] + node.shrink * node.prior_share * g[a]
        y = node.shrink * (node.prior_share * b[a] - node.spread * g[a])
        row = up + triangle(position[a])
        for c in range(a + 1):
            row[position[c]] += front[c] + x * b[c] + y * g[c]
            front[c] = 0
        front += a + 1


cdef void eliminate_chunk(const Tree* t, Py_ssize_t chunk, double* work,
                          double* sums) noexcept nogil:
    cdef double product = 1
    cdef Py_ssize_t i
    if chunk == t.chunks:
        for i in range(t.shared_count):
            eliminate(t, t.shared[i], work, &product, sums)
    else:
        for i in range(chunk * t.chunk, min((chunk + 1) * t.chunk, t.n)):
            if t.slot[i] >= 0:
                eliminate(t, i, work, &product, sums)
    sums[0] += log(product)


def factorize(tree, scalars, vectors, weights):
    """Return log|C|, Z' C^-1 Z and every g; f and h go to the spare slots of the inputs."""
    cross = np.empty_like(weights)
    cdef Tree t = read_tree(tree, scalars, vectors, weights, cross)
    cdef int c = t.columns, threads = team_size(t.chunks)
    cdef double[::1] _fronts = new_shared_fronts(&t)
    cdef double[:, ::1] work = np.zeros((threads, work_size(&t)))
    cdef double[:, ::1] sums = np.zeros((t.chunks + 1, 9 + c * c))
    cdef Py_ssize_t chunk
    with nogil:
        for chunk in prange(t.chunks, num_threads=threads, schedule="dynamic"):
            eliminate_chunk(&t, chunk, &work[omp_get_thread_num(), 0], &sums[chunk, 0])
        eliminate_chunk(&t, t.chunks, &work[0, 0], &sums[t.chunks, 0])
    total = np.asarray(sums).sum(axis=0)
    gram = total[1:1 + c * c].reshape(c, c)
    return total[0], gram + gram.T - np.diag(gram.diagonal()), cross


cdef inline void smooth(const Tree* t, Py_ssize_t i, double* work) noexcept nogil:
    """Fill the front with the covariance and mean of (x, y) given all data; take the adjoints.

    These are the expected complete-data derivatives, and the covariances are the selected
    inverse on the factor's own pattern.
    """
    cdef int a, c, size = 0, m = t.latent[i], columns = t.columns
    cdef double* front = front_of(t, i, work)
    cdef double* mean = front + triangle(m + 1)
    cdef double* up = front
    cdef double* cov_b = work + (t.depth + 1) * t.stride
    cdef double* cov_g = cov_b + t.k
    cdef const double* data = t.vectors + 3 * i * columns
    cdef const double* b = t.weights + t.first[i]
    cdef const double* g = t.cross + t.first[i]
    cdef const short* position = t.position + t.first[i]
    cdef double* b_bar = t.weights_bar + t.first[i]
    cdef double* bar = t.scalars_bar + 3 * i
    cdef const double* row
    cdef Node node = read_node(t.scalars + 3 * i)
    cdef double kappa = node.prior_share, gain = node.variance * node.precision
    cdef double x, y, entry, fitted, pull, score, datum_score, bb = 0, bg = 0, gg = 0
    if m:
        up = front_of(t, t.parent[i], work)
        size = t.latent[t.parent[i]] + 1
    for a in range(m):
        row = up + triangle(position[a])
        x, y = 0, 0
        for c in range(a):
            entry = row[position[c]]
            front[c] = entry
            x += entry * b[c]
            y += entry * g[c]
            cov_b[c] += entry * b[a]
            cov_g[c] += entry * g[a]
        front[a] = row[position[a]]
        cov_b[a], cov_g[a] = x + front[a] * b[a], y + front[a] * g[a]
        front += a + 1
    for a in range(m):
        bb += b[a] * cov_b[a]
        bg += b[a] * cov_g[a]
        gg += g[a] * cov_g[a]
        front[a] = node.shrink * (kappa * cov_b[a] - node.spread * cov_g[a])
        b_bar[a] = -node.curvature * cov_b[a] - kappa * node.shrink * cov_g[a]

    x, y = node.shrink * kappa, -node.shrink * node.spread
    front[m] = x * x * bb + 2 * x * y * bg + y * y * gg + node.spread * node.shrink
    x, y = node.curvature, kappa * node.shrink
    bar[0] = 0.5 * (x * x * bb + 2 * x * y * bg + y * y * gg - node.curvature)
    x, y = node.precision - gain * node.shrink * node.f * kappa, -gain * node.shrink
    bar[1] = 0.5 * (x * x * bb + 2 * x * y * bg + y * y * gg
                    - node.precision - gain * gain * node.shrink * node.f)
    for c in range(columns):
        row = up + triangle(size) + c * size
        fitted, pull = data[c], data[2 * columns + c]
        for a in range(m):
            mean[a] = row[position[a]]
            fitted += b[a] * mean[a]
            pull -= g[a] * mean[a]
        x = (data[columns + c] - fitted) * node.precision
        fitted += node.variance * x
        pull = node.shrink * (pull - node.f * fitted)
        mean[m] = fitted + node.spread * pull
        score, datum_score = x + kappa * pull, gain * pull - x
        t.offset_bar[i * columns + c] = score
        bar[0] += 0.5 * score * score
        bar[1] += 0.5 * datum_score * datum_score
        if c == 0:
            bar[2] = datum_score
        for a in range(m):
            b_bar[a] += score * mean[a]
        mean += m + 1


cdef void smooth_chunk(const Tree* t, Py_ssize_t chunk, double* work) noexcept nogil:
    cdef Py_ssize_t i
    if chunk == t.chunks:
        for i in range(t.shared_count - 1, -1, -1):
            smooth(t, t.shared[i], work)
    else:
        for i in range(min((chunk + 1) * t.chunk, t.n) - 1, chunk * t.chunk - 1, -1):
            if t.slot[i] >= 0:
                smooth(t, i, work)


def adjoint(tree, scalars, vectors, weights, cross):
    """Derivatives of -(log|C| + tr(Z' C^-1 Z)) / 2, in the form `condition_adjoint` takes."""
    cdef Tree t = read_tree(tree, scalars, vectors, weights, cross)
    cdef int threads = team_size(t.chunks)
    cdef double[::1] _fronts = new_shared_fronts(&t)
    cdef double[:, ::1] work = np.zeros((threads, work_size(&t)))
    cdef double[:, ::1] scalars_bar = np.empty((t.n, 3)), offset_bar = np.empty((t.n, t.columns))
    cdef double[::1] weights_bar = np.empty_like(weights)
    cdef Py_ssize_t chunk
    t.scalars_bar, t.offset_bar = &scalars_bar[0, 0], &offset_bar[0, 0]
    t.weights_bar = &weights_bar[0]
    with nogil:
        smooth_chunk(&t, t.chunks, &work[0, 0])
        for chunk in prange(t.chunks, num_threads=threads, schedule="dynamic"):
            smooth_chunk(&t, chunk, &work[omp_get_thread_num(), 0])
    return np.asarray(scalars_bar), np.asarray(offset_bar), np.asarray(weights_bar)
