"""A planar anisotropy from its eigenvalues and angle."""

from collections.abc import Mapping, Sequence

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.processes.base import Child, Context, ParameterProcess, Values
from nsgp.processes.bounds import Bounds

_COMPONENTS = ("eigenvalue1", "eigenvalue2", "angle")


class Componentwise(ParameterProcess):
    """`S = R(angle) diag(eigenvalue1, eigenvalue2) R(angle)'`, in two dimensions.

    The three real fields are the two log eigenvalues (log squared ranges) and
    `logit(angle / (pi / 2))`. R is a rotation: the angle turns the first eigenvalue's axis
    anticlockwise from the first coordinate's. `Constant` and `Fixed` speak of the eigenvalues
    themselves, in squared units of the coordinates, and of the angle in radians.

    Args:
        eigenvalue1: A scalar process, or its name. Given alone it serves all three components, each
            with its own parameters.
        eigenvalue2: By default the same kind of process as `eigenvalue1`.
        angle: Likewise.
        shared: Names of parameters that the two eigenvalue processes have in common, such as
            `("mean", "sd", "range")` for knot GPs. They are reported under
            "anisotropy.eigenvalues".
        max_diagonal: A hard upper limit on S's diagonal at the training sites, in squared units of
            the coordinates. By default there is none.
        min_determinant: A hard lower limit on its determinant there, in those units squared again.
            By default there is none.
    """

    matrix = True

    def __init__(
        self,
        eigenvalue1: ParameterProcess | str = "constant",
        eigenvalue2: ParameterProcess | str | None = None,
        angle: ParameterProcess | str | None = None,
        *,
        shared: Sequence[str] = (),
        max_diagonal: float | None = None,
        min_determinant: float | None = None,
    ) -> None:
        self.eigenvalue1 = eigenvalue1
        self.eigenvalue2 = eigenvalue1 if eigenvalue2 is None else eigenvalue2
        self.angle = eigenvalue1 if angle is None else angle
        self.shared = (shared,) if isinstance(shared, str) else tuple(shared)
        self.bounds = Bounds(max_diagonal, min_determinant)

    def parameters(self, context: Context) -> Mapping[str, Child]:
        if (d := context.sites.coords.shape[1]) != 2:
            raise ValueError(
                f"Componentwise needs two coordinates, not {d}; "
                "use Isotropic, Axiswise or CovarianceRegression"
            )
        shared = {name: f"eigenvalues.{name}" for name in self.shared}
        return {
            "eigenvalue1": Child(self.eigenvalue1, context.center, context.spread, "log", shared),
            "eigenvalue2": Child(self.eigenvalue2, context.center, context.spread, "log", shared),
            "angle": Child(self.angle, 0.0, 1.8, "angle"),
        }

    def reflection(self) -> Mapping[str, tuple[str, int]]:
        # Angles near 0 and near a right angle meet once the eigenvalues are exchanged.
        return {
            "eigenvalue1": ("eigenvalue2", 1),
            "eigenvalue2": ("eigenvalue1", 1),
            "angle": ("angle", -1),
        }

    def evaluate(self, values: Values, sites: Sites) -> Array:
        return core.ellipses(*(np.ascontiguousarray(values[name]) for name in _COMPONENTS))

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        arrays = map(np.ascontiguousarray, [*(values[name] for name in _COMPONENTS), cotangent])
        return dict(zip(_COMPONENTS, core.ellipses_adjoint(*arrays), strict=True))
