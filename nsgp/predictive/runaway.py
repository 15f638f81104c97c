"""Fields that leave the scale of the data, and the covariates that take them there."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, frame_of, take, unlocate
from nsgp.fields import TIME_RANGE
from nsgp.posterior.covariance import kind_of
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.training_data import TrainingData
from nsgp.posterior.tree import Evaluator, some_rows
from nsgp.predictive.altered_rows import levels_of
from nsgp.processes.base import Values

# A mean that lies so many times the data's range beyond them, or an SD so large, is absurd.
ABSURD = 3.0
LEAST_ROWS = 10  # fewer do not show the data's range
_SITES, _DRAWS = 200, 16
# Over its usual value, the factor from which an absurd SD or nugget has run away. A smooth trend
# can need a vast SD, but needs it everywhere.
_SD_FACTOR = 10.0
_RANGE_FACTOR = 300.0  # either way
_TITLES = {"mean": "mean", "sd": "SD", "nugget": "nugget", "anisotropy": "range"}
_TITLES[TIME_RANGE] = "range in time"


def _latent_limits(problem: Problem) -> tuple[float, float]:
    """The least and the greatest z that the training rows show."""
    return problem.observation.limits("process", {}, {})


class _Field:
    """One field's size over some draws.

    For the mean that is its distance from the middle of the data, and for the SD and the nugget
    their value; each is a root mean square on z's scale. For a range it is the mean logarithm.

    Attributes:
        usual: The median size at the training sites.
    """

    def __init__(self, problem: Problem, slot: str, values: Sequence[Values], known: Sites) -> None:
        self.problem, self.slot, self.values = problem, slot, values[:_DRAWS]
        self.kind, self.gp = kind_of(slot), problem.covariance.owner(slot)
        self.is_range, self.title = self.kind in ("anisotropy", TIME_RANGE), _TITLES[self.kind]
        if self.gp is not None and self.gp.name is not None:
            self.title += f" of {self.gp.name!r}"
        # An SD is for a unit of its process's `by`, and the data's scale for a typical row.
        self._unit = self.gp.axes.typical_multiplier(problem.data.sites) if self.gp else 1.0
        self.usual = float(np.median(self.size(known)))

    def size(self, sites: Sites) -> Array:
        evaluator, root = Evaluator({}, sites, 1), self.problem.roots[self.slot]
        draws = np.array([evaluator.field(root, values) for values in self.values])
        if self.is_range:
            logs = draws if draws.ndim == 2 else np.log(np.einsum("snii->sn", draws)) / 2
            return logs.mean(axis=0)
        middle = np.mean(_latent_limits(self.problem))
        sizes = draws - middle if self.slot == "mean" else self._unit * np.exp(draws)
        return np.sqrt(np.mean(sizes**2, 0))

    def growth(self, sites: Sites) -> Array:
        change = self.size(sites) - self.usual
        return np.nan_to_num(np.abs(change) if self.is_range else change, nan=np.inf)

    def has_run_away(self, sites: Sites) -> Array:
        growth = self.growth(sites)
        if self.is_range:
            return growth > np.log(_RANGE_FACTOR)
        least = 0 if self.slot == "mean" else (_SD_FACTOR - 1) * self.usual
        return growth > max(least, ABSURD * np.ptp(_latent_limits(self.problem)))

    def covariate_behind(self, site: Sites) -> Any:
        """The one whose typical value would undo most of the growth, if that is a third of it."""
        problem, left = self.problem, {None: 2 / 3 * self.growth(site)[0]}
        for name in (x for x in problem.data.table.columns if x in problem.covariates[self.slot]):
            frame = frame_of(site).copy()
            frame[name] = problem.data.table[name].array[[levels_of(problem.data, name).typical]]
            with contextlib.suppress(Exception):  # a formula or a plugin may refuse such a row
                left[name] = self.growth(Sites(frame, problem.data.schema))[0]
        return min(left, key=left.__getitem__)

    def cause_and_cure(self, site: Sites) -> str:
        keyword, title = self.kind, self.title
        if (name := self.covariate_behind(site)) is not None:
            return (
                f"The covariate {name!r} takes the {title} there. Check its values and units, or "
                f"leave it out of {keyword}=. A long-tailed one should act through its ranks, as "
                "in nsgp.BoundedMultiscale."
                + " If its effect is known to carry on so far, all is well."
                * (keyword == "mean")
            )
        return (
            f"The {title} changes with place more than the data support. Give {keyword}= a "
            "tamer process, such as nsgp.BoundedMultiscale(levels=1), or 'constant'."
        )


def _sample(data: TrainingData) -> Sites:
    return take(data.sites, some_rows(data.sites, _SITES))


def explanation(problem: Problem, values: Sequence[Values], site: Sites, nugget: bool) -> str:
    """Which field makes the prediction at one site so large, and what to do about it."""
    slots = ["mean", *(gp.sd for gp in problem.covariance.processes), *["nugget"] * nugget]
    known = _sample(problem.data)
    with np.errstate(all="ignore"):
        fields = [_Field(problem, slot, values, known) for slot in slots]
        grown = max(fields, key=lambda field: field.growth(site)[0])
        if grown.growth(site)[0] > max(grown.usual, np.ptp(_latent_limits(problem)) / 4):
            return grown.cause_and_cure(site)
    largest = max((x for x in fields if x.slot != "mean"), key=lambda field: field.usual)
    size = f"The {largest.title} is about {largest.usual:.3g} on z's scale."
    if (advice := problem.observation.tail_advice()) is not None:
        return f"{size} So rare huge values decide the mean and the SD{advice}"
    return (
        f"{size} The data do not limit it so far from them. Predict nearer to the data, or give "
        "that field a tighter prior."
    )


def _between(data: TrainingData, known: Sites) -> Sites:
    """The rows, each moved halfway to another, so that some fall in any gaps among them."""
    others = np.random.default_rng(0).permutation(len(known))
    points = unlocate(known, (known.scaled + known.scaled[others]) / 2)
    frame = frame_of(known).copy()
    for name, column in zip(data.space.columns, points.T, strict=True):
        frame[name] = pd.Series(column, frame.index).array
    return Sites(frame, data.schema)


def of_fields(draws: Draws) -> Iterator[str]:
    """A message for each field that has run away, at the training sites or between them."""
    problem, values = draws.problem, draws.choose(draws.count(None, _DRAWS))
    if len(problem.y) < LEAST_ROWS:
        return
    places = {"at the training sites": (known := _sample(problem.data))}
    with contextlib.suppress(ValueError):
        places["between the training sites"] = _between(problem.data, known)
    for slot in (slot for slot, root in problem.roots.items() if root.depends):
        field = _Field(problem, slot, values, known)
        for where, sites in places.items():
            try:
                if not field.has_run_away(sites).any():
                    continue
            except Exception:  # a formula or a plugin may have values at the training rows alone
                continue
            site = take(sites, [field.growth(sites).argmax()])
            size, usual = field.size(site)[0], field.usual
            change = f"reaches {size:.3g}, where it is usually {usual:.3g}"
            if field.is_range:
                change = f"reaches {np.exp(size - usual):.3g} times its usual value"
            elif slot == "mean":
                change = f"lies up to {size:.3g} from the middle of the data"
            yield (
                f"The {field.title} has run away: {where} it {change}. Predictions there cannot "
                f"be trusted, and more draws or sample() will not mend the model. "
                f"{field.cause_and_cure(site)}"
            )
            break
