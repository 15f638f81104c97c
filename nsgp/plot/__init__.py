"""Plots with matplotlib. Each takes `ax=` and returns the axes that it drew on.

Each has a title, which `title=` replaces and `title=""` removes; a default never replaces one that
the axes have already. Lengths are labelled with their unit if a CRS or the sphere gives one.
`units=` names the response's, and is shown only on what is in them. `observations=True` adds the
training rows to a map.

In one dimension a map is a curve. Beyond two, coordinates that are constant in the table are
dropped and the first two others are shown, so pass a slice such as one day: a `DataWarning` says
when values would lie under others. Longitudes follow whatever the axes already show.

With a model that has time, maps take `time=`. One time gives one map, and a list a panel each on
one colour scale; `ax=` and the result are then arrays. Dates may be text, and those without a zone
are read in the data's. Of predictions and residuals, it selects rows. Fields, ellipses and
correlations are evaluated at it, so their table needs no time. Without it, up to 12 times get a
panel each, and more get six panels and a `DataWarning`. Rows that each have their own place, and
fields that do not change, get one map. One coordinate is drawn against time.
"""

from nsgp.plot.dependence import correlation, ellipses
from nsgp.plot.effects import effect
from nsgp.plot.maps import field, mean, sd, values
from nsgp.plot.parameters import coefficients, trace
from nsgp.plot.station import series
from nsgp.plot.validation import calibration, residuals
from nsgp.plot.variograms import variogram

__all__ = [
    "calibration",
    "coefficients",
    "correlation",
    "effect",
    "ellipses",
    "field",
    "mean",
    "residuals",
    "sd",
    "series",
    "trace",
    "values",
    "variogram",
]
