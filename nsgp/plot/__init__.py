"""Plots with matplotlib. Each takes `ax=` and returns the axes that it drew on.

In one dimension a map is a curve. Beyond two, coordinates that are constant in the table are
dropped and the first two others are shown, so pass a slice such as one day: a `DataWarning` says
when values would lie under others. Longitudes follow whatever the axes already show.
"""

import functools

from nsgp import moved
from nsgp.plot.dependence import correlation, ellipses
from nsgp.plot.maps import field, mean, sd, values
from nsgp.plot.parameters import coefficients, trace
from nsgp.plot.validation import calibration, residuals

__all__ = [
    "calibration",
    "coefficients",
    "correlation",
    "ellipses",
    "field",
    "mean",
    "residuals",
    "sd",
    "trace",
    "values",
]
__getattr__ = functools.partial(moved.former_attribute, __name__)
