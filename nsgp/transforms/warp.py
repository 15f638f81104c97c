"""A transform with the constants that it takes from the training response."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import brief
from nsgp.priors import Prior, constrain, support
from nsgp.processes.base import Parameter, Values
from nsgp.transforms.choices import SinhArcsinh, Transform, arguments_of, options_of
from nsgp.transforms.curves import Curve, PowerCurve, SinhArcsinhCurve

PREFIX = "transform."
_SUMMARY_SIZE = 200  # quantiles: their mean log slope is close to that of any number of rows
_MAD_TO_SD = 1.4826  # for a normal
_NOTICEABLE = 0.25  # a change in a power, a skew or a tail that shows in a histogram
# Starts are tried at these normal scores of each prior. Unlike a search, a grid ends at the same
# point whatever the response's unit.
_START_GRID = np.linspace(-2, 2, 17)


class Warp:
    """Constants come from `memory` if it has them, and are put there otherwise.

    Attributes:
        parameters: The learnt arguments, by their full names.
        fixed: The other arguments, with any shift that was chosen from the data.
        lower: `SinhArcsinh`'s least response, or -inf.
        ends: The response's range with `linear_tails`, and infinite otherwise.
        start: The parameters' starting values.
        resolution: Half the distance from the lower limit to the least response above it.
    """

    lower, ends = -math.inf, (-math.inf, math.inf)

    def __init__(self, transform: Transform, y: Array, memory: dict[str, Any]) -> None:
        def remember(key: str, compute: Callable[[], Any], shape: tuple[int, ...] = ()) -> Any:
            if (key := PREFIX + key) not in memory:
                memory[key] = np.array(compute(), float)
            if np.shape(value := memory[key]) != shape or not np.isfinite(value).all():
                raise ValueError(f"{key} must be finite, with shape {shape}")
            return value[()]

        self.transform, given = transform, arguments_of(transform)
        priors = {key: x for key, x in given.items() if isinstance(x, Prior)}
        self.fixed = {key: x for key, x in given.items() if key not in priors}
        self.centre = remember("centre", lambda: np.median(y))
        self.width = remember("width", lambda: _robust_sd(y))
        levels = (np.arange(_SUMMARY_SIZE) + 0.5) / _SUMMARY_SIZE
        self.summary = remember("summary", lambda: np.quantile(y, levels), levels.shape)
        if "shift" in given:
            if given["shift"] is None:
                self.fixed["shift"] = remember("shift", lambda: _shift(y, transform == "sqrt"))
            _check_shift((given | self.fixed)["shift"], y.min(), self._accepts_limit)
        options = options_of(transform)
        self.lower = options.get("lower", -math.inf)
        _check_lower(self.lower, y.min())
        if "linear_tails" in options:
            low, high = self.ends = tuple(remember("ends", lambda: _ends(y), (2,)))
            # They may lie beyond y's range, since a sample of the rows shares the constants of all.
            if not (self.lower <= low <= y.min() and y.max() <= high and low < high):
                raise ValueError("the transform's ends do not fit the response's range")
        start = remember("start", lambda: self._likeliest(priors, len(y)), (len(priors),))
        self.start = {PREFIX + key: value for key, value in zip(priors, start, strict=True)}
        self.parameters = {
            PREFIX + key: Parameter(
                prior,
                initial=self.start[PREFIX + key],
                scale=_NOTICEABLE * (self.width if key == "shift" else 1),
            )
            for key, prior in priors.items()
        }
        self.resolution = remember("resolution", lambda: self._resolution(y))
        self._check(y)

    @property
    def is_floor(self) -> bool:
        """Whether it leaves the response as it is, and only gives it a lower limit."""
        return self.fixed.get("power") == 1

    @property
    def _accepts_limit(self) -> bool:
        """Whether a training value may equal `-shift`. A learnt power would collapse onto it."""
        return self.transform == "sqrt" or self.fixed.get("power", 0) > 0

    def _check(self, y: Array) -> None:
        """The constants may come from a file."""
        ranges = ((support(p.prior), self.start[name]) for name, p in self.parameters.items())
        if not all(low <= value <= high for (low, high), value in ranges):
            raise ValueError("the transform's start lies outside its prior's range")
        known = np.append(self.summary, self.centre)
        if not (y.min() <= known.min() and known.max() <= y.max()):
            raise ValueError("the transform's summary lies outside the response's range")
        if not (self.width > 0 and self.resolution > 0):
            raise ValueError("the transform's width and resolution must be positive")

    def _resolution(self, y: Array) -> float:
        gaps = y - self.curve(self.start).limit
        gaps = gaps[(gaps > 0) & np.isfinite(gaps)]
        return gaps.min() / 2 if len(gaps) else self.width

    def _likeliest(self, priors: dict[str, Prior], count: int) -> Array:
        """The parameters' mode if the summary were independent draws of one normal z."""
        if not priors:
            return np.empty(0)
        u = np.array(list(itertools.product(_START_GRID, repeat=len(priors)))).T
        grid = {PREFIX + key: constrain(priors[key], x) for key, x in zip(priors, u, strict=True)}
        with np.errstate(all="ignore"):
            spread = np.log(self.curve(grid).forward(self.summary[:, None]).std(axis=0))
        cost = min(count, _SUMMARY_SIZE) * spread if np.ptp(self.summary) else 0
        best = np.nanargmin(cost + (u * u).sum(axis=0) / 2)
        return np.array([values[best] for values in grid.values()])

    def curve(self, values: Values) -> Curve:
        """The transform at one draw's values, or at arrays of them."""
        own = {k.removeprefix(PREFIX): x for k, x in values.items() if k.startswith(PREFIX)}
        own |= self.fixed
        if self.transform == "log":
            return PowerCurve(0.0, own["shift"], 1.0)
        if self.transform == "sqrt":
            # In terms of a typical value, so that a tiny response is not lost beside 1.
            unit = self.centre + own["shift"] + self.width
            return PowerCurve(0.5, own["shift"], unit, offset=unit**0.5, scale=unit**0.5 / 2)
        low, high = self.ends
        if isinstance(self.transform, SinhArcsinh):
            plain = SinhArcsinhCurve(
                own["skew"], own["tail"], self.centre, self.width, self.lower, low=low, high=high
            )
            return plain.normalized(self.centre, self.summary)
        unit, summary = self.centre + own["shift"], self.summary
        if self._accepts_limit and "shift" in self.fixed:
            # Zeros may be most of the data, and give neither a unit nor a usable slope.
            unit, summary = unit or self.width, summary[summary + own["shift"] > 0]
            summary = summary if len(summary) else np.array([self.centre + self.width])
        power = PowerCurve(own["power"], own["shift"], unit, high=high)
        return power.normalized(self.centre, summary)

    def log_slopes(self, curve: Curve, y: Array) -> Array:
        """log dz/dy at training values, as the likelihood counts it."""
        if isinstance(curve, PowerCurve):
            # A power's slope at its limit may be 0 or infinite, so one just above it counts.
            # For a square root, this is the mean slope over the resolution.
            y = np.where(y > curve.limit, y, curve.limit + self.resolution / 4)
        return curve.log_slope(y)

    def derivatives(self, curve: Curve, y: Array, z: Array) -> dict[str, tuple[Array, float]]:
        """In each parameter, those of `z = curve.forward(y)` and of the sum of its log slopes."""
        at_y, known = curve.g_derivatives(y), np.append(self.centre, self.summary)
        found = {}
        for key, (values, log_slopes) in curve.g_derivatives(known).items():
            if PREFIX + key in self.parameters:
                shrinkage = log_slopes[1:].mean()
                change = curve.scale * (at_y[key][0] - values[0]) - shrinkage * (z - self.centre)
                found[PREFIX + key] = change, at_y[key][1].sum() - len(y) * shrinkage
        return found

    def __repr__(self) -> str:
        text = self.transform if isinstance(self.transform, str) else repr(self.transform)
        chosen = arguments_of(self.transform).get("shift", 0) is None and self.fixed["shift"]
        return f"{text} of the response + {brief(chosen)}" if chosen else text


def _robust_sd(y: Array) -> float:
    """From the median absolute deviation of the values that are not tied with the median."""
    deviations = np.abs(y - np.median(y))
    if not deviations.any():
        return abs(y[0]) or 1.0
    return _MAD_TO_SD * np.median(deviations[deviations > 0])


def _ends(y: Array) -> tuple[float, float]:
    """The response's range. A constant's is widened, as a power has no tangent at its limit."""
    return y.min(), y.max() if np.ptp(y) else y.max() + _robust_sd(y)


def _shift(y: Array, zero_allowed: bool) -> float:
    """What takes the least value to q1^2 / q3, for the quartiles of the others' excess over it.

    That is far from zero for a symmetric response, and among the small values of a skewed one.
    """
    if (least := y.min()) > 0 or (least == 0 and zero_allowed):
        return 0.0
    if not len(excess := y[y > least] - least):
        return _robust_sd(y) - least
    lower, upper = np.quantile(excess, [0.25, 0.75])
    return lower * (lower / upper) - least


def _check_lower(lower: float, least: float) -> None:
    if least < lower:
        raise ValueError(
            f"SinhArcsinh's lower is {lower}, but the response goes down to {least}. "
            "Reduce lower, or mark the rows below it as outliers"
        )


def _check_shift(shift: Prior | float, least: float, zero_allowed: bool) -> None:
    if isinstance(shift, Prior):  # it never reaches its own end
        lowest, zero_allowed = least + np.min(support(shift)[0]), True
    else:
        lowest = least + shift
    if lowest < 0 or (lowest == 0 and not zero_allowed):
        raise ValueError(
            f"the transform needs response + shift > 0, but the response goes down to {least:g} "
            f"and the shift is {brief(shift)}. Keep the shift above {0 - least:g}, or leave it "
            "out. A sum of exactly 0 needs a fixed power above 0"
        )
