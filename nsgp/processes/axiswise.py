"""A separate range along each coordinate, as for place and depth."""

import math
from collections.abc import Mapping

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.processes.base import Child, Context, ParameterProcess, Values


def axis_centers(context: Context) -> Array:
    """A typical log squared range along each axis, in that axis's own unit."""
    extents = np.ptp(context.sites.coords, axis=0)
    return 2 * np.log(0.15 * math.sqrt(len(extents)) * np.where(extents > 0, extents, 1.0))


class Axiswise(ParameterProcess):
    """`S(s) = diag(exp(field_1(s)), ..., exp(field_d(s)))`, in any dimension.

    Each field is a log squared range in its own coordinate's unit. Knots are chosen with each axis
    divided by its extent, and neighbours in the fitted ranges, so no unit matters. The parameters
    are reported under "anisotropy.squared_range1" and so on. Their default priors have the centre
    `2 log(0.15 sqrt(d) L)`, where L is that axis's extent, and the spread 3; see `Constant`.

    Args:
        *processes: One scalar process for all axes (each gets its own parameters), or one each, in
            the order of `coords`. By default "constant".
    """

    matrix = True
    separate_axes = True

    def __init__(self, *processes: ParameterProcess | str) -> None:
        self.processes = processes or ("constant",)

    def parameters(self, context: Context) -> Mapping[str, Child]:
        centers = axis_centers(context)
        if len(self.processes) not in (1, len(centers)):
            raise ValueError(f"Axiswise takes 1 or {len(centers)} processes, one for each axis")
        processes = self.processes * (len(centers) // len(self.processes))
        return {
            f"squared_range{axis + 1}": Child(process, float(centers[axis]), context.spread, "log")
            for axis, process in enumerate(processes)
        }

    def evaluate(self, values: Values, sites: Sites) -> Array:
        n, d = sites.coords.shape
        matrices = np.zeros((n, d, d))
        for axis in range(d):
            matrices[:, axis, axis] = np.exp(values[f"squared_range{axis + 1}"])
        return matrices

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        names = [f"squared_range{axis + 1}" for axis in range(cotangent.shape[1])]
        return {name: cotangent[:, i, i] * np.exp(values[name]) for i, name in enumerate(names)}
