"""A set of sites with their covariates, as a parameter process sees it."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, coordinate_array, list_rows, require_rows
from nsgp.data import dates
from nsgp.data.columns import (
    column_names,
    get_column,
    levels_of,
    read_labels,
    read_numbers,
    read_times,
    with_column,
)
from nsgp.data.crs import GEOMETRY, Georeference
from nsgp.data.design import Design
from nsgp.data.formulas import Formula, sum_of
from nsgp.data.space import Space, map_axes
from nsgp.data.survey import Survey, crs_of


class DesignKey(NamedTuple):
    """A formula, and the use that is made of it.

    Attributes:
        single: Whether it is one value for a term, which may be constant, rather than a regression.
        anywhere: Whether no value counts as an extrapolation, as for an offset.
    """

    formula: str
    single: bool = False
    anywhere: bool = False


@dataclass(eq=False)
class Schema:
    """What was learnt from the training table, and is reused at new sites."""

    space: Space
    trust_formulas: bool = True
    format1: bool = False  # whether formulas and default priors are read as in that file format
    levels: dict[Any, list[str] | None] = field(default_factory=dict)  # None for numbers
    designs: dict[DesignKey, Design] = field(default_factory=dict)
    times: dict[Any, Any] = field(default_factory=dict)  # the dtypes of dates and durations
    known: set[Any] = field(default_factory=set)  # the columns that extrapolate nothing
    groupings: set[Any] = field(default_factory=set)  # the columns that are read only as labels
    crs: str | None = None  # a name to compare, even where the columns only lie within the geometry
    reference: Georeference | None = None
    survey: Survey | None = None

    @property
    def by_geometry(self) -> bool:
        """Whether the table's geometry gave the coordinates, rather than columns by name."""
        return self.reference is not None and self.reference.source == GEOMETRY

    @property
    def map_axes(self) -> tuple[Any, ...]:
        """The first two coordinates, with the one that runs east first."""
        ordered = self.reference is not None or self.space.geometry == "sphere"
        return self.space.columns if ordered else map_axes(self.space.columns)

    def located(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The coordinates for output. Dates stay dates, and days become dates where those were.

        Its `attrs` name any longitude, time and unit, for plots.
        """
        space, columns = self.space, {}
        for name in space.names:
            if (times := read_times(column := get_column(frame, name))) is not None:
                columns[name] = times.array
            elif name in self.times:
                columns[name] = dates.from_days(read_numbers(column), self.times[name])
            else:
                columns[name] = read_numbers(column)
        coords = pd.DataFrame(columns, index=frame.index)
        coords.attrs["longitude"] = str(space.columns[0]) if space.geometry == "sphere" else None
        if space.time is not None:
            coords.attrs["time"] = space.time
        if self.reference is not None and self.reference.unit:
            coords.attrs["unit"] = self.reference.unit
        return coords


class Sites:
    """Training sites or new ones; a process cannot tell which. Arrays are read-only.

    Attributes:
        geometry: "euclidean" or "sphere".
    """

    def __init__(self, frame: pd.DataFrame, schema: Schema) -> None:
        self._frame, self._schema = frame, schema
        self._columns: dict[Any, Array] = {}
        self._kept: dict[Hashable, Any] = {}
        self._read: set[Any] = set()
        self.geometry: str = schema.space.geometry
        self._coords = schema.space.embed(points_of(self), frame.index)
        self._coords.flags.writeable = False
        self._time = None if schema.space.time is None else self.column(schema.space.time)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}  # large, and soon computed again

    def __len__(self) -> int:
        return len(self._coords)

    @functools.cached_property
    def coords(self) -> Array:
        """Shape (n, d), in the table's units. On the sphere, d = 3 and the unit is km."""
        return self._coords

    @functools.cached_property
    def time(self) -> Array | None:
        """Shape (n,), or None in a model without time. Dates are days since 1970, in UTC."""
        return self._time

    @functools.cached_property
    def scaled(self) -> Array:
        """Shape (n, d): the coordinates to measure distance in. See `Model`'s `axis_scale`."""
        scaled = self._schema.space.scale(self.coords)
        scaled.flags.writeable = False
        return scaled

    @functools.cached_property
    def scaled_time(self) -> Array | None:
        """`time` in no unit: 0 at the first training time, and 1 at the last."""
        if self.time is None or (clock := self._schema.space.clock) is None:
            return None
        scaled = clock.scale(self.time)
        scaled.flags.writeable = False
        return scaled

    def locate(self, points: ArrayLike) -> Array:
        """Convert `points`, (m, columns) in the table's coordinates, to `scaled`: (m, d)."""
        space = self._schema.space
        if isinstance(points, pd.DataFrame) and set(space.columns) <= set(points.columns):
            points = points[list(space.columns)]
        if isinstance(points, pd.DataFrame) or np.asarray(points).dtype.kind in "MmO":
            points = np.column_stack([read_numbers(x) for _, x in pd.DataFrame(points).items()])
        array = coordinate_array(points, "locations")
        if array.shape[1] != len(space.columns):
            raise ValueError(
                f"locations must have a column for each of {list(space.columns)}, "
                f"but have shape {array.shape}"
            )
        scaled = space.scale(space.embed(array))
        if self._schema.survey is None:  # the model is being built
            self._extent.check_locations(pd.DataFrame(array, columns=list(space.columns)), scaled)
        return scaled

    @functools.cached_property
    def _extent(self) -> Survey:
        """A survey of the coordinates alone. `column` would record them as covariates."""
        space = self._schema.space
        columns = {name: self._columns[name] for name in space.columns}
        return Survey(space, self.scaled, columns, self._schema.times)

    def column(self, name: Any) -> Array:
        """Return the numeric column `name`, shape (n,), in its own units. Dates are days."""
        self._learn(name, None)
        if self._schema.levels[name] is not None:
            raise ValueError(
                f"column {name!r} is categorical, but is needed as numbers; convert it with "
                "pandas.to_numeric, or use it in a formula"
            )
        return self._clean(name)

    def labels(self, name: Any) -> Array:
        """Return the column `name` as text, shape (n,), whatever its type.

        Unlike a formula's categories, a new site may have a label that no training site has.
        """
        schema = self._schema
        if name not in schema.levels:
            column = get_column(self._frame, name)
            if read_times(column) is not None:
                self._learn(name, None)
            else:
                schema.levels[name] = sorted(set(read_labels(column)) - {None})
                schema.groupings.add(name)
        values = self._clean(name)
        if name in schema.times:
            values = dates.from_days(values, schema.times[name])
        return values if schema.levels[name] is not None else read_labels(pd.Series(values))

    def design(self, formula: str) -> Array:
        """Return the design matrix of `formula`, (n, p), with the training scaling and levels."""
        if not isinstance(formula, str):
            raise TypeError(f"a formula must be text, such as 'elevation + slope', not {formula!r}")
        return design_matrix(self, DesignKey(formula))

    def _evaluate(self, key: DesignKey) -> Array:
        schema, rows = self._schema, (self._coords, self._frame.index)
        if known := schema.designs.get(key):
            return known.matrix(self._variables(known.formula), *rows)
        names = column_names(self._frame)
        parsed = Formula(key.formula, names, schema.trust_formulas, schema.format1)
        schema.designs[key] = Design(parsed, self._variables(parsed), *rows, not key.single)
        return schema.designs[key].training

    def terms(self, formula: str) -> list[str]:
        """Return the names of the p columns of `design(formula)`, for the same `formula`."""
        return list(design_of(self, formula).terms)

    def _learn(self, name: Any, declared: bool | None) -> None:
        """Record a training column's kind. `declared` is as in `levels_of`, or None for numbers."""
        schema = self._schema
        # While the model is being built, a grouping may turn out to be needed as numbers too.
        if name in schema.levels and not (name in schema.groupings and schema.survey is None):
            return
        column = get_column(self._frame, name)
        schema.levels[name] = None if declared is None else levels_of(column, declared)
        if schema.levels[name] is None and (times := read_times(column)) is not None:
            schema.times[name] = dates.dtype_of(times)
            self._frame = with_column(self._frame, name, times.array)  # so text is parsed once
        schema.groupings.discard(name)
        self._columns.pop(name, None)

    def _variables(self, formula: Formula) -> dict[str, pd.Series]:
        schema, variables = self._schema, {}
        for name, declared in formula.columns.items():
            self._learn(name, declared)
            values, levels = self._clean(name), schema.levels[name]
            if levels is not None and (unseen := ~pd.Index(values).isin(levels)).any():
                raise ValueError(
                    f"column {name!r} has the category {values[unseen][0]!r} "
                    f"({list_rows(unseen, self._frame.index)}), which the training data lacks; "
                    f"it has {levels}. Recode it as one of those, or leave out its rows"
                )
            values = values if levels is None else pd.Categorical(values, levels)
            variables[name] = pd.Series(values, name=name)
            variables[name].attrs = {"times": schema.times[name]} if name in schema.times else {}
        return variables

    def _clean(self, name: Any) -> Array:
        self._read.add(name)
        if name not in self._columns:
            column, levels = get_column(self._frame, name), self._schema.levels[name]
            values = read_numbers(column) if levels is None else read_labels(column)
            present = np.isfinite(values) if levels is None else pd.notna(values)
            message = f"column {name!r} has missing or infinite values"
            require_rows(present, message, column.index, "Fill them in, or leave out those rows")
            values.flags.writeable = False
            self._columns[name] = values
        return self._columns[name]


# Processes see only the members of `Sites`. What follows is for the rest of nsgp.


def frame_of(sites: Sites) -> pd.DataFrame:
    """The table that the sites were made from, with the caller's index."""
    return sites._frame


def take(sites: Sites, rows: Any) -> Sites:
    """Some of the sites, by position, with their rows of any design matrices made so far."""
    some = Sites(sites._frame.iloc[rows], sites._schema)
    for key in sites._kept.keys() & sites._schema.designs.keys():
        some._kept[key] = np.asfortranarray(sites._kept[key][rows])
        some._kept[key].flags.writeable = False
    return some


def points_of(sites: Sites) -> Array:
    """The table's own coordinates, (n, columns): on the sphere, degrees."""
    return np.column_stack([sites.column(name) for name in sites._schema.space.columns])


def unlocate(sites: Sites, scaled: Array) -> Array:
    """The inverse of `Sites.locate`."""
    return sites._schema.space.unembed(scaled)


@contextlib.contextmanager
def columns_read(sites: Sites) -> Iterator[set[Any]]:
    """Collect the names of the columns that are read within, directly or by a formula."""
    sites._read, sites._kept = set(), {}
    yield sites._read
    sites._read = set()


def is_categorical(sites: Sites, name: Any) -> bool:
    """Whether a formula would take the column as categories."""
    sites._learn(name, False)
    return sites._schema.levels[name] is not None


def places_read(sites: Sites) -> set[Any]:
    """The columns of the coordinates and of the time, if anything has asked for them here."""
    space, cached = sites._schema.space, vars(sites)
    timed = "time" in cached and space.time is not None
    return {*(space.columns if "coords" in cached else ()), *[space.time] * timed}


def tidy_table(sites: Sites) -> pd.DataFrame:
    """A clean copy of just the columns that have been read."""
    columns = {}
    for name, levels in sites._schema.levels.items():
        if levels is not None:
            columns[name] = pd.Categorical(sites._clean(name), levels)
        elif (times := read_times(get_column(sites._frame, name))) is not None:
            columns[name] = times.array
        else:
            columns[name] = sites._clean(name)
    return pd.DataFrame(columns, index=sites._frame.index)


def record_survey(sites: Sites, known: set[Any], memory: dict[str, Any], same_table: bool) -> None:
    """Complete the schema, once the model has read every column that it needs.

    `known` are the columns in which no value is an extrapolation, as in a field that is given. The
    CRS is kept in `memory`, since a saved table has none.
    """
    schema = sites._schema
    if crs := crs_of(sites._frame, points_of(sites)):
        memory["crs"] = crs
    schema.crs, schema.known = str(memory["crs"]) if "crs" in memory else None, known
    columns = {name: sites.column(name) for name, levels in schema.levels.items() if not levels}
    schema.survey = Survey(schema.space, sites.scaled, columns, schema.times, same_table)


def kept(sites: Sites, key: Hashable, compute: Callable[[], Any]) -> Any:
    """Return `compute()`, which is called once for these sites and this `key`."""
    if key not in sites._kept:
        sites._kept[key] = compute()
    return sites._kept[key]


def design_matrix(sites: Sites, key: DesignKey) -> Array:
    """As `Sites.design`, for any use of a formula."""
    return kept(sites, key, lambda: sites._evaluate(key))


def value_of(sites: Sites, expression: str, anywhere: bool = False) -> Array:
    """A column, or an expression such as "log(depth)", as numbers, (n,).

    If it may lie `anywhere`, as an offset or a day of the year may, no value is an extrapolation.
    """
    formula = kept(sites, expression, lambda: _as_formula(expression, sites._schema, sites._frame))
    matrix = design_matrix(sites, key := DesignKey(formula, True, anywhere))
    design = sites._schema.designs[key]
    # A category, or a column of a spline, adds a suffix to the name of its term.
    if matrix.shape[1] > 1 or design.terms[0] not in design.parts:
        raise ValueError(
            f"{expression!r} must be one column of numbers, but it is categorical or has several "
            "columns. Convert it with pandas.to_numeric, or use it as a linear term or a group"
        )
    return matrix[:, 0]


def _as_formula(expression: str, schema: Schema, frame: pd.DataFrame) -> str:
    if expression in schema.levels or expression in column_names(frame):
        return f"0 + {sum_of([expression], [expression])}"
    return f"0 + I({expression})"


def design_of(sites: Sites, formula: str) -> Design:
    """What `formula` learnt from the training sites."""
    sites.design(formula)
    return sites._schema.designs[DesignKey(formula)]
