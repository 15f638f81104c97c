"""Measurements that are known only to lie beyond a limit."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from nsgp.common.arguments import Array
from nsgp.families.base import Family, Fault, column_name
from nsgp.processes.base import Values

_FAR = 100.0  # SDs past the limit, where a series replaces a difference that has lost its digits


class Censored(Family):
    """A Gaussian response, of which some rows give only a limit: `z <= y`, or `z >= y`.

    Every other row has `z = y`, so the fields are in the response's units. A censored row's
    response is its limit, so each row may have its own. Predictions are of the true value, with no
    limit. A fixed `transform`, such as "log", applies to the limits too.

    Args:
        below: The name of a column that is true where the value is below the response, as under a
            detection limit. Give this, `above` or both.
        above: Likewise, where it is above.
    """

    flags = ("below", "above")

    def __init__(self, below: Any = None, above: Any = None) -> None:
        if below is None and above is None:
            raise TypeError("Censored needs below= or above=: the column that marks such rows")
        self.below = column_name(below, "Censored's below")
        self.above = column_name(above, "Censored's above")

    def columns(self) -> Mapping[str, Any]:
        given = {"below": self.below, "above": self.above}
        return {key: name for key, name in given.items() if name is not None}

    def censored_sides(self, values: Values) -> Array:
        return np.asarray(values.get("above", 0.0) - values.get("below", 0.0))

    def log_density(self, y: Array, z: Array, values: Values) -> Array:
        """Return 0 where `z` agrees with the row's value or limit `y`, and -inf elsewhere."""
        side = self.censored_sides(values)
        return np.where(np.where(side == 0, z == y, side * (z - y) >= 0), 0.0, -np.inf)

    def sample(self, z: Array, values: Values, rng: np.random.Generator) -> Array:
        """Return `z`, the true value."""
        return np.array(z, float)

    def faults(self, y: Array, values: Values) -> Iterable[Fault]:
        if "below" in values and "above" in values:
            both = values["below"] * values["above"] > 0
            yield "below", both, f"and {self.above!r} are both true, but a row has only one limit"

    def tilted(self, y: Array, mean: Array, variance: Array, values: Values) -> Array:
        return tilted_limits(y, self.censored_sides(values), mean, variance)


def tilted_limits(y: Array, side: Array, mean: Array, variance: Array) -> Array:
    """`Family.tilted` for any censored response."""
    side, sd = np.broadcast_to(side, y.shape), np.sqrt(variance)
    logs = -((y - mean) ** 2 / variance + np.log(2 * math.pi * variance)) / 2
    found = np.array([logs, y, np.zeros(len(y))])
    rows = np.flatnonzero(side)
    depth = side[rows] * (mean - y)[rows] / sd[rows]
    hazard = math.sqrt(2 / math.pi) / special.erfcx(-depth / math.sqrt(2))
    far = np.minimum(depth, -_FAR) ** -2.0
    share = np.where(depth < -_FAR, far * (1 - 6 * far), 1 - hazard * (hazard + depth))
    shifted = mean[rows] + side[rows] * sd[rows] * hazard
    found[:, rows] = special.log_ndtr(depth), shifted, variance[rows] * share
    return found
