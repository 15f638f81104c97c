"""Correcting a normal approximation for skewness, and for ridges that bend.

In coordinates where the approximation is standard normal, the density's ridge is followed along
one weakly identified parameter after another. Each gets the distribution of its profile, and the
coordinates that remain follow the ridge. That is a triangular (Knothe-Rosenblatt) map from a
standard normal, so draws stay independent and have a known density.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from nsgp.common.arguments import Array
from nsgp.laplace.quasi_newton import maximize

# Distances from the mode are deviates: sqrt(2 x the fall in log density), as SDs are for a normal.
_PROBES = np.array([-2.0, 0.0, 2.0])
# With more axes than this, most draws lie beyond those on some axis, so they go half as far again.
_FEW_AXES = 12
# An axis whose deviates at the probes are off by less than the first is left normal; by less than
# the second, for each unit of spacing, the probes are all of its profile.
_NEGLIGIBLE, _SLIGHT = 0.1, 0.25
# A profile's nodes are so far apart, and go so far: under 1 in 1,000 lies beyond.
_SPACING, _COARSE_SPACING, _REACH = 1.0, 1.5, 3.3
_MOST_NODES = 12  # tried on each side
_HIGHEST = 100.0  # above the mode: a density that ties make unbounded is cut there
_TAIL = 2.0  # beyond the last node, a profile goes on as a normal's for so many deviates
# The search for the ridge ends once a Newton step would gain less than this; the gain is added.
_TOLERANCE, _ITERATIONS = 0.25, 6
_GRID = 400  # points at which a profile is tabulated


class Density(NamedTuple):
    """A log density of the standardised coordinates: alone, and with its gradient.

    A `coarse` one gets fewer nodes. So does one whose ridges are taken to be `straight`, and its
    axes are neither tried nor sorted first. A profile ends before it rises above the mode by more
    than `largest_rise`.
    """

    value: Callable[[Array], float]
    value_and_grad: Callable[[Array], tuple[float, Array]]
    coarse: bool = False
    straight: bool = False
    largest_rise: float = math.inf


class _Profile:
    """The distribution along one `axis`, and the ridge's offset from that axis."""

    def __init__(self, axis: Array, places: Array, falls: Array, offsets: Array) -> None:
        from scipy.interpolate import PchipInterpolator

        self.axis, self.places, self.offsets = axis, places, offsets
        # Signed deviates are linear for a normal, so they interpolate and extend well.
        deviates = np.sign(places - places[falls.argmin()]) * np.sqrt(2 * (falls - falls.min()))
        slopes = np.maximum(np.abs(np.diff(deviates)), _SPACING) / np.diff(places)
        places = np.r_[places[0] - _TAIL / slopes[0], places, places[-1] + _TAIL / slopes[-1]]
        deviates = np.r_[deviates[0] - _TAIL, deviates, deviates[-1] + _TAIL]
        self.grid = np.interp(np.linspace(0, len(places) - 1, _GRID), range(len(places)), places)
        widths = np.diff(self.grid)
        curve = PchipInterpolator(places, deviates)
        heights = np.exp(-0.5 * curve(self.grid[:-1] + widths / 2) ** 2)
        heights /= heights @ widths
        self.cumulative = np.append(0, np.cumsum(heights * widths))
        self.log_density = np.log(heights * math.sqrt(2 * math.pi))

    def __call__(self, normal: Array) -> tuple[Array, Array]:
        """The shifts, (count, size), and the changes in log density, (count,), of normal rows."""
        score = normal @ self.axis
        place = np.interp(special.ndtr(score), self.cumulative, self.grid)
        cell = np.clip(np.searchsorted(self.grid, place) - 1, 0, _GRID - 2)
        nodes = np.arange(len(self.places))
        shares = np.maximum(1 - np.abs(np.interp(place, self.places, nodes)[:, None] - nodes), 0)
        shift = np.outer(place - score, self.axis) + shares @ self.offsets
        return shift, self.log_density[cell] + score**2 / 2


class Skew:
    """The map for a `density` whose mode is near zero.

    Each row of `directions` gives a weakly identified parameter as a linear function of the
    coordinates. Those that are furthest from normal are taken first.
    """

    def __init__(self, density: Density, directions: Array) -> None:
        self.density, self.profiles = density, list[_Profile]()
        self.size, self.axes = directions.shape[1], np.empty((0, directions.shape[1]))
        self.spacing = _COARSE_SPACING if density.coarse or density.straight else _SPACING
        self.probes = _PROBES * (1.5 if len(directions) > _FEW_AXES else 1)
        if not len(directions):
            return
        self.top = density.value(np.zeros(self.size))
        if self.top == -math.inf:
            return
        directions = directions / np.linalg.norm(directions, axis=1)[:, None]
        unknown = np.full(len(self.probes), math.inf)
        probed = [(unknown if density.straight else self._probe(row), row) for row in directions]
        for falls, direction in sorted(probed, key=lambda pair: -self._error(pair[0])):
            axis = direction - self.axes @ direction @ self.axes
            axis /= np.linalg.norm(axis)
            if len(self.axes) and not density.straight:
                falls = self._probe(axis)
            if self._error(falls) > _NEGLIGIBLE:
                self.axes = np.vstack([self.axes, axis])
                self.profiles.append(self._profile(axis, falls))

    def __call__(self, normal: Array) -> tuple[Array, Array]:
        """Map standard normal rows. Also return their log densities, less a constant."""
        mapped, log_density = normal.copy(), -0.5 * (normal**2).sum(axis=1)
        for profile in self.profiles:
            shift, change = profile(normal)
            mapped, log_density = mapped + shift, log_density + change
        return mapped, log_density

    def _probe(self, axis: Array) -> Array:
        return np.array(
            [self.top - self.density.value(t * axis) if t else 0.0 for t in self.probes]
        )

    def _error(self, falls: Array) -> float:
        return float(np.abs([*map(_deviate, falls)] - np.abs(self.probes)).max())

    def _profile(self, axis: Array, probed: Array) -> _Profile:
        if self._error(probed) < _SLIGHT * self.spacing:
            return _Profile(axis, self.probes, probed, np.zeros((len(self.probes), self.size)))
        nodes = [*self._walk(axis, -1)[::-1], (0.0, 0.0, 0 * axis), *self._walk(axis, 1)]
        return _Profile(axis, *map(np.array, zip(*nodes, strict=True)))

    def _walk(self, axis: Array, sign: int) -> list[tuple[float, float, Array]]:
        """Nodes on one side: the place on the axis, the fall in log density, and the offset."""
        spacing = self.spacing
        nodes: list[tuple[float, float, Array]] = []
        place, deviate, offset, trend, step = 0.0, 0.0, 0 * axis, 0 * axis, sign * spacing
        for _ in range(_MOST_NODES):
            found, value = self._ridge((place + step) * axis, offset + step * trend)
            if value > self.top + self.density.largest_rise:
                break
            value = min(value, self.top + _HIGHEST)
            rise = _deviate(self.top - value) - deviate
            if rise > 2 * spacing:
                step *= max(spacing / rise, 0.25)
                continue
            trend = (found - offset) / step
            place, deviate, offset = place + step, deviate + rise, found
            nodes.append((place, self.top - value, offset))
            if deviate > _REACH - spacing / 2:
                break
            step *= spacing / max(rise, spacing / 2)
        return nodes or [(step, _REACH**2 / 2, offset)]

    def _ridge(self, base: Array, guess: Array) -> tuple[Array, float]:
        """The highest point, and its value, in the coordinates that have no profile yet."""
        if self.density.straight or len(self.axes) == self.size:
            return guess, self.density.value(base)

        def function(offset: Array) -> tuple[float, Array]:
            value, gradient = self.density.value_and_grad(base + offset)
            return value, gradient - self.axes @ gradient @ self.axes

        ones = np.ones(self.size)
        offset, value, gradient = maximize(
            function, guess, lambda _: np.copy, ones, _TOLERANCE, _ITERATIONS
        )
        gain = gradient @ gradient / 2
        return (offset + gradient, value + gain) if gain <= _TOLERANCE else (offset, value)


def _deviate(fall: float) -> float:
    return math.sqrt(2 * max(fall, 0.0))
