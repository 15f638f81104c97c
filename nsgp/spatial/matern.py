"""The Matern correlation M(r) = r^nu K_nu(r) / (2^(nu - 1) Gamma(nu)), ready for the core."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nsgp.common.arguments import Array
from nsgp.machine.threads import serial_blas

CLOSED_FORMS = (0.5, 1.5, 2.5, math.inf)
LARGEST_SMOOTHNESS = 500.0
_SEGMENTS_PER_OCTAVE = 16
_LAST_OCTAVE = 19  # r = 724, where exp(-r) underflows
_NODES = -0.5 * np.cos(np.pi * (np.arange(8) + 0.5) / 8)
# The values of q, over its octave's first, at which each segment is fitted.
_WITHIN = 1 + (np.arange(_SEGMENTS_PER_OCTAVE)[:, None] + 0.5 + _NODES) / _SEGMENTS_PER_OCTAVE
# Up to this smoothness, so many Gaussians an octave give M to rounding. Outside these octaves
# from q, a Gaussian is 0 or 1.
_SMOOTHEST_MIXTURE, _GAUSSIANS_PER_OCTAVE, _GAUSSIAN_OCTAVES = 4.0, 4, (-10, 54)
_TINY = 1e-150  # products of smaller numbers are subnormal, and slow


class Matern(NamedTuple):
    """Degree-7 polynomials in q = r^2 on segments from q = 2^exponent; none for a closed form.

    Segments of equal relative width follow the singular behaviour at r = 0 for every nu.
    """

    smoothness: float
    exponent: int
    table: Array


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


def correlation(nu: float, r: float) -> float:
    """M at one positive distance."""
    return math.exp(-r * r) if nu == math.inf else float(_bessel_form(nu, np.array(r)))


def _polynomials(values: Array) -> Array:
    """The coefficients of each row's polynomial through its values at the nodes."""
    level = values[:, :1]
    fit = np.linalg.inv(np.vander(_NODES, increasing=True))
    coefficients = np.einsum("sn,cn->sc", values - level, fit)
    coefficients[:, :1] += level
    return coefficients


@functools.cache
def _gaussians() -> Array:
    """One octave's polynomials of `exp(-q / 4 t)`, in a row for each t."""
    t = np.exp2(np.arange(*_GAUSSIAN_OCTAVES, 1 / _GAUSSIANS_PER_OCTAVE))
    values = np.exp(-_WITHIN / (4 * t[:, None, None])).reshape(-1, 8)
    return _polynomials(values * (values > _TINY)).reshape(len(t), -1)


def _mixture_table(nu: float, exponent: int) -> Array:
    """M is the mean of `exp(-q / 4 t)` over t ~ Gamma(nu); this is its trapezoid rule in log t.

    Only the weights depend on nu, so a smoothness that is being estimated costs one product.
    """
    gaussians, step = _gaussians(), _GAUSSIANS_PER_OCTAVE
    first, last = _GAUSSIAN_OCTAVES
    t = np.exp2(np.arange(exponent + first, _LAST_OCTAVE + last, 1 / step))
    weights = t**nu * np.exp(-t) * (math.log(2) / step / math.gamma(nu))
    weights[weights < _TINY] = 0
    starts = step * np.arange(_LAST_OCTAVE - exponent)
    with serial_blas:
        table = sliding_window_view(weights, len(gaussians))[starts] @ gaussians
    table[:, ::8] += weights[::-1].cumsum()[::-1][starts + len(gaussians), None]
    return table.reshape(-1, 8)


@functools.lru_cache(maxsize=16)
def matern(smoothness: float) -> Matern:
    if smoothness in CLOSED_FORMS:
        return Matern(smoothness, 0, np.empty((0, 8)))
    # 1 - M falls as q^min(nu, 1), with a logarithm at nu = 1; below this octave it is rounding.
    exponent = max(-1000, math.floor(-54 / min(smoothness, 1.0)) - 6)
    if smoothness <= _SMOOTHEST_MIXTURE:
        segments = _mixture_table(smoothness, exponent)
    else:
        q = np.ldexp(_WITHIN, np.arange(exponent, _LAST_OCTAVE)[:, None, None]).reshape(-1, 8)
        segments = _polynomials(_bessel_form(smoothness, np.sqrt(q)))
    table = np.vstack([np.eye(8)[0], segments[1:], np.zeros(8)])
    return Matern(smoothness, exponent, table)
