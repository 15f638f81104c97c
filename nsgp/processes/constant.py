"""Fields that are known, or the same everywhere."""

import numbers
from collections.abc import Mapping

import numpy as np

from nsgp.common.arguments import Array, require_rows
from nsgp.data.sites import Sites, frame_of
from nsgp.priors import LogNormal, Normal, Prior, Uniform, check_prior
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values
from nsgp.processes.links import LINKS


class Fixed(ParameterProcess):
    """A known field, `field(s) = value`, on the natural scale. It has no parameter.

    A number given to `Model` in place of a process means the same.

    Args:
        value: A number, or the name of a numeric column, which new sites then need too. A mean, an
            SD or a nugget is in the units of z, which without a transform or a family is the
            response. An anisotropy is a squared range, in squared units of the coordinates; a
            `time_range` is not squared; an angle is in radians, from 0 to pi / 2. `nugget=Fixed(0)`
            is noise-free data, and `nugget=Fixed("error")` a known error SD for each row.
    """

    exact_hints = unimodal = True

    def __init__(self, value: float | str) -> None:
        if not isinstance(value, numbers.Real | str) or isinstance(value, np.timedelta64):
            raise TypeError(f"Fixed takes a number or the name of a column, not {value!r}")
        self.value = value

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        self._name, self._link = context.field, context.link
        return {}

    def evaluate(self, values: Values, sites: Sites) -> Array:
        link, column = LINKS[self._link], isinstance(self.value, str)
        natural = sites.column(self.value) if column else np.full(len(sites), self.value, float)
        closed = self._name == "nugget" or self._link == "angle"
        good = np.isfinite(natural) & (natural <= link.upper)
        good &= natural >= link.lower if closed else natural > link.lower
        message = f"{self._name}={self!r} must lie in {'(['[closed]}{link.lower:g}, {link.upper:g})"
        if not column and not good.all():
            raise ValueError(message)
        require_rows(good, message, frame_of(sites).index)
        with np.errstate(divide="ignore"):
            return link.to_real(natural)

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        return {}


class Constant(ParameterProcess):
    """One unknown number everywhere, on the natural scale, in the units that `Fixed` lists.

    It is reported under the field's own name, such as "sd".

    Every process's default priors follow the *centre* and the *spread* of its field on the real
    scale. Here m and s are the mean and the SD of z, or a family's `scale`, and D is the diagonal
    of the sites' bounding box. `Model.priors` shows the result.

    | Real field | Centre | Spread |
    |---|---|---|
    | mean | m | 3 s |
    | log SD | log s | 1.5, or 0.75 for binary data and sparse counts |
    | log nugget | log(0.2 s) | As for the log SD |
    | log squared range | 2 log(0.1 D) | 3 |
    | log range in time | log(0.1 x the times' span) | 2 |
    | logit(angle / (pi / 2)) | 0 | 1.8 |
    | A shape of `MatrixLog` | 0 | 0.75 |

    Args:
        prior: The value's prior, on the natural scale. By default `Normal(centre, spread)` for a
            mean or a shape, `Uniform(0, pi / 2)` for an angle, and otherwise
            `LogNormal(centre, spread)`.
        variance: For `sd` or `nugget`: a prior on the square instead, which is then reported, as
            "sd.variance" say. It cannot be given with `prior`.
    """

    exact_hints = unimodal = True

    def __init__(self, prior: Prior | None = None, *, variance: Prior | None = None) -> None:
        if prior is not None and variance is not None:
            raise ValueError("Constant takes a prior for the value or for the variance, not both")
        self.prior, self.variance = prior, variance

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        self._link = context.link
        link = LINKS[context.link]
        typical = float(link.to_natural(context.center))
        scale = float(link.slope(typical)) * context.spread / 2
        if self.variance is not None:
            if context.field not in ("sd", "nugget"):
                raise ValueError(f"{context.name} has no variance; use Constant(prior)")
            prior = check_prior(self.variance, f"{context.name}.variance", 0)
            return {"variance": Parameter(prior, initial=typical**2, scale=2 * typical * scale)}
        default = {
            "identity": Normal(context.center, context.spread),
            "log": LogNormal(context.center, context.spread),
            "angle": Uniform(0.0, LINKS["angle"].upper),
        }[context.link]
        given = default if self.prior is None else self.prior
        prior = check_prior(given, context.name, link.lower, link.upper)
        return {"value": Parameter(prior, initial=typical, scale=scale)}

    def evaluate(self, values: Values, sites: Sites) -> Array:
        if self.variance is not None:
            return np.full(len(sites), 0.5 * np.log(values["variance"]))
        return np.full(len(sites), LINKS[self._link].to_real(values["value"]))

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        if self.variance is not None:
            return {"variance": 0.5 * cotangent.sum() / values["variance"]}
        return {"value": cotangent.sum() / LINKS[self._link].slope(values["value"])}

    def linear(self, sites: Sites) -> Array | None:
        return np.ones((len(sites), 1)) if self._link == "identity" else None
