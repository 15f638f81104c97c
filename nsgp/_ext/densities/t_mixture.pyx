"""A mixture of t distributions at a few points, where NumPy's overhead would dominate."""

import numpy as np

from libc.math cimport INFINITY, exp, fmax, log, log1p


cdef class Components:
    """log f_k(x) = heights[k] - (degrees + size) / 2 log(1 + |(x - means[k]) W_k|^2 / degrees).

    W is `whiteners`, (component, size, size). An instance is unfit to share between threads.
    """

    cdef const double[::1] heights
    cdef const double[:, ::1] means
    cdef const double[:, :, ::1] whiteners
    cdef double[:, ::1] white
    cdef double[::1] distances, logs
    cdef double degrees, power
    cdef Py_ssize_t count, size

    def __init__(self, heights, means, whiteners, double degrees):
        self.count, self.size = means.shape
        if heights.shape != means.shape[:1] or whiteners.shape != (*means.shape, self.size):
            raise ValueError("a mixture's arrays differ in shape")
        self.heights, self.means, self.whiteners = map(
            np.ascontiguousarray, (heights, means, whiteners)
        )
        self.white = np.empty(means.shape)
        self.distances, self.logs = np.empty(self.count), np.empty(self.count)
        self.degrees, self.power = degrees, (degrees + self.size) / 2

    cdef double evaluate(self, const double *x) noexcept:
        """Return the log of the sum, and leave each component's log share in `logs`."""
        cdef Py_ssize_t k, i, j, size = self.size
        cdef double centred, distance, top = -INFINITY, total = 0
        cdef double *white
        cdef const double *row
        for k in range(self.count):
            white, distance = &self.white[k, 0], 0
            for j in range(size):
                white[j] = 0
            for i in range(size):
                centred, row = x[i] - self.means[k, i], &self.whiteners[k, i, 0]
                for j in range(size):
                    white[j] += centred * row[j]
            for j in range(size):
                distance += white[j] * white[j]
            self.distances[k] = distance
            self.logs[k] = self.heights[k] - self.power * log1p(distance / self.degrees)
            top = fmax(top, self.logs[k])
        for k in range(self.count):
            total += exp(self.logs[k] - top)
        total = top + log(total)
        for k in range(self.count):
            self.logs[k] -= total
        return total

    cdef check(self, Py_ssize_t size):
        if size != self.size or not size:
            raise ValueError(f"the mixture has {self.size} entries, not {size}")

    def log_density(self, points):
        """Of the sum, at each row of `points`."""
        cdef const double[:, ::1] rows = np.ascontiguousarray(points, dtype=float)
        cdef Py_ssize_t i
        self.check(rows.shape[1])
        return [self.evaluate(&rows[i, 0]) for i in range(rows.shape[0])]

    def log_shares(self, const double[::1] x):
        """Each component's share of the sum at x."""
        self.check(x.shape[0])
        self.evaluate(&x[0])
        return np.array(self.logs)

    def log_share(self, const double[::1] x, Py_ssize_t component):
        """One component's, and its gradient."""
        cdef Py_ssize_t k, i, j
        cdef double pull, product
        self.check(x.shape[0])
        if not 0 <= component < self.count:
            raise IndexError(component)
        self.evaluate(&x[0])
        gradient = np.zeros(self.size)
        cdef double[::1] out = gradient
        for k in range(self.count):
            pull = exp(self.logs[k]) - (k == component)
            pull *= 2 * self.power / (self.degrees + self.distances[k])
            for i in range(self.size):
                product = 0
                for j in range(self.size):
                    product += self.whiteners[k, i, j] * self.white[k, j]
                out[i] += pull * product
        return self.logs[component], gradient
