"""Links from a quantity's natural scale to the real line."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

QUARTER_TURN = math.pi / 2


class Link(NamedTuple):
    lower: float
    upper: float
    to_real: Callable[[Any], Any]
    to_natural: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # d natural / d real, at a natural value


LINKS = {
    "identity": Link(-math.inf, math.inf, np.positive, np.positive, np.ones_like),
    "log": Link(0.0, math.inf, np.log, np.exp, np.positive),
    "angle": Link(
        0.0,
        QUARTER_TURN,
        lambda angle: logit(angle / QUARTER_TURN),
        lambda real: QUARTER_TURN * expit(real),
        lambda angle: angle * (1 - angle / QUARTER_TURN),
    ),
}
