"""Tables at which to evaluate a fit: the same places, at each of some times."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from nsgp.common.arguments import Array
from nsgp.data.clock import with_dates
from nsgp.data.columns import column_names, get_column, read_numbers
from nsgp.data.dates import zone_of
from nsgp.data.sites import Sites
from nsgp.plot import arrangement, times
from nsgp.plot.arrangement import Arrangement, Pattern, firsts, groups
from nsgp.plot.panels import Panels
from nsgp.plot.times import Timeline
from nsgp.posterior.draws import Draws
from nsgp.posterior.tree import Evaluator
from nsgp.predictive.altered_rows import Block, stacked
from nsgp.predictive.coordinates import rows_for, sites_for

Quantity = Callable[[Evaluator, Any], Array]  # of some sites and one draw
_PROBED_ROWS, _PROBED_DRAWS = 500, 50
_ROUNDING = 1e-10
# In posterior SDs. Shrinkage leaves about 0.2 in a field that is in truth steady.
_SLIGHT = 0.5
_MOST_ALONG = 400  # times on an axis, when the table has none of its own


def _columns(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    return pd.DataFrame({name: get_column(frame, name).array for name in names})


def _changing(frame: pd.DataFrame, coords: Iterable[Any], names: Iterable[Any]) -> set[Any]:
    """Those columns that have more than one value at some place."""
    places = len(firsts(groups(_columns(frame, coords))))
    return {x for x in names if len(firsts(groups(_columns(frame, [*coords, x])))) > places}


def _drift(draws: Draws, quantity: Quantity) -> float:
    """How far a quantity's posterior mean moves when only the time does, in posterior SDs.

    Only a trial can tell, since any process may read the time.
    """
    roots, data, rng = draws.problem.roots, draws.problem.data, np.random.default_rng(0)
    rows, others = rng.integers(len(data.table), size=(2, _PROBED_ROWS))
    blocks = Block(rows, {}), Block(rows, {data.space.time: others})
    first, second = (Evaluator(roots, stacked(data, [block]), 1) for block in blocks)
    chosen = draws.choose(draws.count(None, _PROBED_DRAWS))
    here, there = (np.array([quantity(x, draw) for draw in chosen]) for x in (first, second))
    if np.allclose(here, there, rtol=_ROUNDING, atol=0):
        return 0.0
    # A matrix's entries have units of their own, so each is held against its own variance.
    moves, variance = np.abs((here - there).mean(axis=0)) ** 2, here.var(axis=0).mean(axis=0)
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.nanmax(moves.mean(axis=0) / variance)))


class Source:
    """A table, by default the training one, with the `needed` columns of a model with time.

    Attributes:
        frame: The table.
        trained: The training times, by which those that are asked for are read.
        timeline: The table's times, or else the training times.
        dated: Whether the table has times.
        changing: The needed columns that change over time, and so are known only at its rows.
    """

    def __init__(self, draws: Draws, table: Any, needed: set[Any]) -> None:
        data, space = draws.problem.data, draws.problem.data.space
        self._draws, self._given = draws, table is not None
        self.frame = rows_for(data, table)
        self.timeline = self.trained = Timeline(data.table[space.time])
        self.dated, self.changing = space.time in column_names(self.frame), set[Any]()
        self.places = _columns(self.frame, space.columns).apply(read_numbers)
        if not len(self.frame):
            raise ValueError("the table has no rows. Leave it out to use the training sites")
        self._kept = np.arange(len(self.frame))
        if self.dated:
            self.frame = with_dates(self.frame, space.time)
            column = get_column(self.frame, space.time)
            if zone_of(column.dtype) and self.trained.zone:  # titles are as `time=` is read
                column = column.dt.tz_convert(self.trained.zone)
            self.timeline = Timeline(column)
            if not len(self.timeline.distinct):
                raise ValueError(
                    f"no row has a time in column {space.time!r}. Drop that column, and pass time="
                )
            if self.timeline.holds != self.trained.holds:
                raise ValueError(
                    f"the time, column {space.time!r}, holds {self.timeline.holds} "
                    f"here, but held {self.trained.holds} in the training data. "
                    "Convert it, or drop it and pass time="
                )
            self._kept, names = firsts(groups(self.places)), needed - {*space.names}
            for frame in (data.table, self.frame)[: 1 + self._given]:
                self.changing |= _changing(frame, space.columns, names)

    def at(self, chosen: pd.Index) -> tuple[pd.DataFrame, list[Array]]:
        """One table for all these times, and its rows for each."""
        rows = [self._kept] * len(chosen)
        if self.changing:
            names = " and ".join(sorted(map(repr, self.changing)))
            advice = f". Pass a table with {names} at that time, as values change over time there"
            rows = self.timeline.rows(chosen, advice)
        sizes, table = list(map(len, rows)), self.frame.iloc[np.concatenate(rows)].copy()
        table[self.trained.name] = chosen.repeat(sizes).array
        return table, np.split(np.arange(len(table)), np.cumsum(sizes)[:-1])

    def joined(self, table: pd.DataFrame, chosen: pd.Index) -> pd.DataFrame:
        """A table that was made from this one, followed by the rows at some more times."""
        table, name = table.copy(), self.trained.name
        table[name] = (column := get_column(table, name)).array
        if chosen.dtype.kind == column.dtype.kind == "M":  # a column has one zone
            chosen = pd.DatetimeIndex(pd.to_datetime(chosen, utc=True)).tz_convert(column.dt.tz)
        return pd.concat([table, self.at(chosen)[0]])

    def _panels(self, chosen: pd.Index, several: bool = False) -> tuple[pd.DataFrame, Arrangement]:
        table, rows = self.at(chosen)
        titles = list(map(self.timeline.title, chosen))
        return table, Arrangement(list(self.places), rows, titles, several or len(chosen) > 1)

    def pattern(self, along: bool = True) -> Pattern:
        if self.dated:
            return arrangement.pattern_of(self.places, self.timeline, along)
        line = along and len(arrangement.varying(self.places)) < 2
        return Pattern.ALONG if line and len(self.timeline.distinct) > 2 else Pattern.MANY

    def _together(self, pattern: Pattern) -> tuple[pd.DataFrame, Arrangement]:
        """All times on one panel."""
        table, whole = self.frame, arrangement.together(self.places, self.timeline, pattern)
        if not self.dated:  # With equal steps in time, a regular table is drawn as cells.
            every = self.trained.distinct
            shares = np.linspace(0, 1, min(len(every), _MOST_ALONG))
            table = self.at(pd.Index([every[0] + (every[-1] - every[0]) * x for x in shares]))[0]
            whole.rows = [np.arange(len(table))]
        return table, whole

    def arrange(
        self, time: Any, ax: Any, pooled: Iterable[Pattern], quantity: Quantity | None = None
    ) -> tuple[pd.DataFrame, Arrangement]:
        """The table to evaluate, and its panels.

        Unless `time` is given, rows in a `pooled` pattern keep their times and share one panel. A
        `quantity` that hardly changes with time gets one panel too.
        """
        if time is not None:
            return self._panels(self.trained.read(time), is_list_like(time))
        drift = np.inf if quantity is None or self.changing else _drift(self._draws, quantity)
        if drift == 0:
            table, whole = self._panels(self.timeline.distinct[:1])
            if not (self._given and self.dated and len(self.timeline.distinct) == 1):
                whole.titles = [""]
            return table, whole
        if (pattern := self.pattern(Pattern.ALONG in pooled)) in pooled:
            return self._together(pattern)
        if drift < _SLIGHT and len(self.timeline.distinct) > arrangement.MOST_PANELS:
            return self._panels(times.evenly(self.timeline.distinct, 1))
        return self._panels(arrangement.default_times(self.timeline, ax))


def slices(
    draws: Draws, table: Any, slot: str, quantity: Quantity, time: Any, ax: Any, along: bool = True
) -> tuple[Sites, Array, Panels]:
    """The sites at which to evaluate a `quantity` of one field, their rows as a mask, and panels.

    Unless `along`, time is never an axis.
    """
    problem, arranged = draws.problem, None
    if problem.data.space.time is None:
        times.refuse(time)
    else:
        source = Source(draws, table, problem.covariates_of([slot]))
        pooled = [Pattern.SCATTERED, *[Pattern.ALONG] * along]
        table, arranged = source.arrange(time, ax, pooled, quantity)
    sites, complete, coords = sites_for(problem, table, [slot])
    return sites, complete, Panels(coords, arranged, ax)
