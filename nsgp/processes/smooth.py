"""A penalised curve in one covariate."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array, whole_number
from nsgp.data.sites import Sites, value_of
from nsgp.priors import Prior, check_prior
from nsgp.processes.base import Context, Parameter, Values
from nsgp.processes.term import Term

_MOST_KNOTS = 200
# The penalty is weighted by this power of the knots' spacing. At 0, a long tail would make the
# curve too stiff where the data are dense. At 3, it would be equally flexible between all knots.
_SPACING_POWER = 1.5
_CLOSEST_KNOTS = 1e-7  # of the range: closer ones would add only rounding error
# Beyond the data, the line levels off over the first length and the curve over at most the second,
# in units of the training range.
_LINE_REACH, _CURVE_REACH = 1.0, 0.25
_CURVE_SLOPE = 4.0  # a typical slope of the curve at the ends of even data, in `sd` for each range


class Smooth(Term):
    """`field(s) = slope (x - mean x) + f(x)`, for a cubic spline f whose roughness is learnt.

    f has the prior `exp(-c integral h^1.5 f''^2 / sd^2)`. h(x) is the local spacing of the knots,
    so f bends more freely where a skewed covariate is dense. c makes `sd` the root mean square of f
    over the training rows, on the field's real (link) scale. Over those rows f has no level and no
    trend. So as `sd` falls to zero the term becomes a line, and `slope` is always the average
    slope, in units of the field for each unit of x. Alone in a field, it also has a `constant`.

    Beyond the training range, the line levels off within one range. f goes on along its tangent,
    and levels off within a quarter of the range, or the length of the nearest quarter of the data
    if that is less. In the mean, predictions gain a variance that grows with the distance, for what
    the line and the curve may really do there.

    Args:
        covariate: A numeric column, or an expression such as "log(depth)". Dates are days.
        k: The most knots, from 3 to 200. They lie at the covariate's quantiles, and limit how fine
            a detail the curve can have.
        cyclic: A period, in the covariate's units, such as 365 for the day of the year. The curve
            then repeats, and has no `slope`.
        slope: The prior of `slope`. By default, as for a coefficient of `Linear`.
        sd: The prior of `sd`. By default that of `Term`.
    """

    def __init__(
        self,
        covariate: str,
        k: int = 20,
        *,
        cyclic: float | None = None,
        slope: Prior | None = None,
        sd: Prior | None = None,
    ) -> None:
        if not isinstance(covariate, str):
            raise TypeError(f"Smooth takes the name of one column, not {covariate!r}")
        if whole_number(k, "k, the number of knots,", 3) > _MOST_KNOTS:
            raise ValueError(f"a smooth takes at most {_MOST_KNOTS} knots, not {k}")
        period = isinstance(cyclic, numbers.Real) and not isinstance(cyclic, bool)
        if cyclic is not None and not (period and 0 < cyclic < math.inf):
            raise ValueError(f"cyclic must be a positive period, such as 365, not {cyclic!r}")
        if cyclic is not None and slope is not None:
            raise ValueError("a cyclic smooth has no slope; leave out slope=")
        self.covariate, self.k, self.cyclic = covariate, k, cyclic
        self.slope, self.sd = slope, sd

    def name(self) -> str:
        period = "" if self.cyclic is None else f", cyclic={self.cyclic:g}"
        return f"s({self.covariate}{period})"

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        declared = dict(super().parameters(context))
        if self.slope is not None:
            declared["slope"] = Parameter(check_prior(self.slope, f"{context.name}.slope"))
        return declared

    def sd_prior(self, context: Context) -> Prior:
        return super().sd_prior(context) if self.sd is None else self.sd

    def _value(self, sites: Sites) -> Array:
        return value_of(sites, self.covariate, anywhere=self.cyclic is not None)

    def _place(self, sites: Sites) -> Array:
        """The covariate, from 0 to 1 over the training range or over a period."""
        place = (self._value(sites) - self._origin) / self._width
        return place if self.cyclic is None else place % 1

    def construct(self, context: Context) -> Sequence[str]:
        from scipy.interpolate import CubicSpline

        x = self._value(context.sites)
        self._origin, self._width = x.min(), self.cyclic or np.ptp(x) or 1.0
        self._in_mean, place = context.field == "mean", self._place(context.sites)
        knots = self._knots(place)
        if self.cyclic is None:
            spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
            free = np.column_stack([np.ones(len(x)), place])
        else:
            knots, values = np.append(knots, 1), np.eye(len(knots))
            spline = CubicSpline(knots, np.vstack([values, values[:1]]), bc_type="periodic")
            free = np.ones((len(x), 1))
        # The second derivative is linear between knots, so two Gauss points integrate its square.
        widths = np.diff(knots)
        points = knots[:-1] + widths * (1 + np.array([[-1], [1]]) / math.sqrt(3)) / 2
        penalties = widths / 2 * _spacing(widths, self.cyclic is not None) ** _SPACING_POWER
        rough = spline(points.ravel(), 2) * np.sqrt(np.tile(penalties, 2))[:, None]
        # Among the splines with no level or trend, these have a unit of roughness each.
        allowed = linalg.null_space(free.T @ (design := spline(place)))
        unit = allowed @ linalg.inv(np.linalg.qr(rough @ allowed, mode="r"))
        # Principal axes put the broadest shapes first, each with a sign that rounding cannot flip.
        _, sizes, axes = linalg.svd(np.linalg.qr(design @ unit, mode="r"))
        shapes = unit @ axes.T * math.sqrt(len(x)) / np.linalg.norm(sizes)
        self._spline, self._centre = spline, place.mean()
        quarters = np.abs(np.quantile(knots, [0.25, 0.75]) - [0, 1])
        self._reaches = np.minimum(quarters, _CURVE_REACH)  # below the data, and above them
        self._shapes = shapes * np.sign(np.cos(np.arange(len(shapes))) @ shapes)
        return [str(i + 1) for i in range(shapes.shape[1])]

    def _knots(self, place: Array) -> Array:
        distinct = np.unique(place)
        knots = np.quantile(distinct, np.linspace(0, 1, min(self.k, len(distinct))))
        knots = knots[np.unique(np.round(knots / _CLOSEST_KNOTS), return_index=True)[1]]
        knots = knots if self.cyclic is None else knots[knots < 1 - _CLOSEST_KNOTS / 2]
        if len(knots) < 3:
            kind = "is constant, so leave it out"
            if len(knots) > 1:
                kind = "has in effect only two values, so use it as a linear term"
            raise ValueError(f"{self.name()} cannot be a curve: {self.covariate!r} {kind}")
        return knots if self.cyclic is not None else np.append(knots[:-1], 1.0)

    def design(self, sites: Sites) -> Array:
        inside = (place := self._place(sites)).clip(0, 1)
        design = self._spline(inside) @ self._shapes
        beyond = np.flatnonzero(place != inside)
        reach = np.where(place[beyond] < 0, *self._reaches)
        run = reach * np.tanh((place - inside)[beyond] / reach)
        design[beyond] += run[:, None] * self._spline(inside[beyond], 1) @ self._shapes
        return design

    def line(self, sites: Sites) -> Array | None:
        if self.cyclic is not None:
            return None
        inside = (place := self._place(sites)).clip(0, 1)
        run = _LINE_REACH * np.tanh((place - inside) / _LINE_REACH)
        return self._width * (inside + run - self._centre)

    def unseen(self, values: Values, sites: Sites) -> Iterator[tuple[Array, Array]]:
        excess = (place := self._place(sites)) - place.clip(0, 1)
        if self._in_mean and excess.any():
            levelled = excess - _LINE_REACH * np.tanh(excess / _LINE_REACH)
            far = np.arcsinh(excess * _CURVE_REACH / np.where(excess < 0, *self._reaches))
            line, curve = values["slope"] * self._width * levelled, values["sd"] * far
            yield np.hypot(line, _CURVE_SLOPE * curve), np.sign(excess)


def _spacing(widths: Array, cyclic: bool) -> Array:
    """The average width of the intervals around each, which is less noisy than its own."""
    reach = max(1, len(widths) // 8)
    padded = np.pad(widths, reach, "wrap" if cyclic else "symmetric")
    return np.convolve(padded, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")
