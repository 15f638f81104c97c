"""Stand-ins for randomness, with which a kernel's probabilities can be computed exactly."""

import numpy as np


class Script:
    """A generator that hands out the given normal and uniform numbers in order, then zeros."""

    def __init__(self, normals=(), uniforms=()):
        self.normals, self.uniforms, self.used = iter(normals), iter(uniforms), 0

    def standard_normal(self, size=None):
        shape, size = ((), 1) if size is None else (size, size)
        self.used += size
        return np.reshape([next(self.normals, 0.0) for _ in range(size)], shape)

    def random(self):
        return next(self.uniforms)


def affine(function):
    """The mean and a covariance root of `function(rng)`, which is affine in rng's normals."""
    mean = function(rng := Script())
    return mean, np.array([function(Script(row)) - mean for row in np.eye(rng.used)]).T


def jacobian(function, x, step=1e-6):
    steps = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in steps]).T


def record_ratios(monkeypatch, module, decide):
    """Replace a module's `accept` by `decide()`, and return a list of its (log ratio, answer)."""
    calls = []

    def accept(log_ratio, rng):
        calls.append((log_ratio, decide()))
        return calls[-1][1]

    monkeypatch.setattr(f"nsgp.{module}.accept", accept)
    return calls
