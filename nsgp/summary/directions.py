"""The directions of an anisotropy in words. A shape is the traceless part of `log S / 2`."""

import math
import re
from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import Schema
from nsgp.data.space import map_axes
from nsgp.summary.variation import NOTICEABLE, is_clear
from nsgp.summary.wording import estimate, number

_VERTICAL = re.compile(r"^z$|depth|elev|altitude|height", re.IGNORECASE)
_RANKS = ("longest", "middle", "shortest")


class Compass:
    """Names directions by the model's coordinates. Shapes come as draws, (draw, entry)."""

    def __init__(self, schema: Schema) -> None:
        self.columns, self.sphere = schema.space.columns, schema.space.geometry == "sphere"
        # A date among the coordinates leaves no meaning to an azimuth or a plunge.
        self.solid = len(self.columns) == 3 and not schema.times.keys() & set(self.columns)
        if self.solid:
            named = [name for name in self.columns if _VERTICAL.search(str(name))]
            self.vertical = (named or self.columns)[-1]
            self.east, self.north = map_axes(tuple(x for x in self.columns if x != self.vertical))
            self.down = 1 if "depth" in str(self.vertical).lower() else -1

    def ellipse(self, shapes: Array) -> str:
        """How the longest range compares with the shortest."""
        logs, axes = self._principal(shapes)
        if np.ptp(logs) < NOTICEABLE:
            return "about the same in every direction"
        ratio = f"{number(math.exp(np.ptp(logs)), 2)} times as long"
        if len(axes) > 2:
            return f"{ratio} along {_vector(axes[0])} as along {_vector(axes[-1])}"
        degrees = round(math.degrees(math.atan2(axes[0, 1], axes[0, 0]))) % 180
        zero = "east" if self.sphere else f"the {self.columns[0]} axis"
        return f"{ratio} at {degrees} degrees anticlockwise from {zero} as across"

    def principal_ranges(self, sizes: Array, shapes: Array) -> Iterator[str]:
        """A line for each, given the draws of the mean log range, and then how to read them."""
        axes = self._principal(shapes)[1]
        # Each draw's own eigenvalues would differ even if its axes were only noise.
        logs = np.einsum("ia,nab,ib->in", axes, shapes.reshape(-1, *axes.shape), axes)
        ranks = _RANKS if len(axes) == 3 else [f"axis {i + 1}" for i in range(len(axes))]
        for rank, axis, draws in zip(ranks, axes, np.exp(sizes + logs), strict=True):
            way = self._bearing(axis) if self.solid else f"along {_vector(axis)}"
            yield f"\n{rank.capitalize()}: {estimate(draws)}, {way}."
        text = f"\nVectors are in ({', '.join(map(str, self.columns))})."
        if self.solid:
            text += (
                f" Azimuths are in degrees clockwise from the {self.north} axis, and plunges are "
                f"towards {'greater' if self.down > 0 else 'lower'} {self.vertical}."
            )
        yield text
        alike = [not is_clear(gap[:, None]) for gap in np.diff(logs, axis=0)]
        if len(axes) == 3 and sum(alike) == 1:
            pair = "longer" if alike[0] else "shorter"
            yield f"The two {pair} ranges do not clearly differ, so their directions are unsure."

    def _principal(self, shapes: Array) -> tuple[Array, Array]:
        """The mean shape's log ranges, from the longest, and a row for each one's axis."""
        logs, columns = np.linalg.eigh(shapes.mean(axis=0).reshape(len(self.columns), -1))
        axes = columns.T[::-1]
        largest = axes[range(len(axes)), np.abs(axes).argmax(axis=1)]
        return logs[::-1], axes * np.sign(largest)[:, None]

    def _bearing(self, axis: Array) -> str:
        """As a geologist gives a line: the azimuth of its lower end, and its plunge."""
        part = dict(zip(self.columns, axis, strict=True))
        east, north, down = part[self.east], part[self.north], self.down * part[self.vertical]
        plunge = round(math.degrees(math.atan2(abs(down), math.hypot(east, north))))
        azimuth = round(math.degrees(math.atan2(east, north))) % 360
        # Either end of a horizontal line would do, and the eastern one is usual.
        if (down < 0) if plunge else (azimuth >= 180):
            axis, azimuth = -axis, (azimuth + 180) % 360
        way = f"plunging {plunge} degree{'s' * (plunge != 1)} towards azimuth {azimuth}"
        way = {0: f"horizontal at azimuth {azimuth}", 90: "vertical"}.get(plunge, way)
        return f"{way}, along {_vector(axis)}"


def _vector(axis: Array) -> str:
    return f"({', '.join(f'{x:z.2f}' for x in axis)})"
