"""A fit in plain words: what varies, by how much and with what."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nsgp.arguments import Array, list_rows
from nsgp.families.binomial import Binomial
from nsgp.families.counts import NegativeBinomial, Poisson
from nsgp.fields import TIME_RANGE
from nsgp.likelihoods.parametric import has_taper
from nsgp.posterior.draws import Draws
from nsgp.posterior.observations import PREFIX, Observations
from nsgp.processes.multiscale import STATIONS
from nsgp.results.coordinates import length_unit
from nsgp.results.variation import TAIL, Contrast, Variation, log_unit
from nsgp.results.wording import family_text
from nsgp.spatial.matern import correlation
from nsgp.transforms.choices import BoxCox, SinhArcsinh

_WIDTH = 100
_TITLES = {"mean": "Mean", "sd": "SD", "nugget": "Nugget (an SD)", "shape": "Direction"}
_TITLES[TIME_RANGE] = "Range in time"
_UNCORRELATED = 0.05  # the usual mark of the effective range
_NEAREST, _FURTHEST = 1e-30, 200.0  # in ranges: it lies between, whatever the smoothness
_ROUGH, _SMOOTH = 0.75, 1.5


class Description(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def _number(value: Any, figures: int = 3) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.round("s").tz_localize(None)).removesuffix(" 00:00:00")
    if not isinstance(value, float | np.floating):
        return repr(value) if isinstance(value, str) else str(value)
    rounded = float(f"{value:.{figures}g}")
    return f"{rounded:.0f}" if 10**figures <= abs(rounded) < 1e9 else f"{rounded:.{figures}g}"


def _among(value: Any, column: pd.Series) -> str:
    """With figures enough to place it within the column's range, whatever its origin."""
    if column.dtype.kind != "f" or not (span := np.ptp(column.to_numpy())):
        return _number(value)
    return _number(value, 3 + math.ceil(math.log10(max(abs(value) / span, 1))))


def _estimate(draws: Array) -> str:
    low, middle, high = map(_number, np.quantile(draws, [0.025, 0.5, 0.975]))
    return middle if low == high else f"{middle} [{low}, {high}]"


def describe(draws: Draws) -> Description:
    problem = draws.problem
    with np.errstate(invalid="ignore"):
        lines = [*_response(draws), *_Fields(draws).lines(), *_stations(draws), _smoothness(draws)]
        lines += _others(draws)
    heading = f"{problem.spec.response!r} in {len(problem.y):,} rows. Brackets hold 95% intervals."
    wrapped = (textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in [heading, *lines])
    return Description("\n".join(wrapped))


def _scale(rows: Observations) -> str:
    family, figures = rows.family, " The mean, the SD and the nugget below are"
    if rows.side is not None:
        return ""
    if rows.heavy_tailed:
        return " The figures below are in the response's units."
    if isinstance(family, Binomial):
        return f"{figures} in log odds."
    if isinstance(family, Poisson | NegativeBinomial):
        rate = (
            "expected count" if family.exposure is None else f"rate per unit of {family.exposure}"
        )
        return f"{figures} those of the log {rate}."
    return f"{figures} on the scale of its latent z."


def _response(draws: Draws) -> Iterator[str]:
    problem = draws.problem
    if (observations := problem.observations) is not None:
        text = family_text(observations)
        for name in observations.parameters:
            text += f", {name.removeprefix(PREFIX)} {_estimate(draws.values[name])}"
        yield f"Family: {text}.{_scale(observations)}"
    if (warp := problem.response.warp) is not None:
        kinds: dict[type, str] = {BoxCox: "Box-Cox", SinhArcsinh: "sinh-arcsinh"}
        text = kinds.get(type(warp.transform), str(warp.transform))
        for name in warp.parameters:
            text += f", {name.rpartition('.')[2]} {_estimate(draws.values[name])}"
        yield f"Transform: {text}. The figures below are in the response's units, near its median."
    if (outliers := problem.response.outliers) is not None:
        rows = list_rows(outliers, problem.table.index)
        yield f"Outliers: {outliers.sum():,} set aside, with no influence on the fit ({rows})."


def _stations(draws: Draws) -> Iterator[str]:
    problem, parts = draws.problem, []
    for slot in ("mean", "nugget"):
        parameter = problem.layout.parameters.get(name := f"{slot}.scales")
        if parameter is not None and STATIONS in (labels := list(parameter.labels or ())):
            scales = draws.values[name][..., labels.index(STATIONS)]
            if slot == "mean":
                unit = np.exp(log_unit(problem, draws.choose(1)[0]))
                parts.append(f"Their lasting effects have an SD of {_estimate(unit * scales)}.")
            else:
                factor = _estimate(np.exp(scales))
                parts.append(f"One SD of their nuggets is a factor of {factor}.")
    if parts:
        yield " ".join(["Stations:", *parts])


def _others(draws: Draws) -> Iterator[str]:
    """What no field shows: a likelihood's own numbers, and the structures."""
    own = draws.problem.own.parameters
    numbers = {name: x for name, x in draws.values.items() if name in own and x.ndim == 2}
    if parts := [f"{name} {_estimate(x)}" for name, x in (numbers | draws.summaries).items()]:
        yield f"Also: {'; '.join(parts)}."


def _nu(draws: Draws) -> Array:
    return draws.values.get("smoothness", np.array(draws.problem.spec.smoothness))


def _smoothness(draws: Draws) -> str:
    from scipy import optimize

    nu = _nu(draws)
    middle = float(np.median(nu))
    word = "rough" if middle < _ROUGH else "fairly smooth" if middle < _SMOOTH else "smooth"
    value = _estimate(nu) if nu.ndim else f"fixed at {middle:g}"
    reach = optimize.brentq(lambda r: correlation(middle, r) - _UNCORRELATED, _NEAREST, _FURTHEST)
    sooner = ", or sooner where the likelihood tapers it" * has_taper(draws.problem.likelihood)
    return (
        f"Smoothness: {value}, which is {word}. "
        f"Correlation falls to {_UNCORRELATED} at {_number(reach, 2)} times the range{sooner}."
    )


class _Fields:
    def __init__(self, draws: Draws) -> None:
        self.problem, self.variation = draws.problem, Variation(draws)
        self.effects = dict(self.variation.with_covariates())

    def lines(self) -> Iterator[str]:
        for name, draws in self.variation.observed.items():
            title = _TITLES.get(name, name[0].upper() + name[1:]) + self._unit(name)
            rows = self.problem.observations
            if name == "nugget" and rows is not None and rows.heavy_tailed:
                title = "Nugget (the scale of the t errors)"
            if rows is not None and np.isinf(draws).all():
                yield "Nugget: none."
            elif not np.isfinite(draws).all():  # only a fixed nugget can be zero
                yield f"{title}: fixed, and zero at {np.isinf(draws).mean():.0%} of the sites."
            elif (causes := list(self._causes(name))) or name != "mean":
                level = self._direction(draws) if name == "shape" else self._level(name, causes)
                rest = causes or [self._unvarying(name)]
                yield f"{title}: {' '.join([*level, *rest])}"

    def _unvarying(self, name: str) -> str:
        roots = self.problem.roots
        if not (root := roots.get(name, roots["anisotropy"])).depends + root.reads:
            return "Fixed by the model, not estimated."
        varies = np.ptp(self.variation.observed[name], 1).any(axis=1)
        if root.reads and varies.any():  # a split may be certain, though its two sides are not
            return f"It differs between places in {varies.mean():.0%} of draws, by unsure amounts."
        return "No clear variation." if varies.any() else "Constant."

    def _unit(self, name: str) -> str:
        if name == TIME_RANGE:
            dated = (time := self.problem.space.time) in self.problem.schema.times
            return " (days)" if dated else f" (in the units of {time})"
        if name != "range":
            return ""
        if unit := length_unit(self.problem):
            return f" ({unit})"
        times = self.problem.schema.times
        names = ["days" if name in times else str(name) for name in self.problem.space.columns]
        return f" (in the units of {', '.join(names)})"

    def _level(self, name: str, causes: list[str]) -> Iterator[str]:
        draws = self.variation.observed[name][..., 0]
        if name != "mean":
            yield f"{'typically ' * bool(causes)}{_estimate(np.exp(np.median(draws, axis=1)))}."
        if name != "mean" and causes:
            low, high = np.exp(np.quantile(draws.mean(axis=0), [TAIL, 1 - TAIL]))
            yield (
                f"It varies {_number(high / low, 2)}-fold, from {_number(low)} to {_number(high)}, "
                f"over the middle {1 - 2 * TAIL:.0%} of the sites."
            )

    def _causes(self, name: str) -> Iterator[str]:
        variation = self.variation
        if variation.is_clear(name, (place := variation.with_place(name)).change):
            ends = [self._place(row) for row in (place.low, place.high)]
            if name == "shape":
                one, other = (self._ellipse(variation.held[name][:, row]) for row in place[1:])
                yield f"It varies with place: {one} near {ends[0]}, but {other} near {ends[1]}."
            else:
                yield f"With place, it is lowest near {ends[0]} and highest near {ends[1]}."
        for covariate, contrasts in self.effects.items():
            if variation.is_clear(name, contrasts[name].change):
                yield _effect(name, self.problem.table[covariate], contrasts[name])

    def _place(self, row: int) -> str:
        located = self.problem.schema.located(self.variation.table)
        located = located[list(self.problem.space.columns)]
        return f"({', '.join(f'{k} {_among(x.iloc[row], x)}' for k, x in located.items())})"

    def _direction(self, draws: Array) -> Iterator[str]:
        average = draws.mean(axis=1)
        clear = self.variation.is_clear("shape", average)
        yield f"on average, {self._ellipse(average) if clear else 'none is clearly preferred'}."

    def _ellipse(self, draws: Array) -> str:
        """From draws of a shape, (draw, entry)."""
        columns = self.problem.space.columns
        logs, axes = np.linalg.eigh(draws.mean(axis=0).reshape(len(columns), -1))
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(len(axes))])
        shortest, longest = (", ".join(f"{x:.2f}" for x in axes[:, i]) for i in (0, -1))
        way = f"along ({longest}) as along ({shortest})"
        if len(columns) == 2:
            degrees = round(math.degrees(math.atan2(axes[1, -1], axes[0, -1]))) % 180
            zero = "east" if self.problem.space.geometry == "sphere" else f"the {columns[0]} axis"
            way = f"at {degrees} degrees anticlockwise from {zero} as across"
        return f"the range is {_number(math.exp(np.ptp(logs)), 2)} times as long {way}"


def _effect(name: str, column: pd.Series, contrast: Contrast) -> str:
    low, high = _among(contrast.low, column), _among(contrast.high, column)
    covariate, change = column.name, contrast.change[:, 0]
    if name == "shape":
        return f"It changes with {covariate}, between {low} and {high}."
    verb = "rises" if change.mean() > 0 else "falls"
    size = change * np.sign(change.mean())
    amount = (
        f"by {_estimate(size)}" if name == "mean" else f"by a factor of {_estimate(np.exp(size))}"
    )
    return f"It {verb} {amount} as {covariate} goes from {low} to {high}."
