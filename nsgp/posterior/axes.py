"""What one Gaussian process runs over, and what it reads of each row."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, suggest
from nsgp.data.columns import column_names, get_column
from nsgp.data.levels import Levels
from nsgp.data.sites import Sites, frame_of, is_categorical, kept
from nsgp.data.space import Space
from nsgp.data.symmetric import fit_curve, on_curve
from nsgp.fields import Inputs


class Axes:
    """A process's `axes`, `by` and `within`, as `GP` has them, at the training `sites`.

    Attributes:
        coordinates: Which columns of `Sites.coords` it runs over.
        timed: Whether it runs over the model's time.
        covariates: The names of its other axes.
        partial: Whether it has some of the coordinates, but not all.
        plain: Whether it runs over just the coordinates and any time, without `by` or `within`.
    """

    def __init__(
        self,
        owner: str,
        axes: tuple[Any, ...] | None,
        by: Any,
        within: tuple[Any, ...],
        sites: Sites,
        space: Space,
    ) -> None:
        self.owner, self.by, self.within = owner, by, within
        self.names = names = space.names if axes is None else axes
        columns = column_names(frame_of(sites))
        roles = {"axis": names, "by": () if by is None else (by,), "replicates' column": within}
        for role, name in ((role, name) for role, each in roles.items() for name in each):
            if name not in columns:
                advice = suggest(name, columns)
                raise ValueError(f"in {owner}, the {role} {name!r} is not a column. {advice}")
            if get_column(frame_of(sites), name).dtype.name == "geometry" and name in names:
                raise ValueError(
                    f"in {owner}, a geometry cannot be an axis; name its coordinates, "
                    f"{list(space.columns)}"
                )
        if by is not None and get_column(frame_of(sites), by).dtype.kind == "M":
            raise ValueError(
                f"in {owner}, by={by!r} holds dates, which have no zero. Make a column of the "
                "time since some middle date"
            )
        if by is not None and is_categorical(sites, by):
            raise ValueError(
                f"in {owner}, by={by!r} is categorical, so it cannot multiply the process. For a "
                f"copy at each of its levels pass within={by!r}"
            )
        if by is not None and not sites.column(by).any():
            raise ValueError(f"in {owner}, by={by!r} is zero in every row; leave the process out")
        places = [name for name in space.columns if name in names]
        whole = len(places) == len(space.columns)
        # A latitude or a longitude alone is no distance on the sphere, but it is a covariate.
        places = places if whole or space.geometry != "sphere" else []
        every = range(sites.coords.shape[1])
        self.coordinates = list(every) if whole else [space.columns.index(x) for x in places]
        self.partial, self.timed = bool(places) and not whole, space.time in names
        self.covariates = [name for name in names if name not in (*places, space.time)]
        self.plain = set(names) == set(space.names) and by is None and not within
        self._scales: dict[Any, Levels | Array] = {}
        self._copies: Levels | None = None

    def learn(self, sites: Sites, remember: Callable[[str, Callable[[], Array]], Array]) -> None:
        """Find the covariates' scales, and the levels that have copies."""
        for name in self.covariates:
            if is_categorical(sites, name):
                self._scales[name] = Levels(sites, [name], self.owner)
                continue
            curve = remember(f"{name}.curve", functools.partial(fit_curve, sites.column(name)))
            if np.shape(curve) != (4,) or not (
                np.isfinite(curve).all() and np.all(curve[1::2] > 0)
            ):
                raise ValueError(f"in {self.owner}, the axis {name!r} has no finite scale")
            self._scales[name] = curve
        if self.within:
            self._copies = Levels(sites, self.within, self.owner)

    def multiplier(self, sites: Sites) -> Array | None:
        return None if self.by is None else sites.column(self.by)

    def typical_multiplier(self, sites: Sites) -> float:
        """Its root mean square."""
        return 1.0 if self.by is None else float(np.sqrt(np.mean(sites.column(self.by) ** 2)))

    def at(self, sites: Sites) -> Inputs:
        return kept(sites, (Axes, self.owner), lambda: self._read(sites))

    def places(self, sites: Sites) -> Array:
        """As `Inputs.coords`."""
        coords = sites.coords[:, self.coordinates]
        if self.timed and sites.time is not None:
            coords = np.column_stack([coords, sites.time])
        return np.ascontiguousarray(coords) if coords.shape[1] else np.zeros((len(sites), 1))

    def _read(self, sites: Sites) -> Inputs:
        scales = [*self._scales.items(), *([] if self._copies is None else [(None, self._copies)])]
        columns, caps = np.empty((len(sites), len(scales))), np.ones(len(scales))
        for j, (name, scale) in enumerate(scales):
            if isinstance(scale, Levels):
                columns[:, j] = scale.codes(sites)
            else:
                columns[:, j], caps[j] = on_curve(sites.column(name), scale), np.inf
        return Inputs(self.places(sites), columns, caps, self.multiplier(sites))
