"""The likelihood's arguments, and which of them are unknown."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

import nsgp
from nsgp_compact.gaussian import BoundCompact, SparseKriging
from nsgp_compact.taper import Array, Taper

Values = Mapping[str, Any]
Setting = ArrayLike | nsgp.Prior | None

_LOCAL, _OF_BUMPS = ("radius", "weight"), ("centres", "amplitudes", "sharpness", "bump_radii")
_SIGNED = ("centres", "amplitudes")
# In typical radii. All sites under one g are linked, so this gives each bump a few hundred.
_WIDEST_BUMP = 3.0
_AMPLITUDE = 2.0  # its prior's scale: at this height, a bump has 80% of the diagonal
_MEASURED_SITES = 2000  # for the typical radius


def _whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _setting(given: Any, name: str, shape: tuple[int, ...]) -> Any:
    """None, a prior, or an array of this shape."""
    if given is None or isinstance(given, nsgp.Prior):
        negative = isinstance(given, nsgp.Uniform) and np.any(given.lower < 0)
        if name not in _SIGNED and (negative or isinstance(given, nsgp.Normal)):
            raise ValueError(f"{name} is positive, but {given!r} is not; use Uniform(0, ...)")
        if name not in _SIGNED and isinstance(given, nsgp.Uniform):
            _setting(given.upper, f"the upper end of {name}", shape)
        return given
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} takes numbers or an nsgp prior, not {given!r}") from None
    if not np.all(np.isfinite(array) & ((array > 0) | (name in _SIGNED))):
        raise ValueError(
            f"{name} must be finite{' and positive' * (name not in _SIGNED)}: {given!r}"
        )
    if name == "centres":
        if array.shape[:-1] not in (shape, (shape[0] * shape[1],)):
            raise ValueError(
                f"centres must have a row of coordinates for each of {shape[0]} x {shape[1]} "
                f"bumps, not the shape {array.shape}"
            )
        return array.reshape(*shape, -1)
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ValueError(
            f"{name} must be a number or have shape {shape}, not {array.shape}"
        ) from None


def _typical_radius(points: Array, neighbors: int) -> float:
    """The median distance from a place to its so-manyth neighbour."""
    places = np.unique(points, axis=0)
    some, last = places[:: 1 + len(places) // _MEASURED_SITES], min(neighbors + 1, len(places))
    return float(np.median(KDTree(places).query(some, [last])[0])) or 1.0


class CompactSupport(nsgp.ParametricLikelihood):
    """`z ~ N(mean, C * T + nugget^2)`, exactly, where the taper T makes the matrix sparse.

        T(s, s') = K(s, s') / sqrt(K(s, s) K(s', s'))
        K(s, s') = s0 W(|s - s'| / r0) + sum_j g_j(s) g_j(s')
        g_j(s) = sum_k a exp(b - b / (1 - |s - c|^2 / r^2)), each term zero beyond its r

    Each of r0, s0, c, a, b and r takes numbers to fix it, or a prior to learn it. Lengths are in
    the coordinates' unit, after any `axis_scale`; on the sphere, chords in km. Time is not tapered.

    Args:
        radius: r0. By default it is fixed at the typical distance that holds `neighbors` places.
        neighbors: See `radius`.
        order: W is Wendland's function with 2 `order` derivatives, from 0 to 3. Choose at least
            `smoothness - 0.5`, or the taper makes the process rougher.
        weight: s0. Only its ratio to the squared amplitudes matters.
        bumps: K, the number of bumps in each g_j. With none, T is a plain Wendland taper.
        functions: J, the number of g_j.
        centres: c, (J, K, columns) in the table's coordinates. By default they are uniform over the
            sites' bounding box, and start at k-means centres.
        amplitudes: a, a number or (J, K). By default `HalfNormal(2)`.
        sharpness: b, likewise.
        bump_radii: r, likewise. By default uniform, up to three times the default r0.
    """

    def __init__(
        self,
        radius: float | nsgp.Prior | None = None,
        *,
        neighbors: int = 50,
        order: int = 1,
        weight: float | nsgp.Prior = 1.0,
        bumps: int = 0,
        functions: int = 1,
        centres: Setting = None,
        amplitudes: Setting = None,
        sharpness: ArrayLike | nsgp.Prior = 1.0,
        bump_radii: Setting = None,
    ) -> None:
        self.neighbors, self.order = _whole(neighbors, "neighbors", 1), _whole(order, "order", 0)
        if order > 3:
            raise ValueError(f"order must be 0, 1, 2 or 3, not {order}")
        self.shape = _whole(functions, "functions", 1), _whole(bumps, "bumps", 0)
        if weight is None or sharpness is None:
            raise TypeError("weight and sharpness take numbers or an nsgp prior, not None")
        idle = [x is not None for x in (centres, amplitudes, bump_radii)] + [functions > 1]
        idle += [isinstance(weight, nsgp.Prior), not (np.isscalar(sharpness) and sharpness == 1)]
        if not bumps and any(idle):
            raise ValueError(
                "functions, centres, amplitudes, sharpness, bump_radii and a prior on the weight "
                "have no effect without bumps; pass bumps=, the number in each function"
            )
        given = radius, weight, centres, amplitudes, sharpness, bump_radii
        self._given = {
            name: _setting(value, name, () if name in _LOCAL else self.shape)
            for name, value in zip(_LOCAL + _OF_BUMPS, given, strict=True)
            if bumps or name in _LOCAL
        }
        self._settings: dict[str, Any] = self._given
        self._axes: int | None = None  # of space, once a model has said

    def parameters(self, context: nsgp.Context) -> Mapping[str, nsgp.Parameter]:
        points, settings = context.sites.scaled, dict(self._given)
        typical = float(context.remember("radius", lambda: _typical_radius(points, self.neighbors)))
        self._axes, self._settings = points.shape[1], settings
        low, high = points.min(axis=0), points.max(axis=0)
        margin = typical * (low == high)
        defaults = {
            "radius": typical,
            "centres": nsgp.Uniform(low - margin, high + margin),
            "amplitudes": nsgp.HalfNormal(_AMPLITUDE),
            "bump_radii": nsgp.Uniform(0, _WIDEST_BUMP * typical),
        }
        shapes = dict.fromkeys(_OF_BUMPS, self.shape) | {"centres": (*self.shape, self._axes)}
        hints: dict[str, dict[str, Any]] = {"centres": {"scale": typical}}
        if isinstance(centres := settings.get("centres"), np.ndarray):
            located = context.sites.locate(centres.reshape(-1, centres.shape[-1]))
            settings["centres"] = located.reshape(shapes["centres"])
        elif "centres" in settings and centres is None:
            knots = context.knots(count := self.shape[0] * self.shape[1])
            hints["centres"]["initial"] = knots[np.arange(count) % len(knots)].reshape(
                shapes["centres"]
            )
        settings |= {name: defaults[name] for name, given in settings.items() if given is None}
        unknowns = {
            name: nsgp.Parameter(prior, shapes.get(name, ()), **hints.get(name, {}))
            for name, prior in settings.items()
            if isinstance(prior, nsgp.Prior)
        }
        self._notice_units(context)
        self._try_widest(unknowns, points)
        return unknowns

    def _notice_units(self, context: nsgp.Context) -> None:
        """`Axiswise` rescales the axes unasked, and a length in the table's unit is then vast."""
        if np.array_equal(context.sites.scaled, context.sites.coords):
            return
        for name in ("radius", "bump_radii"):
            given = self._given.get(name)
            length = given.upper if isinstance(given, nsgp.Uniform) else given
            if isinstance(length, float | np.ndarray) and np.max(length) > context.extent:
                warnings.warn(
                    f"CompactSupport's {name} reaches {np.max(length):g}, but this model scales "
                    f"its axes so that all sites are within {context.extent:.3g}. Give lengths as "
                    "multiples of axis_scale, which Axiswise sets to each axis's extent.",
                    nsgp.DataWarning,
                    stacklevel=2,
                )

    def _try_widest(self, unknowns: Mapping[str, nsgp.Parameter], points: Array) -> None:
        """A chain may go to the end of a prior, and should not learn there that it cannot fit."""
        ends = {
            name: np.broadcast_to(p.prior.upper, p.shape)
            for name, p in unknowns.items()
            if name in ("radius", "bump_radii") and isinstance(p.prior, nsgp.Uniform)
        }
        if not ends:
            return
        # Only the support matters, so the others take values that add little to it.
        values = {name: np.full(p.shape, 1.0) for name, p in unknowns.items()}
        values |= {name: 1e-9 * values[name] for name in values.keys() & {"radius", "bump_radii"}}
        if centres := unknowns.get("centres"):
            middle = np.broadcast_to(np.median(points, axis=0), centres.shape)
            values["centres"] = middle if centres.initial is None else np.asarray(centres.initial)
        try:
            self.bind(points, values=values | ends)
        except nsgp.TooLargeError as error:
            raise nsgp.TooLargeError(f"At the upper end of its priors: {error}") from None

    def _taper(self, values: Values | None, coords: Array) -> Taper:
        found, axes = self._settings | dict(values or {}), self._axes or coords.shape[1]
        if found["radius"] is None:
            found["radius"] = _typical_radius(coords, self.neighbors)
        if lacking := [k for k, x in found.items() if x is None or isinstance(x, nsgp.Prior)]:
            raise ValueError(f"outside a Model, give values for {lacking}, or fix them by numbers")
        if not self.shape[1]:
            found |= dict.fromkeys(_OF_BUMPS, np.empty((0, 0))) | {
                "centres": np.empty((0, 0, axes))
            }
        arrays = (np.asarray(found[name], dtype=float) for name in _OF_BUMPS)
        # A prior's far tail may underflow.
        radius, weight = (max(float(found[name]), 1e-100) for name in _LOCAL)
        if (taper := Taper(self.order, radius, weight, *arrays)).centres.shape[2:] != (axes,):
            raise ValueError(f"centres must have {axes} coordinates, not {taper.centres.shape[-1]}")
        return taper

    def taper(self, values: Values, coords: Array, other_coords: Array) -> Array:
        taper = self._taper(values, coords)
        return taper.between(taper.locate(coords), taper.locate(other_coords))

    def bind(
        self, coords: ArrayLike, smoothness: float = 0.5, values: Values | None = None
    ) -> nsgp.BoundLikelihood:
        points = np.array(coords, dtype=float).reshape(np.shape(coords)[0], -1)
        return BoundCompact(self._taper(values, points), points, smoothness)

    def predictor(self, sites: int, joint: bool) -> nsgp.Predictor:
        return SparseKriging(self._taper)
