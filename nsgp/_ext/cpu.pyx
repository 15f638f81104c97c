"""What this processor and this build can do."""

from nsgp._ext.support.threads cimport HAS_OPENMP, omp_get_max_threads, omp_set_num_threads

cdef extern from *:
    """
    #if defined(__GNUC__) && defined(__x86_64__)
    #define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define HAS_AVX512 (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    #else
    #define HAS_AVX2 0
    #define HAS_AVX512 0
    #endif
    """
    bint HAS_AVX2
    bint HAS_AVX512


def instruction_sets():
    """Return the instruction sets that the processor runs, fastest first."""
    return ["avx512"] * bool(HAS_AVX512) + ["avx2"] * bool(HAS_AVX2) + ["portable"]


def has_openmp():
    return HAS_OPENMP


def max_threads():
    return omp_get_max_threads()


def set_threads(int count):
    omp_set_num_threads(count)
