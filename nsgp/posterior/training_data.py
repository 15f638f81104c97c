"""A model's checked data, and the steps that read a table into them.

`read_sites` and `set_axes` come first. Which columns to keep is known only once the model's
processes have read theirs from those sites, and then `tidy_data` follows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, float_array
from nsgp.data.clock import Clock, with_dates
from nsgp.data.crs import Georeference
from nsgp.data.located import from_geometry, reference_of_columns
from nsgp.data.sites import Schema, Sites, record_survey, take, tidy_table
from nsgp.data.space import Space
from nsgp.observation.base import ObservationModel
from nsgp.posterior.specification import BY_CRS, Provenance, Specification
from nsgp.processes.base import ParameterProcess


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The rows that have a response, with the columns that the model reads."""

    table: pd.DataFrame  # cleaned, with the caller's index
    sites: Sites  # the same rows, as a process sees them
    schema: Schema
    observed: Array  # which rows of the caller's table have a response
    response: Any  # the name of its column

    @property
    def space(self) -> Space:
        return self.schema.space

    def at_rows(self, rows: Array) -> "TrainingData":
        """Some of the rows, with the `schema` and the `observed` mask of the whole."""
        return replace(self, table=self.table.iloc[rows], sites=take(self.sites, rows))


def read_sites(
    table: Any, frame: pd.DataFrame, observed: Array, spec: Specification, provenance: Provenance
) -> tuple[Sites, Schema]:
    """`frame` has the table's `observed` rows. It resolves `spec` in place, and remembers a CRS."""
    reference: Georeference | None
    geometry, memory = None if spec.geometry is BY_CRS else spec.geometry, provenance.memory
    if spec.coords is None:
        found = from_geometry(table, frame, observed, spec.response, geometry)
        frame, spec.coords, spec.geometry, reference = found
    else:
        spec.geometry = "euclidean" if spec.geometry is BY_CRS else spec.geometry
        spec.coords = (spec.coords,) if isinstance(spec.coords, str) else tuple(spec.coords)
        reference = reference_of_columns(frame, spec.coords)
    memory |= {} if reference is None else reference.to_memory()
    space = Space(spec.coords, spec.geometry, time=_check_time(spec))
    schema = Schema(space, provenance.trust_formulas, "format1" in memory)
    schema.reference = Georeference.recalled(memory)
    return Sites(with_dates(frame, spec.time), schema), schema


def tidy_data(
    sites: Sites,
    schema: Schema,
    observed: Array,
    source: ObservationModel,
    known: set[Any],
    provenance: Provenance,
) -> TrainingData:
    """Keep the response and the columns that have been read. `known` is as in `record_survey`."""
    table = tidy_table(sites)
    record_survey(sites, known, provenance.memory, provenance.same_table)
    table[source.name] = source.y
    for key, name in source.column_names.items():
        table[name] = table.get(name, source.columns[key])
    return TrainingData(table, Sites(table, schema), schema, observed, source.name)


def _check_time(spec: Specification) -> Any:
    if spec.time is None and spec.time_range is not None:
        raise ValueError("time_range needs time=, the name of the column that holds the times")
    if spec.time is not None and (np.ndim(spec.time) or isinstance(spec.time, bool)):
        raise TypeError(f"time must be the name of one column, not a {type(spec.time).__name__}")
    if spec.time is not None and spec.time == spec.response:
        raise ValueError(
            f"the response {spec.response!r} is also the time; give time= another column"
        )
    return spec.time


def set_axes(space: Space, sites: Sites, anisotropies: list[ParameterProcess], given: Any) -> None:
    """Give the space its clock and its axes' scale: the `given` one, or as an anisotropy asks."""
    extents = np.ptp(sites.coords, axis=0)
    if sites.time is not None:
        space.clock = Clock.of(sites.time, space.time)
    if len(sites) > 1 and not extents.any():
        series = f", or for one series pass coords=[{space.time!r}] and no time="
        raise ValueError(
            f"all rows are at one site: {list(space.columns)} are constant. Check coords="
            + series * (sites.time is not None)
        )
    if space.geometry == "sphere":
        unsuited = [x for x in anisotropies if not (x.isotropic or x.spherical)]
        if unsuited or given is not None:
            raise ValueError(
                "on the sphere the anisotropy must be locally isotropic or a MatrixLog, with "
                "no axis_scale: use nsgp.Isotropic(...) or nsgp.MatrixLog(...) rather than "
                f"{[*unsuited, *anisotropies, 'axis_scale'][0]!r}"
            )
    elif given is not None:
        space.axis_scale = float_array(given, "axis_scale", extents.shape)
        if not np.all((space.axis_scale > 0) & np.isfinite(space.axis_scale)):
            raise ValueError(f"axis_scale must be positive and finite, not {given!r}")
    elif any(anisotropy.separate_axes for anisotropy in anisotropies):
        space.axis_scale = np.where(extents > 0, extents, 1.0)
