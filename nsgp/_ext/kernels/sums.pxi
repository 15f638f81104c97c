# A covariance as a sum of processes, each with its own records. Usually there is one.
#
# The first process's record holds the variance of the whole sum, and its adjoint the derivatives
# in that variance, in the nugget and in the residual. A gradient is a list with the arrays of
# `new_gradient` for each process, in which only the first's `mean` and `nugget` count.

from libc.math cimport INFINITY

cdef enum:
    CAPACITY = 16

MOST_PROCESSES = CAPACITY


cdef struct Sum:
    int count
    Py_ssize_t n
    FieldArrays fields[CAPACITY]
    Matern materns[CAPACITY]


cdef FieldArrays read_process(process, nugget) except *:
    """From an `nsgp.ProcessFields`, which must outlive the result."""
    inputs = process.inputs
    cdef const double[:, ::1] coords = inputs.coords, columns = inputs.columns
    cdef const double[::1] by = inputs.by, caps = inputs.caps, weights = process.weights
    cdef FieldArrays f = read_arrays(process, nugget, coords.shape[1], columns.shape[1])
    cdef int j
    f.layout.learnt = len(process.ranges)
    require(coords.shape[0] == columns.shape[0] == f.n and (by is None or by.shape[0] == f.n)
            and f.layout.learnt <= f.layout.axes == caps.shape[0] == weights.shape[0])
    for j in range(f.layout.axes):
        if not 0 <= weights[j] < INFINITY:
            raise InvalidFields
    f.coords = &coords[0, 0]
    if by is not None:
        f.by = &by[0]
    if f.layout.axes:
        f.columns, f.layout.weights, f.layout.caps = &columns[0, 0], &weights[0], &caps[0]
    return f


cdef int read_sum(Sum* s, fields, int d, matern) except -1:
    """From an `nsgp.SumFields`, or from the `Fields` of one process in `d` dimensions."""
    processes = getattr(fields, "processes", None)
    s.count = 1 if processes is None else len(processes)
    require(0 < s.count <= CAPACITY)
    if processes is None:
        s.fields[0], s.materns[0] = read_fields(fields, d), read_matern(matern)
    else:
        for p, process in enumerate(processes):
            s.fields[p] = read_process(process, fields.nugget)
            s.materns[p] = read_matern(process.matern)
    s.n = s.fields[0].n
    return 0


cdef int read_sum_at(Sum* s, const double[:, ::1] coords, fields, matern) except -1:
    """Likewise, and a process that brings no coordinates of its own lies at `coords`."""
    read_sum(s, fields, coords.shape[1], matern)
    require(coords.shape[0] == s.n)
    if s.fields[0].coords == NULL:
        s.fields[0].coords = &coords[0, 0]
    return 0


cdef inline const double* place_of(const FieldArrays* f, Py_ssize_t row) noexcept nogil:
    return f.coords + row * f.layout.d


cdef inline double variance_of(const Sum* s, Py_ssize_t row) noexcept nogil:
    """That of the sum, without the nugget."""
    cdef double sd, total = 0
    cdef int p
    for p in range(s.count):
        sd = s.fields[p].sd[row] * (1 if s.fields[p].by == NULL else s.fields[p].by[row])
        total += sd * sd
    return total


cdef inline Py_ssize_t sum_work(const Sum* s) noexcept nogil:
    """Vectors of work space that serve any of the processes: two records and `pair_work`."""
    cdef Py_ssize_t most = 0
    cdef int p
    for p in range(s.count):
        most = max(most, 2 * s.fields[p].layout.width + pair_work(s.fields[p].layout))
    return most
