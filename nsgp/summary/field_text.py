"""A paragraph on each of a fit's fields: its size, and what it varies with or cannot."""

import itertools
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import TIME_RANGE
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.predictive.altered_rows import TAIL
from nsgp.predictive.coordinates import length_unit
from nsgp.processes.base import Values
from nsgp.spatial.coordinates import box_diagonal
from nsgp.summary.directions import Compass
from nsgp.summary.readings import Reader, Reading
from nsgp.summary.variation import course, extreme_levels, extreme_places, is_clear
from nsgp.summary.wording import entry, estimate, listed, number
from nsgp.transforms.curves import Curve

_TITLES = {"mean": "Mean", "sd": "SD", "nugget": "Nugget (an SD)", "shape": "Direction"}
_TITLES[TIME_RANGE] = "Range in time"
_ISOTROPIC = "Direction: none, and it cannot vary in this model, which is isotropic."
_FIXED = "Fixed by the model, not estimated."
_NO_SHAPE = 1e-6  # in logs: rounding
_MOST_LEGS, _MOST_NAMED = 3, 4  # rises and falls, and covariates, that one sentence can hold


class ResponseUnits:
    """From z's scale to the response's, near its median, for the draws of any transform."""

    def __init__(self, problem: Problem, values: Values) -> None:
        self._curve: Curve | None = None
        self.log_unit = np.zeros(())  # of the response's change for a unit of z
        if (warp := problem.observation.warp) is not None and not warp.is_floor:
            self._curve, self._summary = warp.curve(values), warp.summary
            above = warp.summary[warp.summary > np.max(self._curve.limit)]
            median = np.median(above) if len(above) else warp.centre + warp.width
            self.log_unit = -np.asarray(self._curve.log_slope(median))

    def change(self, start: Array, end: Array) -> Array:
        """In the response, between two offsets of z from its average."""
        if (curve := self._curve) is None:
            return end - start
        # A slope at one point could make a positive response fall by more than it has.
        middle = curve.forward(self._summary[:, None]).mean(axis=0)
        return curve.inverse(middle + end) - curve.inverse(middle + start)


class FieldText:
    """Writes the paragraphs. Within one, each item of a list starts with a line break."""

    def __init__(self, draws: Draws) -> None:
        self.problem = problem = draws.problem
        reader = Reader(draws)
        self.levels, self.compass = reader.levels, Compass(problem.data.schema)
        self.readings = list(reader.readings())
        names = problem.observation.parameters
        self.values = {name: np.array([draw[name] for draw in reader.values]) for name in names}

    def paragraphs(self, slots: Collection[str]) -> Iterator[str]:
        for reading in (reading for reading in self.readings if reading.slot in slots):
            if reading.name != "shape" or self._has_direction(reading):
                yield self._paragraph(reading)
            gp = self.problem.covariance.owner(reading.slot)
            on_line = gp is None or len(gp.axes.coordinates) == 1
            if reading.name == "range" and not on_line and not self._has_direction(reading):
                yield _ISOTROPIC

    def _beside(self, reading: Reading, name: str) -> Reading | None:
        """Another quantity of the same process."""
        gp = self.problem.covariance.owner(reading.slot)
        return next(
            (x for x in self.readings if gp and x.slot in gp.slots and x.name == name), None
        )

    def _has_direction(self, reading: Reading) -> bool:
        shape = self._beside(reading, "shape")
        return shape is not None and not (shape.fixed and np.abs(shape.observed).max() < _NO_SHAPE)

    def _paragraph(self, reading: Reading) -> str:
        title, draws = self._title(reading), reading.observed
        if reading.name == "nugget" and reading.fixed and np.isinf(draws).all():
            return "Nugget: none. It is fixed at zero, and cannot vary in this model."
        if reading.name == "nugget" and reading.fixed and np.isinf(draws).any():
            return f"{title}: fixed, and zero at {np.isinf(draws).mean():.0%} of the sites."
        if not np.isfinite(draws).all():
            return f"{title}: not finite in some draws, so it cannot be described."
        causes = [*self._with_place(reading), *self._with_covariates(reading)]
        level = list(self._level(reading, bool(causes)))
        if len(causes) > 1 or (causes and "\n" in "".join(level)):
            causes = [f"\n{cause}" for cause in causes]
        limits = list(self._limits(reading, bool(causes)))
        if limits and "\n" in "".join(level + causes):
            limits[0] = f"\n{limits[0]}"
        return " ".join([f"{title}:", *level, *causes, *limits])

    def _title(self, reading: Reading) -> str:
        name, gp = reading.name, self.problem.covariance.owner(reading.slot)
        problem, title = self.problem, _TITLES.get(name, name[0].upper() + name[1:])
        role, times = problem.observation.nugget_role, problem.data.schema.times
        if name == "nugget" and role is not None:
            return f"Nugget ({role})"
        if name == TIME_RANGE:
            time = problem.data.space.time
            return f"{title} ({'days' if time in times else f'in the units of {time}'})"
        if name != "range":
            return title
        columns = (x for x in problem.data.space.columns if gp and x in gp.axes.names)
        names = ", ".join("days" if x in times else str(x) for x in columns)
        return f"{title} ({length_unit(problem.data) or f'in the units of {names}'})"

    def _level(self, reading: Reading, varies: bool) -> Iterator[str]:
        if reading.name == "shape":
            yield from self._direction(reading)
        elif reading.name != "mean":
            yield from self._size(reading, varies)
        if reading.fixed:
            yield _FIXED

    def _size(self, reading: Reading, varies: bool) -> Iterator[str]:
        logs, shift = reading.observed[..., 0], np.zeros(())
        if reading.name in ("sd", "nugget"):
            shift = self._units(reading).log_unit
        middle = np.median(logs, axis=1)
        text = "typically " * varies + estimate(np.exp(middle + shift))
        if reading.fixed and (given := estimate(np.exp(middle))) != text.removeprefix("typically "):
            text += f", which is {given} on the transformed scale"
        if reading.name == "range" and self._has_direction(reading):
            text += ", as a geometric mean over the directions"
        yield f"{text}."
        low, high = np.exp(np.quantile(logs.mean(axis=0), [TAIL, 1 - TAIL]) + shift.mean())
        if varies and (fold := number(high / low, 2)) != "1":
            yield (
                f"It varies {fold}-fold, from {number(low)} to {number(high)}, "
                f"over the middle {1 - 2 * TAIL:.0%} of the sites."
            )
        gp, sd = self.problem.covariance.owner(reading.slot), self._beside(reading, "sd")
        if reading.name == "range" and gp and sd and not (reading.fixed or sd.fixed):
            extent = box_diagonal(self.problem.data.sites.coords[:, gp.axes.coordinates])
            if np.exp(np.median(middle)) > extent:
                yield (
                    f"The sites span only {number(extent)}, so the data can hardly tell this range "
                    "and SD from a longer range with a larger SD."
                )

    def _direction(self, reading: Reading) -> Iterator[str]:
        shapes = reading.observed.mean(axis=1)
        clear, average = is_clear(shapes), "on average, " * _is_free(reading)
        if len(self.problem.data.space.columns) == 2:
            way = f"the range is {self.compass.ellipse(shapes)}"
            yield f"{average}{way if clear or reading.fixed else 'none is clearly preferred'}."
            return
        doubt = "none is clearly preferred, but " * (not clear)
        yield f"{average}{doubt}the principal ranges are:"
        size = self._beside(reading, "range")
        assert size is not None
        sizes = np.median(size.observed[..., 0], axis=1)
        yield from self.compass.principal_ranges(sizes, shapes)

    def _limits(self, reading: Reading, varies: bool) -> Iterator[str]:
        """What the model rules out, and whether anything that it allows was found."""
        time = self.problem.data.space.time
        if not _is_free(reading):
            trend = ", so any trend is left to the process" * (reading.name == "mean")
            yield f"It cannot vary in this model{trend}."
            return
        covariates = [name for name in reading.free_in if name not in self.problem.data.space.names]
        if not reading.separable:
            yield "It cannot be evaluated at altered rows, so no covariate's effect is known."
        elif not reading.free_in_place:
            names = reading.free_in
            if len(covariates) > _MOST_NAMED:
                names = [f"its {len(covariates)} covariates", *[time] * (time in names)]
            yield f"It cannot vary with place in this model, only with {listed(names)}."
        if reading.separable and time is not None and time not in reading.free_in:
            others = ", except through its covariates" * bool(covariates)
            yield f"It cannot vary with {time} in this model{others}."
        if varies:
            return
        differs = np.ptp(reading.observed, axis=1).any(axis=1)
        root = self.problem.roots[reading.slot]
        if root.reads and differs.any():  # A split may be certain, though its two sides are not.
            yield f"It differs between places in {differs.mean():.0%} of draws, by unsure amounts."
        else:
            yield "No clear variation."

    def _units(self, reading: Reading) -> ResponseUnits:
        """A learnt transform must not lend its own doubt to a fixed field."""
        medians = {name: np.median(draws) for name, draws in self.values.items()}
        return ResponseUnits(self.problem, medians if reading.fixed else self.values)

    def _yardstick(self, reading: Reading) -> float:
        """What a change is measured against. A long range can leave the SD far above the data's."""
        if reading.name != "mean":
            return 1.0
        sds = [np.exp(x.observed.mean()) * self._by(x) for x in self.readings if x.name == "sd"]
        return min(self.problem.observation.spread, math.hypot(*sds))

    def _by(self, reading: Reading) -> float:
        gp = self.problem.covariance.owner(reading.slot)
        return 1.0 if gp is None else gp.axes.typical_multiplier(self.problem.data.sites)

    def _with_place(self, reading: Reading) -> Iterator[str]:
        ends = extreme_places(reading.held, self._yardstick(reading))
        if ends and reading.free_in_place:
            low, high = (self._place(reading.places[end]) for end in ends)
            lead = "With place" if reading.separable else "Among the sites"
            if reading.name == "shape":
                one, other = (self.compass.ellipse(reading.held[:, end]) for end in ends)
                yield f"{lead}, the range is {one} near {low}, but {other} near {high}."
            else:
                gap = self._gap(reading, ends) if reading.name == "mean" else ""
                yield f"{lead}, it is lowest near {low} and highest near {high}{gap}."

    def _gap(self, mean: Reading, ends: list[int]) -> str:
        offsets = mean.held[..., 0] - mean.held.mean(axis=1)
        return f", a difference of {estimate(self._units(mean).change(*offsets[:, ends].T))}"

    def _place(self, row: int) -> str:
        located = self.problem.data.schema.located(self.problem.data.table)
        parts = (f"{name} {entry(located[name], row)}" for name in self.problem.data.space.columns)
        return f"({', '.join(parts)})"

    def _with_covariates(self, reading: Reading) -> Iterator[str]:
        unit = self._yardstick(reading)
        for name in reading.free_in:
            levels, profile = self.levels(name), reading.profiles[name]
            # Levels become offsets from the average over the training rows.
            profile = profile - np.einsum("l,nle->ne", levels.shares, profile)[:, None]
            may_turn = levels.ordered and reading.name != "shape"
            path = (course if may_turn else extreme_levels)(profile, unit)
            # The sentence on place has already told of a plain slope along a coordinate.
            if len(path) < (3 if name in self.problem.data.space.columns else 2):
                continue
            if reading.name == "shape":
                average = reading.observed.mean(axis=1)
                one, other = (self.compass.ellipse(average + profile[:, i]) for i in path)
                low, high = (self._value(name, i) for i in path)
                yield f"Where {name} is {low} the range is {one}, but where it is {high}, {other}."
            elif len(path) - 1 > _MOST_LEGS:
                means = profile.mean(axis=0)[path, 0]
                ends = sorted([path[means.argmin()], path[means.argmax()]])
                widest = self._leg(reading, name, profile, *ends)
                yield f"It goes up and down with {name}. Between its extremes, it {widest}."
            else:
                legs = (self._leg(reading, name, profile, *x) for x in itertools.pairwise(path))
                yield f"It {', then turns and '.join(legs)}."

    def _leg(self, reading: Reading, name: Any, profile: Array, first: int, last: int) -> str:
        start, end = profile[:, first, 0], profile[:, last, 0]
        sign = np.sign((end - start).mean())
        if reading.name == "mean":
            amount = estimate(sign * self._units(reading).change(start, end))
        else:
            amount = f"a factor of {estimate(np.exp(sign * (end - start)))}"
        way = f"from {self._value(name, first)} to {self._value(name, last)}"
        return f"{'rises' if sign > 0 else 'falls'} by {amount} as {name} goes {way}"

    def _value(self, name: Any, level: int) -> str:
        return entry(self.problem.data.table[name], self.levels(name).rows[level])


def _is_free(reading: Reading) -> bool:
    return reading.free_in_place or bool(reading.free_in)
