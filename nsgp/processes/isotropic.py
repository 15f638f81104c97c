"""A range that varies over space but not with direction."""

from collections.abc import Mapping

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.processes.base import Child, Context, ParameterProcess, Values
from nsgp.processes.bounds import Bounds


class Isotropic(ParameterProcess):
    """`S(s) = exp(field(s)) I`, in any dimension: the field is the log squared range.

    With a constant S, sites a distance h apart correlate at `M(h / range)`, where
    `range = sqrt(S_11)` and M is as in `nsgp.covariance`. At a smoothness of 0.5, that falls to
    0.05 at three ranges. The parameters are reported under "anisotropy.squared_range".

    Args:
        process: A scalar process, or its name. `Constant` and `Fixed` speak of the squared range
            itself, in squared units of the coordinates (km^2 on the sphere).
        max_diagonal: A hard upper limit on the squared range at the training sites. By default
            there is none.
    """

    matrix = True
    isotropic = True
    unimodal = True

    def __init__(
        self, process: ParameterProcess | str = "constant", *, max_diagonal: float | None = None
    ) -> None:
        self.process, self.bounds = process, Bounds(max_diagonal)

    def parameters(self, context: Context) -> Mapping[str, Child]:
        return {"squared_range": Child(self.process, context.center, context.spread, "log")}

    def evaluate(self, values: Values, sites: Sites) -> Array:
        n, d = sites.coords.shape
        matrices = np.zeros((n, d, d))
        np.einsum("nii->in", matrices)[...] = np.exp(values["squared_range"])
        return matrices

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        trace = sum(cotangent[:, i, i] for i in range(cotangent.shape[1]))
        return {"squared_range": trace * np.exp(values["squared_range"])}
