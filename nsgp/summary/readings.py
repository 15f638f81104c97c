"""A fit's fields at the training sites and at altered rows, and what the model lets them do.

Only the fields' values are looked at, never their processes' classes, so any plugin is served.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, some_rows
from nsgp.predictive.altered_rows import Block, Levels, levels_of, stacked, sweep, unstacked
from nsgp.processes.base import Values

_DRAWS, _SITES = 200, 500  # enough for two figures
_MATRIX_SITES = 120  # for an anisotropy with a direction, which costs far more at each site
# A structure's prior often leaves its field flat, so it needs more trials than numbers do.
_TRIALS, _TRIALS_OF_STRUCTURES = 3, 30
_TRIAL_SITES, _TRIAL_LEVELS = 16, 4  # that show whether a covariate acts alike at all sites
_ALIKE = 0.02  # of a covariate's effect: a difference between sites that would not show in the text
# Effects that differ between sites are averaged. They share so many rows for each site that is
# read, but each gets at least so many sites.
_ROWS_A_SITE, _LEAST_AVERAGED = 8, 4
_ROUNDING = 1e-6  # in logs, or in SDs of the response

# Each quantity's values, (draw, site, entry). All but the mean are logarithms.
Quantities = dict[str, Array]


@dataclass(eq=False)
class Reading:
    """The draws of one quantity, on z's scale. Arrays are (draw, site or level, entry).

    Attributes:
        name: "mean", "sd", "nugget" or "time_range"; "range" or "shape", the trace and the rest of
            `log S / 2`; or "range along" an axis, if the axes have units of their own.
        observed: At a sample of the training sites, as they are.
        places: A training row for each distinct place in that sample.
        held: At those places, with the time and every covariate at a typical value.
        profiles: At the `Levels` of the time, of each covariate, and of each coordinate that a
            formula reads. Only the differences between levels have a meaning.
        fixed: Whether no unknown bears on it.
        free_in_place: Whether the model lets it differ between places with equal covariates.
        free_in: The keys of `profiles` with which the model lets it vary.
        separable: False if it cannot be evaluated at altered rows. Place and covariates then
            cannot be told apart, and `held` is as observed.
        slot: The one that it is read from.
    """

    name: str
    observed: Array
    places: Array
    held: Array
    profiles: dict[Any, Array] = field(default_factory=dict)
    fixed: bool = False
    free_in_place: bool = False
    free_in: list[Any] = field(default_factory=list)
    separable: bool = True
    slot: str = ""


class Reader:
    """Makes the `Reading`s of a fit, evaluating each field once a draw, at one table of rows.

    A posterior can be flat where the model is not. So what a field can do is also judged from
    trials: arbitrary values of the unknowns.
    """

    def __init__(self, draws: Draws) -> None:
        self.problem = draws.problem
        self.values = draws.choose(draws.count(None, _DRAWS))
        self.levels = functools.cache(functools.partial(levels_of, self.problem.data))
        self._trials = list(_trial_values(self.problem))

    def readings(self) -> Iterator[Reading]:
        for slot in self.problem.roots:
            try:
                found = self._at_altered_rows(slot)
            except Exception:  # A formula or a plugin may refuse such rows with any error.
                found = list(self._at_training_rows(slot))
            yield from (replace(reading, slot=slot) for reading in found)

    def _at_altered_rows(self, slot: str) -> list[Reading]:
        """Set each covariate to each of its levels, to tell its effect from that of place."""
        problem, space = self.problem, self.problem.data.space
        read = problem.covariates[slot] | {space.time}
        levels = {name: self.levels(name) for name in problem.data.table.columns if name in read}
        typical = {name: x.typical for name, x in levels.items() if name not in space.columns}
        rows = self._sample(slot)
        distinct = np.sort(np.unique(problem.data.sites.coords[rows], axis=0, return_index=True)[1])
        uneven, moves = self._try_out(slot, levels, rows) if levels else (set(), set())

        # An effect that is the same at all sites needs only one of them.
        settings = sum(len(levels[name].rows) for name in uneven)
        count = max(_LEAST_AVERAGED, _ROWS_A_SITE * self._most_sites(slot) // max(settings, 1))
        many = rows[some_rows(rows, count)]
        # Without covariates to hold, the observed rows serve for the places too.
        blocks = [Block(rows, {}), Block(rows[distinct if typical else []], typical)]
        for name, each in levels.items():
            blocks.append(sweep(name, each.rows, many if name in uneven else many[:1]))

        found, sites = [], stacked(problem.data, blocks)
        tried = self._tried(slot, sites)
        for name, draws in self._quantities(slot, sites, self.values).items():
            observed, held, *swept = unstacked(draws, blocks)
            if np.isfinite(observed).all() and not np.isfinite(draws).all():
                raise ValueError(f"the {name} has no value at some altered rows")
            held = held if typical else observed[:, distinct]
            reading = Reading(name, observed, rows[distinct], held)
            both = np.concatenate([draws, *(trial[name] for trial in tried)])
            reading.fixed = self._is_fixed(slot, name, both, bool(tried))
            at_rows, at_places, *at_levels = unstacked(both, blocks)
            at_places = at_places if typical else at_rows
            reading.free_in_place = name in moves or self._differs(name, at_places)
            for key, part, every in zip(levels, swept, at_levels, strict=True):
                shape = len(levels[key].rows), -1, draws.shape[2]
                reading.profiles[key] = part.reshape(len(part), *shape).mean(axis=2)
                if self._differs(name, every.reshape(len(every), *shape)):
                    reading.free_in.append(key)
            found.append(reading)
        return found

    def _at_training_rows(self, slot: str) -> Iterator[Reading]:
        rows, sites = self._sample(slot), self.problem.data.sites
        tried = self._tried(slot, sites, rows)
        for name, draws in self._quantities(slot, sites, self.values, rows).items():
            both = np.concatenate([draws, *(trial[name] for trial in tried)])
            fixed, free = self._is_fixed(slot, name, both, bool(tried)), self._differs(name, both)
            yield Reading(name, draws, rows, draws, {}, fixed, free, separable=False)

    def _most_sites(self, slot: str) -> int:
        process = self.problem.roots[slot].process
        directed = process.matrix and not (process.isotropic or process.separate_axes)
        return _MATRIX_SITES if directed else _SITES

    def _sample(self, slot: str) -> Array:
        return some_rows(self.problem.data.sites, self._most_sites(slot))

    def _try_out(
        self, slot: str, levels: dict[Any, Levels], rows: Array
    ) -> tuple[set[Any], set[str]]:
        """The covariates whose effect differs between sites, and the quantities that place affects.

        To test place, rows swap their coordinates but keep their covariates, since typical ones
        might switch an effect of place off.
        """
        few = rows[some_rows(rows, _TRIAL_SITES)]
        moved = dict.fromkeys(self.problem.data.space.columns, np.roll(few, 1))
        blocks = [Block(few, {}), Block(few, moved)]
        for key, each in levels.items():
            chosen = np.linspace(0, len(each.rows) - 1, _TRIAL_LEVELS).round().astype(int)
            blocks.append(sweep(key, each.rows[chosen], few))
        tried = self._tried(slot, stacked(self.problem.data, blocks))
        # Trials can miss a split that a structure makes in the posterior.
        uneven = set(levels) if self.problem.roots[slot].reads or not tried else set()
        moves = set()
        for name, values in (item for trial in tried for item in trial.items()):
            before, after, *swept = unstacked(values, blocks)
            if self._differs(name, np.stack([before, after], axis=1)):
                moves.add(name)
            for key, part in zip(levels, swept, strict=True):
                effects = (part := part.reshape(_TRIAL_LEVELS, len(few), -1)) - part[0]
                allowed = _ALIKE * np.abs(effects).max() + self._rounding(name)
                if np.ptp(effects, axis=1).max() > allowed:
                    uneven.add(key)
        return uneven, moves

    def _tried(self, slot: str, sites: Sites, rows: Any = slice(None)) -> list[Quantities]:
        """The quantities in each trial that gives them finite values."""
        found = []
        for values in self._trials:
            with contextlib.suppress(Exception):  # A plugin may refuse values that no fit gave.
                found.append(self._quantities(slot, sites, [values], rows))
        return [trial for trial in found if all(np.isfinite(x).all() for x in trial.values())]

    def _quantities(
        self, slot: str, sites: Sites, values: Sequence[Values], rows: Any = slice(None)
    ) -> Quantities:
        root, space = self.problem.roots[slot], self.problem.data.space
        evaluator = Evaluator({}, sites, 1)
        fields = (evaluator.field(root, draw)[rows] for draw in values)
        if not root.process.matrix:
            return {root.role: np.array(list(fields))[..., None]}
        if root.process.separate_axes:
            logs = np.log([np.einsum("nii->ni", x) for x in fields]) / 2
            gp = self.problem.covariance.owner(slot)
            used = gp.axes.coordinates if gp else ()
            return {f"range along {space.columns[i]}": logs[..., [i]] for i in used}
        if root.process.isotropic or sites.coords.shape[1] == 1:
            return {"range": np.log([x[:, 0, :1] for x in fields]) / 2}
        fields = (space.horizontal(sites.coords[rows], x) for x in fields)
        size, shape = _size_and_shape(np.array(list(fields)))
        return {"range": size[..., None], "shape": shape.reshape(*size.shape, -1)}

    def _rounding(self, name: str) -> float:
        return _ROUNDING * (self.problem.observation.spread if name == "mean" else 1)

    def _is_fixed(self, slot: str, name: str, values: Array, tried: bool) -> bool:
        root = self.problem.roots[slot]
        if not root.depends + root.reads:
            return True
        return tried and bool(np.ptp(values, axis=0).max() <= self._rounding(name))

    def _differs(self, name: str, values: Array) -> bool:
        """Whether values, (draw, setting, ..., entry), differ between settings in any draw."""
        if name == "shape" and self.problem.data.space.geometry == "sphere":
            # Even a constant shape must fade towards the poles, so only its bearing counts.
            values = values / np.maximum(np.linalg.norm(values, axis=-1, keepdims=True), _ROUNDING)
        return bool((np.abs(values - values[:, :1]) > self._rounding(name)).any())


def _trial_values(problem: Problem) -> Iterator[Values]:
    """Values around the start of a search, with each structure drawn from its prior."""
    layout, rng = problem.layout, np.random.default_rng(0)
    start, scales = layout.initial(), layout.scales()
    for _ in range(_TRIALS_OF_STRUCTURES if layout.structures else _TRIALS):
        tables = {name: np.asarray(x.draw(rng), float) for name, x in layout.structures.items()}
        yield layout.constrain(start + scales * rng.standard_normal(layout.size)) | tables


def _size_and_shape(matrices: Array) -> tuple[Array, Array]:
    """The mean of the diagonal of `log S / 2`, and the traceless rest, for S of (..., d, d)."""
    if matrices.shape[-1] == 2:  # The closed form is many times as fast as `eigh`.
        xx, xy, yy = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
        middle, stretch = (xx + yy) / 2, (xx - yy) / 2
        radius = np.hypot(stretch, xy)
        size = (np.log(xx) + np.log(yy - xy * (xy / xx))) / 4
        factor = (np.log(middle + radius) / 2 - size) / np.where(radius > 0, radius, np.inf)
        entries = np.stack([stretch, xy, xy, -stretch], axis=-1) * factor[..., None]
        return size, entries.reshape(matrices.shape)
    finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    squares, axes = np.linalg.eigh(np.where(finite, matrices, 0))
    size = (logs := np.log(squares) / 2).mean(axis=-1)
    return size, axes * (logs - size[..., None])[..., None, :] @ axes.swapaxes(-2, -1)
