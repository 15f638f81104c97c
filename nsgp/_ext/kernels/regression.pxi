# A linear mean's coefficients, integrated out of a Gaussian likelihood.

import numpy as np

from libc.math cimport NAN, log, sqrt


def regress_gram(const double[:, :] gram):
    """Integrate b ~ N(0, I) out of r ~ N(X b, C), given the Gram matrix [r X]' C^-1 [r X].

    Returns what that adds to log|C| (NaN on failure), the quadratic form in r that is left, and
    the matrix [[1, 0], [-m, R]], where b is N(m, R R') given r and R is upper triangular.
    """
    cdef Py_ssize_t i, j, p, size = gram.shape[0]
    require(size > 0 and gram.shape[1] == size)
    transform = np.zeros((size, size))
    cdef double[:, ::1] out = transform, upper = np.zeros((size, size))
    cdef double total, log_det = 0, quadratic = gram[0, 0]
    # `upper` gets the factor U of I + X' C^-1 X, with U'^-1 X' C^-1 r in its column 0.
    for i in range(1, size):
        for j in range(i, size + 1):
            total = gram[i, j % size] + (i == j)
            for p in range(1, i):
                total -= upper[p, i] * upper[p, j % size]
            if j > i:
                upper[i, j % size] = total / upper[i, i]
            elif total > 0:
                upper[i, i] = sqrt(total)
                log_det += log(total)
            else:
                return NAN, NAN, transform
        quadratic -= upper[i, 0] * upper[i, 0]
    for j in range(size):
        out[0, j] = j == 0
    for i in range(size - 1, 0, -1):
        for j in range(size):
            total = -upper[i, 0] if j == 0 else i == j
            for p in range(i + 1, size):
                total -= upper[i, p] * out[p, j]
            out[i, j] = total / upper[i, i]
    return log_det, quadratic, transform
