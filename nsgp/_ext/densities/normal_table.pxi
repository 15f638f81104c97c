# The standard normal's distribution function and density, tabulated for Taylor series.

from libc.math cimport M_PI, erfc, exp, sqrt

cdef enum:
    # The standard normal is tabulated from where it underflows to where it rounds to 1.
    LOWEST = -38
    HIGHEST = 9
    STEPS = 128  # to an SD, which makes a short Taylor series good to 1e-13 in F
    ENTRIES = (HIGHEST - LOWEST) * STEPS + 1

cdef double table[ENTRIES][2]


cdef void tabulate() noexcept:
    cdef int i
    cdef double t
    for i in range(ENTRIES):
        t = LOWEST + <double>i / STEPS
        table[i][0], table[i][1] = erfc(-t / sqrt(2)) / 2, exp(-t * t / 2) / sqrt(2 * M_PI)


tabulate()


cdef inline const double* nearest_entry(double t, double* offset) noexcept nogil:
    """Return F and the density at the nearest entry, and set t's offset from that entry."""
    cdef int i = <int>(t * <double>STEPS + (0.5 - LOWEST * STEPS))
    offset[0] = t - (i + LOWEST * STEPS) * (1.0 / STEPS)
    return &table[i][0]
