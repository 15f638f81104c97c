# Work space, allocated by NumPy so that exhaustion is a MemoryError.

import numpy as np


cdef double[:, ::1] aligned_rows(Py_ssize_t rows, Py_ssize_t size):
    """Zeroed rows of at least `size` doubles, each starting on a cache line."""
    size = (size // 8 + 1) * 8
    cdef double[::1] raw = np.zeros(rows * size + 8)
    cdef Py_ssize_t skip = ((64 - <size_t>&raw[0] % 64) % 64) // 8
    return np.asarray(raw)[skip:skip + rows * size].reshape(rows, size)


cdef int require(bint condition) except -1:
    if not condition:
        raise ValueError("the arrays' shapes do not agree")
    return 0
