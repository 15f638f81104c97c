from libc.stdint cimport uint16_t


cdef extern from "simd.h" nogil:
    # Cython sees a double; the C compiler sees LANES of them.
    ctypedef double vec
    enum:
        LANES
        PANEL

    unsigned flush_subnormals()
    void restore_subnormals(unsigned mode)
    void prefetch(const void* address)
    vec vset(double x)
    vec vselect(vec a, vec b, vec yes, vec no)
    vec vmax(vec a, vec b)
    vec vmin(vec a, vec b)
    vec vsqrt(vec x)
    vec vrsqrt(vec x)
    vec inverse_root(vec x, vec* reciprocal)
    vec vexp(vec x)
    void substitute(const double* u, const double* inverse, int depth, int row, const vec* source,
                    Py_ssize_t stride, vec* x, int width)
    void locate(vec q, int exponent, int* segment, vec* place, vec* slope)


cdef extern from "lanes.h" nogil:
    void load_records(const double* base, const int* index, Py_ssize_t step, Py_ssize_t width,
                      vec* out)
    vec load_singles(const double* base, const int* index, Py_ssize_t step, Py_ssize_t width)
    void load_couples(const double* base, const int* index, Py_ssize_t step, Py_ssize_t width,
                      vec* out)
    void add_fours(double* base, const int* index, Py_ssize_t step, Py_ssize_t width,
                   const vec* values)
    vec gather(const double* table, const uint16_t* slot)
    void scatter_add(double* table, const uint16_t* slot, vec x)


cdef inline double lane_sum(vec x) noexcept nogil:
    cdef double total = 0
    cdef int lane
    for lane in range(LANES):
        total += (<double*>&x)[lane]
    return total
