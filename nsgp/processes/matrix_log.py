"""An anisotropy from its matrix logarithm (Chiu, Leonard and Tsui 1996)."""

import functools
import itertools
import weakref
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg, special

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.data.space import EARTH_RADIUS_KM, east_north
from nsgp.processes.base import Child, Context, ParameterProcess, Values

# In the plane, two ranges then differ by a factor under 6 with probability 0.95.
SHAPE_SPREAD = 0.75
_SERIES = 1e-3  # below it, a difference of hyperbolic functions loses more digits than its series
# An even power of the latitude's sine keeps S a smooth function of the site. This one leaves 90% of
# a shape at 60 degrees, and 22% at 80.
_FADING = 16
_FRAMES: "weakref.WeakKeyDictionary[Sites, tuple[Array, Array]]" = weakref.WeakKeyDictionary()


class MatrixLog(ParameterProcess):
    """`S(s) = exp(size(s)) expm(sum_j shape_j(s) E_j)`, for traceless symmetric matrices E_j.

    Any real fields give a valid S, so there is no angle, label or bound. `size` is the log squared
    geometric mean of the ranges. In the plane `E_1 = diag(1, -1)` and `E_2 = [[0, 1], [1, 0]]`: the
    longer range is `exp(hypot(shape1, shape2))` times the shorter, and lies at
    `atan2(shape2, shape1) / 2` anticlockwise from the first axis. In d dimensions there are
    `d (d + 1) / 2 - 1` orthogonal E_j of the same norm, the diagonal ones first.

    On the sphere there are two shapes, with east and north as the axes and ranges in km. Those
    directions have no meaning at a pole, so the shapes are multiplied by `1 - sin(latitude)^16`.
    S is 3 x 3, with `exp(size)` in the vertical, and is smooth everywhere.

    Args:
        size: A scalar process. `Constant` and `Fixed` speak of the squared range itself, in squared
            units of the coordinates. It is reported under "anisotropy.size".
        shape: A scalar process, used for each shape field with parameters of its own, under
            "anisotropy.shape1" and so on. A shape has no unit, and a constant one is
            `Normal(0, 0.75)` by default.
        shared: Names of parameters that the shape fields have in common. With `("scales",)` for
            `Multiscale`, the prior is the same however the axes are turned.
    """

    matrix = True
    spherical = True
    unimodal = True

    def __init__(
        self,
        size: ParameterProcess | str = "constant",
        shape: ParameterProcess | str = "constant",
        *,
        shared: Sequence[str] = (),
    ) -> None:
        self.size, self.shape = size, shape
        self.shared = (shared,) if isinstance(shared, str) else tuple(shared)

    def parameters(self, context: Context) -> Mapping[str, Child]:
        sites = context.sites
        basis = _traceless(2 if sites.geometry == "sphere" else sites.coords.shape[1])
        self._shapes = [f"shape{j + 1}" for j in range(len(basis))]
        shape = Child(self.shape, 0, SHAPE_SPREAD, shared={x: f"shape.{x}" for x in self.shared})
        size = Child(self.size, context.center, context.spread, "log")
        return {"size": size} | dict.fromkeys(self._shapes, shape)

    def evaluate(self, values: Values, sites: Sites) -> Array:
        if sites.geometry == "sphere":
            return _Spherical(values, sites).matrices()
        if (d := sites.coords.shape[1]) == 2:
            return _Planar(values).matrices()
        logs, vectors = self._spectrum(values, d)
        matrices = vectors * np.exp(logs)[:, None] @ vectors.swapaxes(1, 2)
        return (matrices + matrices.swapaxes(1, 2)) / 2

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        if sites.geometry == "sphere":
            return _Spherical(values, sites).adjoint(cotangent)
        if (d := sites.coords.shape[1]) == 2:
            return _Planar(values).adjoint(cotangent)
        # Daleckii and Krein: among the eigenvectors, expm acts by divided differences of exp.
        logs, vectors = self._spectrum(values, d)
        differences = np.exp(logs)[:, None] * special.exprel(logs[:, :, None] - logs[:, None])
        turned = vectors.swapaxes(1, 2) @ cotangent @ vectors
        in_log = vectors @ (differences * turned) @ vectors.swapaxes(1, 2)
        shapes = np.einsum("jab,nab->jn", _traceless(d), in_log)
        return {"size": np.einsum("naa->n", in_log)} | dict(zip(self._shapes, shapes, strict=True))

    def _spectrum(self, values: Values, d: int) -> tuple[Array, Array]:
        """The eigenvalues of log S, NaN where a shape is not finite, and its eigenvectors."""
        shapes = np.reshape([values[name] for name in self._shapes], (-1, len(values["size"])))
        finite = np.isfinite(shapes).all(axis=0)
        traceless = np.einsum("jn,jab->nab", np.where(finite, shapes, 0), _traceless(d))
        logs, vectors = np.linalg.eigh(traceless)
        return logs + np.where(finite, values["size"], np.nan)[:, None], vectors


@functools.cache
def _traceless(d: int) -> Array:
    """The E_j, (count, d, d), each with squares that sum to 2."""
    units, pairs = np.eye(d), itertools.combinations(range(d), 2)
    diagonal = [np.diag(np.sqrt(2) * row) for row in linalg.helmert(d)]
    crossed = [np.outer(units[a], units[b]) + np.outer(units[b], units[a]) for a, b in pairs]
    return np.reshape(diagonal + crossed, (-1, d, d))


class _Planar:
    """With a and b the shapes, `S = exp(size) (cosh(r) I + sinh(r) / r [[a, b], [b, -a]])`."""

    def __init__(self, values: Values) -> None:
        self.a, self.b, self.size = values["shape1"], values["shape2"], np.exp(values["size"])
        self.r = r = np.maximum(np.sqrt(self.a**2 + self.b**2), 1e-100)
        self.even, self.odd = self.size * np.cosh(r), self.size * np.sinh(r) / r

    def matrices(self) -> Array:
        stretch, shear = self.odd * self.a, self.odd * self.b
        entries = [self.even + stretch, shear, shear, self.even - stretch]
        return np.stack(entries, axis=1).reshape(-1, 2, 2)

    def adjoint(self, cotangent: Array) -> Values:
        xx, xy, yx, yy = cotangent.reshape(-1, 4).T
        trace, along = xx + yy, (xx - yy) * self.a + (xy + yx) * self.b
        bend = np.where(self.r < _SERIES, self.size / 3, (self.even - self.odd) / self.r**2)
        radial = self.odd * trace + bend * along
        return {
            "size": self.even * trace + self.odd * along,
            "shape1": self.odd * (xx - yy) + radial * self.a,
            "shape2": self.odd * (xy + yx) + radial * self.b,
        }


class _Spherical:
    """With B the local east and north and P planar, `S = exp(size) (I - B B') + B P B'`."""

    def __init__(self, values: Values, sites: Sites) -> None:
        if sites not in _FRAMES:
            fade = 1 - (sites.coords[:, 2] / EARTH_RADIUS_KM) ** _FADING
            _FRAMES[sites] = east_north(sites.coords).T.copy(), fade
        (self.east, self.north), self.fade = _FRAMES[sites]
        faded = {name: self.fade * values[name] for name in ("shape1", "shape2")}
        self.planar = _Planar({**values, **faded})

    def matrices(self) -> Array:
        p, east, north = self.planar, self.east, self.north
        excess, stretch, shear = p.even - p.size, p.odd * p.a, p.odd * p.b
        first = (excess + stretch) * east + shear * north
        second = shear * east + (excess - stretch) * north
        out = np.empty((len(excess), 3, 3))
        for i, j in itertools.combinations_with_replacement(range(3), 2):
            entry = east[i] * first[j] + north[i] * second[j]
            out[:, i, j] = out[:, j, i] = entry + p.size if i == j else entry
        return out

    def adjoint(self, cotangent: Array) -> Values:
        axes, entries = (self.east, self.north), cotangent.transpose(1, 2, 0).copy()
        turned = [np.einsum("ijn,jn->in", entries, axis) for axis in axes]
        local = np.array([np.einsum("in,in->n", axis, x) for axis in axes for x in turned])
        found = self.planar.adjoint(local.T)
        vertical = np.einsum("iin->n", entries) - local[0] - local[3]
        shapes = {name: self.fade * found[name] for name in ("shape1", "shape2")}
        return {"size": found["size"] + self.planar.size * vertical} | shapes
