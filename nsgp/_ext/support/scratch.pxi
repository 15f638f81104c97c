# Work space, allocated by NumPy so that exhaustion is a MemoryError.

import numpy as np


cdef object aligned_part(raw, Py_ssize_t rows, Py_ssize_t columns):
    """A matrix that starts on a cache line, within a vector that has 8 entries to spare."""
    cdef double[::1] view = raw
    cdef Py_ssize_t skip = ((64 - <size_t>&view[0] % 64) % 64) // 8
    return raw[skip:skip + rows * columns].reshape(rows, columns)


cdef object aligned_zeros(Py_ssize_t rows, Py_ssize_t columns):
    return aligned_part(np.zeros(rows * columns + 8), rows, columns)


cdef object aligned_empty(Py_ssize_t rows, Py_ssize_t columns):
    return aligned_part(np.empty(rows * columns + 8), rows, columns)


cdef double[:, ::1] aligned_rows(Py_ssize_t rows, Py_ssize_t size):
    """Zeroed rows of at least `size` doubles, each starting on a cache line."""
    return aligned_zeros(rows, (size // 8 + 1) * 8)
