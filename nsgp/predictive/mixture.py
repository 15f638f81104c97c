"""The mixture over posterior draws at all the predicted sites, within a limit on memory."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, memory_limit
from nsgp.data.sites import Sites
from nsgp.laws.base import Law, streamed_moments
from nsgp.laws.empirical import Sample
from nsgp.machine.progress import is_live
from nsgp.predictive import blocks
from nsgp.predictive.blocks import Components, Question
from nsgp.predictive.forecaster import Forecaster

# Components are kept up to this many draws x sites (512 MB), and this share of the memory that the
# process may use, so that several predictions fit at once. Beyond that they are made again.
_KEPT_COMPONENTS, _KEPT_SHARE = 32_000_000, 0.25
_COMPONENT_BYTES = 16
_STREAMED_SHARE = 8  # an average over the draws holds at most one part in so many of that limit


class Mixture:
    """Puts questions to the sites' `Law`, from the components if they are kept, or else afresh.

    Attributes:
        moments: The mean and the variance, (2, site).
        draws: For a joint prediction, (draw, site); otherwise None.
    """

    def __init__(self, forecaster: Forecaster, sites: Sites, progress: bool, executor: Any) -> None:
        self.forecaster, self.sites, self._progress = forecaster, sites, progress
        capacity = min(_KEPT_COMPONENTS, int(_KEPT_SHARE * memory_limit() / _COMPONENT_BYTES))
        self._capacity = 2 * capacity // max(2, forecaster.parts)
        self._kept: Array | None = None
        self._of_moments = None
        if forecaster.joint or len(forecaster.values) * len(sites) <= self._capacity:
            out = np.empty((len(forecaster.values), forecaster.parts, len(sites)))
            keep = partial(_keep, out if executor is None else None)
            self._kept = forecaster.run(sites, keep, out, self._capacity, progress, executor)
        self.draws = self._kept[:, 0] if forecaster.joint and self._kept is not None else None
        self.moments = self._ask(_moments, 2, (), _streamed, executor)
        if not forecaster.joint:
            self._of_moments = forecaster.problem.observation.law_of_moments(forecaster.target)
            self._kept = self._kept if self._of_moments is None else self.moments[None]

    def ask(self, question: Question, count: int, *arrays: Array) -> Array:
        """Return `question(law, *arrays)`, which has `count` rows. The `arrays` are (site,)."""
        return self._ask(question, count, arrays, _gathered)

    def cdf(self, y: Array, upper: bool = False) -> Array:
        return self._ask(partial(_cdf, upper), 2, (y,), _streamed)[0]

    def _ask(
        self,
        question: Question,
        count: int,
        arrays: tuple[Array, ...],
        afresh: Callable[..., Array],
        executor: Any = None,
    ) -> Array:
        forecaster, size, progress = self.forecaster, len(self.sites), self._progress
        if not size:
            return np.empty((count, 0))
        if self._kept is None:
            # A log would get lines for every tile.
            reducer = partial(afresh, question, arrays, self._capacity, progress and is_live())
            out = np.empty((count, size))
            return forecaster.run(self.sites, reducer, out, self._capacity, progress, executor)
        law_at = self._law_of_moments if self._of_moments else _laws(forecaster, slice(None))
        return blocks.answer(question, law_at, [self._kept], size, *arrays, progress=progress)

    def _law_of_moments(self, parts: Array, rows: slice) -> Law:
        assert self._of_moments is not None
        return self._of_moments(*parts[..., 0])


def _moments(law: Law) -> Array:
    return law.moments()


def _cdf(upper: bool, law: Law, y: Array) -> list[Array]:
    """With a variance, so that it is averaged over draws as the moments are."""
    return [law.cdf(y, upper), np.zeros(len(y))]


def _laws(
    forecaster: Forecaster, tile: Array | slice, draws: slice = slice(None)
) -> Callable[[Array, slice], Law]:
    """The `law_at` of `blocks.answer`, for a tile's sites and some of the draws."""
    observation, target = forecaster.problem.observation, forecaster.target
    if forecaster.joint:
        return lambda parts, _: Sample(parts[0], observation.discrete and target == "response")
    law = observation.laws(target, forecaster.values[draws])
    columns = {key: x[tile] for key, x in forecaster.columns.items()}
    return lambda parts, rows: law(list(parts), {key: x[rows] for key, x in columns.items()})


def _keep(out: Array | None, forecaster: Forecaster, components: Components, rows: Array) -> Array:
    """Write straight to `out`, unless that is in another process."""
    if out is not None:
        return blocks.fill(components, out, rows)
    return blocks.collect(components, (len(forecaster.values), forecaster.parts, len(rows)))


def _gathered(
    question: Question,
    arrays: tuple[Array, ...],
    capacity: int,
    progress: bool,
    forecaster: Forecaster,
    components: Components,
    rows: Array,
) -> Array:
    """Answer from all the draws of a few sites at a time."""
    held = blocks.gather(components, len(forecaster.values), forecaster.parts, len(rows), capacity)
    given = (a[rows] for a in arrays)
    law_at = _laws(forecaster, rows)
    return blocks.answer(question, law_at, held, len(rows), *given, progress=progress)


def _streamed(
    question: Question,
    arrays: tuple[Array, ...],
    capacity: int,
    progress: bool,
    forecaster: Forecaster,
    components: Components,
    rows: Array,
) -> Array:
    """Pool a mean and a variance over a few draws at a time, which never needs a file."""
    total, step = len(forecaster.values), max(1, capacity // (_STREAMED_SHARE * len(rows)))
    given = [a[rows] for a in arrays]

    def groups() -> Iterator[tuple[int, Array, Array]]:
        for first in range(0, total, step):
            count = min(step, total - first)
            # The last group reads to the end, so that the predictor finishes.
            some = itertools.islice(components, count if first + count < total else None)
            block = blocks.collect(some, (count, forecaster.parts, len(rows)))
            law_at = _laws(forecaster, rows, slice(first, first + count))
            mean, variance = blocks.answer(question, law_at, [block], len(rows), *given)
            yield count, mean, variance

    return streamed_moments(groups())
