"""The transforms that `Model` can be given."""

import math
from numbers import Real
from typing import Any

import numpy as np

from nsgp.common.component import Component
from nsgp.priors import LogNormal, Normal, Prior, Uniform, number_or_prior

# From the logarithm to the square. Below 0, the response would have no mean.
DEFAULT_POWER = Uniform(0, 2)
# Centred on the identity; two SDs out, a normal becomes plainly skewed or heavy-tailed.
_DEFAULT_SKEW, _DEFAULT_TAIL = Normal(0, 0.5), LogNormal(0, 0.4)


class BoxCox(Component):
    """A learnt power, `g(y) = ((y + shift)^power - 1) / power`, for a skewed response.

    The model is for `z = m + (g(y) - g(m)) / G`, where m is the training median and G the
    geometric mean of g' over the training response. So z keeps the response's units, and is y at a
    power of 1. No prediction lies below `-shift`.

    Args:
        power: A prior for `transform.power`, by default `Uniform(0, 2)`, or a number. At 0, g is
            the logarithm. It cannot be negative, as the response would then have no mean.
        shift: A number in the response's units, or a prior for `transform.shift`. By default 0 if
            the response is positive. Otherwise it takes the least value to `q1^2 / q3`, for the
            quartiles of the other values' excess over it. With a fixed power above 0, the response
            may reach `-shift`: `BoxCox(power=0.5, shift=0)` accepts zeros.
        linear_tails: If true, `g(y) = g(b) + g'(b) (y - b)` above the greatest training value b
            that is not an outlier. Predictions beyond the data then grow only linearly in z.
    """

    linear_tails = False

    def __init__(
        self,
        power: Prior | float | None = None,
        shift: Prior | float | None = None,
        *,
        linear_tails: bool = False,
    ):
        self.power = number_or_prior(power, "BoxCox's power", DEFAULT_POWER, 0)
        self.shift = number_or_prior(shift, "BoxCox's shift", None)
        self.linear_tails = _flag(linear_tails, "BoxCox's linear_tails")


class SinhArcsinh(Component):
    """A learnt skew and tail weight, `g(y) = sinh(tail * asinh((y - m) / s) - skew)`.

    m is the training median and s a robust SD. The model is for `z = m + (g(y) - g(m)) / G`, where
    G is the geometric mean of g' over the training response. So z keeps the response's units, and
    is y at a skew of 0 and a tail of 1. The response may have any sign.

    Args:
        skew: A prior for `transform.skew`, by default `Normal(0, 0.5)`, or a number. Above 0, the
            response is skewed to the right.
        tail: A prior for `transform.tail`, by default `LogNormal(0, 0.4)`, or a positive number.
            Below 1, the response's tails are heavier than a normal's.
        linear_tails: If true, `g(y) = g(b) + g'(b) (y - b)` beyond each end b of the training
            values that are not outliers. Predictions beyond the data then grow only linearly in z.
        lower: The least possible response, in its own units; by default there is none. Any z below
            that of `lower` stands for `lower`, so predictions have an atom there. Training values
            may equal it.
    """

    linear_tails = False
    lower: float | None = None

    def __init__(
        self,
        skew: Prior | float | None = None,
        tail: Prior | float | None = None,
        *,
        linear_tails: bool = False,
        lower: float | None = None,
    ):
        self.skew = number_or_prior(skew, "SinhArcsinh's skew", _DEFAULT_SKEW)
        self.tail = number_or_prior(tail, "SinhArcsinh's tail", _DEFAULT_TAIL, 0)
        if self.tail == 0:
            raise ValueError("SinhArcsinh's tail must be positive, not 0")
        self.linear_tails = _flag(linear_tails, "SinhArcsinh's linear_tails")
        self.lower = None if lower is None else _finite(lower, "SinhArcsinh's lower")


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _finite(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number or None, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


Transform = BoxCox | SinhArcsinh | str
BY_NAME: dict[str, type[Component]] = {cls.__name__: cls for cls in (BoxCox, SinhArcsinh)}


def check_transform(transform: Any) -> Transform:
    if isinstance(transform, type) and transform in BY_NAME.values():
        transform = transform()
    named = isinstance(transform, str)
    if transform in ("log", "sqrt") if named else type(transform) in BY_NAME.values():
        return transform
    raise (ValueError if named else TypeError)(
        "transform must be None, 'log', 'sqrt', nsgp.BoxCox() or nsgp.SinhArcsinh(), "
        f"not {transform!r}"
    )


def arguments_of(transform: Transform) -> dict[str, Any]:
    """Each argument's prior or number, with the defaults filled in."""
    if isinstance(transform, BoxCox):
        return {"power": transform.power, "shift": transform.shift}
    if isinstance(transform, SinhArcsinh):
        return {"skew": transform.skew, "tail": transform.tail}
    return {"shift": None}


def options_of(transform: Transform) -> dict[str, Any]:
    """The keyword-only arguments that differ from their defaults. None of them is ever learnt."""
    options: dict[str, Any] = {}
    if not isinstance(transform, str) and transform.linear_tails:
        options["linear_tails"] = True
    if isinstance(transform, SinhArcsinh) and transform.lower is not None:
        options["lower"] = transform.lower
    return options


def explicit(transform: Transform) -> Transform:
    """The same transform, with its default priors written out."""
    if isinstance(transform, str):
        return transform
    return type(transform)(**arguments_of(transform), **options_of(transform))
