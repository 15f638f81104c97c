"""SciPy's `PchipInterpolator`, whose import takes longer than a small model's whole fit."""

import numpy as np

from nsgp.common.arguments import Array


def pchip(x: Array, y: Array, at: Array) -> Array:
    """The piecewise monotone cubic through three or more points, evaluated `at` others."""
    widths = np.diff(x)
    if not (np.isfinite(x).all() and np.isfinite(y).all() and (widths > 0).all()):
        raise ValueError("points to interpolate must be finite and in increasing order")
    secants = np.diff(y) / widths
    slopes = _slopes(widths, secants)
    excess = (slopes[:-1] + slopes[1:] - 2 * secants) / widths
    square, cube = (secants - slopes[:-1]) / widths - excess, excess / widths
    i = np.clip(np.searchsorted(x, at, "right") - 1, 0, len(widths) - 1)
    s = at - x[i]
    return y[i] + slopes[i] * s + square[i] * (s * s) + cube[i] * (s * s * s)


def _slopes(widths: Array, secants: Array) -> Array:
    """A weighted harmonic mean of the secants on either side, or zero at a turn."""
    left, right = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        means = 1 / ((left / secants[:-1] + right / secants[1:]) / (left + right))
    inner = np.where(np.sign(secants[:-1]) * np.sign(secants[1:]) > 0, means, 0)
    return np.r_[_end_slope(widths, secants), inner, _end_slope(widths[::-1], secants[::-1])]


def _end_slope(widths: Array, secants: Array) -> float:
    """That of the parabola through the first three points, limited so as not to overshoot."""
    (near, far), (first, second) = widths[:2], secants[:2]
    slope = ((2 * near + far) * first - near * second) / (near + far)
    if np.sign(slope) != np.sign(first):
        return 0.0
    return 3 * first if abs(slope) > 3 * abs(first) else slope
