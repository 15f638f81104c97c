"""The Matern correlation M(r) = r^nu K_nu(r) / (2^(nu - 1) Gamma(nu)), ready for the core."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from nsgp.arguments import Array

CLOSED_FORMS = (0.5, 1.5, 2.5, math.inf)
LARGEST_SMOOTHNESS = 500.0
_SEGMENTS_PER_OCTAVE = 16
# These suit nu = 5, the default of a knot GP. The error is absolute.
_SERIES_DEGREE, _SERIES_REACH, _SERIES_STRETCH, _SERIES_ERROR = 31, 42.0, 4.3, 2e-13
_LAST_OCTAVE = 19  # r = 724, where exp(-r) underflows


class Matern(NamedTuple):
    """Degree-7 polynomials in q = r^2 on segments from q = 2^exponent; none for a closed form.

    Segments of equal relative width follow the singular behaviour at r = 0 for every nu.
    """

    smoothness: float
    exponent: int
    table: Array


class Series(NamedTuple):
    """M(r) as one polynomial, highest power first, in `(R - s r) / (R + (s - 2) r)`.

    That maps r in [0, R] to [1, -1], with more room near zero; R is `reach` and s `stretch`.
    """

    coefficients: Array
    reach: float
    stretch: float


def check_smoothness(value: Any) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not (0 < float(value) <= LARGEST_SMOOTHNESS or value == math.inf):
        raise ValueError(
            f"smoothness must be a number in (0, {LARGEST_SMOOTHNESS:g}] or inf, not {value!r}"
        )
    return float(value)


def _bessel_form(nu: float, r: Array) -> Array:
    from scipy.special import kv

    def direct(order: float) -> Array:
        return r**order * kv(order, r) / (2 ** (order - 1) * math.gamma(order))

    if nu <= 4:
        return direct(nu)
    # K overflows at high orders, whereas this recurrence adds only positive terms.
    order = nu - math.floor(nu) + 2
    below, value = direct(order - 1), direct(order)
    for _ in range(math.floor(nu) - 2):
        below, value = value, value + r * r / (4 * order * (order - 1)) * below
        order += 1
    return value


@functools.lru_cache(maxsize=16)
def matern(smoothness: float) -> Matern:
    if smoothness in CLOSED_FORMS:
        return Matern(smoothness, 0, np.empty((0, 8)))
    # 1 - M falls as q^min(nu, 1), with a logarithm at nu = 1; below this octave it is rounding.
    exponent = max(-1000, math.floor(-54 / min(smoothness, 1.0)) - 6)
    nodes = -0.5 * np.cos(np.pi * (np.arange(8) + 0.5) / 8)
    within = 1 + (np.arange(_SEGMENTS_PER_OCTAVE)[:, None] + 0.5 + nodes) / _SEGMENTS_PER_OCTAVE
    q = np.ldexp(within, np.arange(exponent, _LAST_OCTAVE)[:, None, None]).reshape(-1, 8)
    values = _bessel_form(smoothness, np.sqrt(q))
    level = values[:, :1]
    fit = np.linalg.inv(np.vander(nodes, increasing=True))
    table = np.zeros((len(q) + 1, 8))
    table[:-1] = np.einsum("sn,cn->sc", values - level, fit)
    table[:-1, :1] += level
    table[0] = np.eye(8)[0]
    return Matern(smoothness, exponent, table)


@functools.lru_cache(maxsize=16)
def series(smoothness: float) -> Series | None:
    """A faster form than the table, for the smoothnesses at which it is as good as exact."""
    if smoothness in CLOSED_FORMS:
        return None
    count = 8 * _SERIES_DEGREE
    x = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    r = _SERIES_REACH * (1 - x) / (_SERIES_STRETCH + (_SERIES_STRETCH - 2) * x)
    values = _bessel_form(smoothness, r)
    coefficients = chebyshev.cheb2poly(chebyshev.chebfit(x, values, _SERIES_DEGREE))[::-1].copy()
    # Its last value stands for all that are farther.
    error = max(np.abs(np.polyval(coefficients, x) - values).max(), values[-1])
    return Series(coefficients, _SERIES_REACH, _SERIES_STRETCH) if error < _SERIES_ERROR else None
