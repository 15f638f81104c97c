"""Where a prediction's rows are on the ground, and its columns for xarray and GeoPandas."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.common.extras import optional, require
from nsgp.data import vectors
from nsgp.data.cells import Cells
from nsgp.data.cf_output import georeferenced, storable
from nsgp.data.columns import read_numbers
from nsgp.data.crs import Locations, crs_of_model, reproject
from nsgp.data.datasets import as_dataset, is_raster
from nsgp.data.dimensions import time_in
from nsgp.data.lattice import lattice_of
from nsgp.data.rasters import Raster
from nsgp.data.sites import Schema

_MOST_GAPS = 2  # cells over the layers for each row: beyond it, the places share too few times


class Geography:
    """A predicted table's own geometry or grid, and its `coords` in the model's columns.

    Attributes:
        predicted: A mask of the rows that have a prediction.
    """

    def __init__(self, table: Any, coords: pd.DataFrame, schema: Schema, predicted: Array) -> None:
        self._coords, self._schema, self.predicted = coords, schema, predicted
        self._columns = schema.map_axes
        self._raster, self._time = None, schema.space.time
        if is_raster(table):
            self._raster, self._time = Raster(table), time_in(as_dataset(table), self._time)
        shapes = vectors.geometry_of(table)
        self._shapes = None if shapes is None else shapes.copy()

    @functools.cached_property
    def _model_crs(self) -> Any:
        return crs_of_model(self._schema.reference, self._schema.space.geometry)

    @functools.cached_property
    def _own(self) -> Locations | None:
        """Where the table itself says that its rows are, if that is where they were predicted."""
        if self._raster is not None:
            own = self._raster.locations(self._model_crs)
        elif self._shapes is not None and vectors.are_points(self._shapes):
            own = vectors.points_in(self._shapes)
            own = own._replace(crs=own.crs or self._model_crs)
        else:
            return None
        if own is None or len(self._columns) < 2:
            return None
        used = np.array([read_numbers(self._coords[name]) for name in self._columns])
        known = np.isfinite(used).all(axis=0)
        places = np.array(reproject(own, self._model_crs)[:2])[:, known]
        same = any(np.allclose(places, x[:, known], rtol=1e-9, atol=0) for x in (used, used[::-1]))
        return own if same else None

    @property
    def locations(self) -> Locations:
        """The rows' places, in the table's CRS if it has one, and otherwise in the model's."""
        if self._own is not None:
            return self._own
        if len(self._columns) < 2:
            raise ValueError(
                f"a map needs two coordinates, and this model has only {self._columns[0]!r}. Use "
                "to_frame()"
            )
        x, y = (read_numbers(self._coords[name]) for name in self._columns)
        return Locations(x, y, self._model_crs)

    @property
    def is_raster(self) -> bool:
        """Whether the table was an xarray with a map's two coordinates."""
        return self._raster is not None and len(self._columns) == 2

    @functools.cached_property
    def cells(self) -> Cells | None:
        """The predicted rows' cells, in the CRS of `locations`; None for scattered sites."""
        found = None
        if self._raster is not None and self._own is not None:
            found = self._raster.cells(self._model_crs)
        found = found or Cells.of_table(self.locations)
        return found and found.only(self.predicted)

    @property
    def layers(self) -> pd.DataFrame:
        """What tells apart the rows at one place: any time, further coordinate or dimension."""
        if self._raster is None:
            return self._coords.drop(columns=list(self._columns)).reset_index(drop=True)
        layers, time = self._raster.layers(self._raster_axes), self._schema.space.time
        if time is not None and self._time not in layers:  # it is no dimension
            layers[time] = self._coords[time].array
        return layers

    @property
    def _raster_axes(self) -> tuple[Any, ...]:
        assert self._raster is not None
        return (self._own and self._raster.axes) or self._columns

    def to_xarray(self, columns: Mapping[str, Array]) -> Any:
        return storable(self._dataset(columns))

    def _dataset(self, columns: Mapping[str, Array]) -> Any:
        xarray = require("xarray", "to_xarray")
        optional("rioxarray")  # which gives the result its `.rio`
        if self._raster is not None:
            crs = self._model_crs if self._own is None else self._own.crs
            return self._raster.dataset(columns, self._raster_axes, crs)
        axes: tuple[Any, ...]
        if len(self._columns) < 2:
            placed, axes, crs = self._coords.reset_index(drop=True), (), None
        else:
            x, y, crs = self.locations
            axes = self._columns if self._own is None else ("x", "y")
            if (cells := self._on_lattice(columns, axes, x, y)) is not None:
                return georeferenced(xarray.Dataset(*cells), axes, crs)
            placed = pd.DataFrame({axes[0]: x, axes[1]: y}).join(self.layers)
        variables = {name: ("site", values) for name, values in columns.items()}
        coords = {name: ("site", pd.Index(values)) for name, values in placed.items()}
        if (index := self._coords.index).nlevels == 1:
            coords["site"] = ("site", index.rename(None))
        return georeferenced(xarray.Dataset(variables, coords), axes, crs)

    def _on_lattice(self, columns: Mapping[str, Array], axes: Any, x: Array, y: Array) -> Any:
        """A Dataset's variables and coordinates, if each row is a cell of some grid."""
        if (lattice := lattice_of(x, y)) is None:
            return None
        across, up = lattice
        levels = {name: pd.factorize(values, sort=True) for name, values in self.layers.items()}
        levels[axes[1]] = len(up.centres) - 1 - up.cell, up.centres[::-1]
        levels[axes[0]] = across.cell, across.centres
        cells, coords = zip(*levels.values(), strict=True)
        shape = tuple(map(len, coords))
        filled = len(np.unique(across.cell * len(up.centres) + up.cell))
        sparse = np.prod(shape[:-2], dtype=float) * filled > _MOST_GAPS * len(x)
        if sparse or pd.MultiIndex.from_arrays(cells).has_duplicates:
            return None
        variables = {name: (tuple(levels), np.full(shape, np.nan)) for name in columns}
        for name, values in columns.items():
            variables[name][1][cells] = values
        return variables, dict(zip(levels, coords, strict=True))

    def to_geopandas(self, columns: Mapping[str, Array]) -> Any:
        geopandas = require("geopandas", "to_geopandas")
        frame = self.layers.assign(**columns)
        if (shapes := self._shapes) is not None:
            geometry, crs = shapes.array.copy(), shapes.crs or self._model_crs
        else:
            x, y, crs = self.locations
            geometry = geopandas.points_from_xy(x, y)
        table = geopandas.GeoDataFrame(frame, geometry=geometry, crs=crs)
        if self._raster is not None:
            return table[self.predicted].reset_index(drop=True)
        # A time that is a level of the index would otherwise be written to a file twice.
        index = self._coords.index
        return table.drop(columns=[x for x in index.names if x in self.layers]).set_axis(index)
