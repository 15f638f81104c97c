cdef extern from * nogil:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define HAS_OPENMP 1
    #else
    #define HAS_OPENMP 0
    #define omp_get_max_threads() 1
    #define omp_get_thread_num() 0
    #define omp_set_num_threads(count) ((void)(count))
    #endif
    """
    bint HAS_OPENMP
    int omp_get_max_threads()
    int omp_get_thread_num()
    void omp_set_num_threads(int count)


cdef inline int team_size(Py_ssize_t tasks) noexcept nogil:
    return <int>max(1, min(tasks, omp_get_max_threads()))
