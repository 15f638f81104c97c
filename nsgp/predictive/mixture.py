"""The mixture over posterior draws at all the predicted sites, within a limit on memory."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, memory_limit
from nsgp.data.sites import Sites
from nsgp.laws.base import Law, streamed_moments
from nsgp.laws.empirical import Bernoulli, Sample
from nsgp.machine.progress import is_live
from nsgp.observation.base import LawMaker
from nsgp.predictive import blocks
from nsgp.predictive.blocks import Components, Question
from nsgp.predictive.forecaster import Recipe, Reducer

# Components are kept up to this many draws x sites (512 MB), and this share of the memory that the
# process may use, so that several predictions fit at once. Beyond that they are made again.
_KEPT_COMPONENTS, _KEPT_SHARE = 32_000_000, 0.25
_COMPONENT_BYTES = 16


class Mixture:
    """Puts questions to the sites' `Law`, from the components if they are kept, or else afresh.

    Attributes:
        moments: The mean and the variance, (2, site).
        draws: For a joint prediction, (draw, site); otherwise None.
    """

    def __init__(self, forecaster: Recipe, sites: Sites, progress: bool, executor: Any) -> None:
        self.forecaster, self.sites, self._progress = forecaster, sites, progress
        capacity = min(_KEPT_COMPONENTS, int(_KEPT_SHARE * memory_limit() / _COMPONENT_BYTES))
        self._capacity = 2 * capacity // max(2, forecaster.parts)
        self._kept: Array | None = None
        self._law: LawMaker | None = None  # set once the moments replace the components
        if forecaster.joint or len(forecaster.values) * len(sites) <= self._capacity:
            out = np.empty((len(forecaster.values), forecaster.parts, len(sites)))
            keep = partial(_keep, out if executor is None else None)
            self._kept = self._run(keep, out, executor)
        self.draws = self._kept[:, 0] if forecaster.joint and self._kept is not None else None
        self.moments = self._average(_moments, executor=executor)
        if not forecaster.joint and forecaster.problem.observation.is_bernoulli(forecaster.target):
            self._kept, self._law = self.moments[None], _bernoulli

    def cdf(self, y: Array, upper: bool = False) -> Array:
        """As `Law.cdf`."""
        return self._average(lambda law, y: [law.cdf(y, upper), np.zeros(len(y))], y)[0]

    def ask(self, question: Question, count: int, *arrays: Array, executor: Any = None) -> Array:
        """Return `question(law, *arrays)`, which has `count` rows. The `arrays` are (site,)."""
        size, progress = len(self.sites), self._progress
        if not size:
            return np.empty((count, 0))
        if self._kept is None:
            each_tile = progress and is_live()  # a log would get lines for every tile
            reducer = partial(_gathered, question, arrays, self._capacity, each_tile)
            return self._run(reducer, np.empty((count, size)), executor)
        law, columns = self._law or _law_maker(self.forecaster), self.forecaster.columns
        return blocks.answer(question, law, [self._kept], size, columns, *arrays, progress=progress)

    def _average(self, question: Question, *arrays: Array, executor: Any = None) -> Array:
        """As `ask`, for a mean and a variance. If it can, it takes one draw at a time.

        A family's law cannot, since it merges the draws or spreads its points over them.
        """
        forecaster, observation = self.forecaster, self.forecaster.problem.observation
        if forecaster.joint or not (observation.is_normal(forecaster.target) or observation.warp):
            return self.ask(question, 2, *arrays, executor=executor)
        if self._kept is not None:
            return _streamed(question, arrays, forecaster, self._kept, slice(None))
        size = len(self.sites)
        return self._run(partial(_streamed, question, arrays), np.empty((2, size)), executor)

    def _run(self, reducer: Reducer, out: Array, executor: Any) -> Array:
        options = self._capacity, self._progress, executor
        return self.forecaster.run(self.sites, reducer, out, *options)


def _moments(law: Law) -> Array:
    return law.moments()


def _law_maker(forecaster: Recipe) -> LawMaker:
    observation, target = forecaster.problem.observation, forecaster.target
    if forecaster.joint:
        return lambda parts, *_: Sample(parts[0], observation.discrete and target == "response")
    return observation.laws(target, forecaster.values)


def _bernoulli(moments: Sequence[Array], *_: Any) -> Law:
    mean, variance = (x[:, 0] for x in moments)
    # The variance is p (1 - p), and has the digits of 1 - p that the mean has lost.
    return Bernoulli(mean, np.divide(variance, mean, np.ones(len(mean)), where=mean > 0))


def _keep(out: Array | None, forecaster: Recipe, components: Components, rows: Array) -> Array:
    """Write straight to `out`, unless that is in another process."""
    if out is not None:
        return blocks.fill(components, out, rows)
    return blocks.collect(components, (len(forecaster.values), forecaster.parts, len(rows)))


def _gathered(
    question: Question,
    arrays: tuple[Array, ...],
    capacity: int,
    progress: bool,
    forecaster: Recipe,
    components: Components,
    rows: Array,
) -> Array:
    """Answer from all the draws of a few sites at a time."""
    held = blocks.gather(components, len(forecaster.values), forecaster.parts, len(rows), capacity)
    law, given = _law_maker(forecaster), (a[rows] for a in arrays)
    columns = {key: x[rows] for key, x in forecaster.columns.items()}
    return blocks.answer(question, law, held, len(rows), columns, *given, progress=progress)


def _streamed(
    question: Question,
    arrays: tuple[Array, ...],
    forecaster: Recipe,
    components: Components,
    rows: Array | slice,
) -> Array:
    """Pool each draw's mean and variance, holding no other draw."""
    given, observation = [a[rows] for a in arrays], forecaster.problem.observation
    laws = (
        observation.laws(forecaster.target, [draw])([part[:, None] for part in parts], {}, None)
        for draw, parts in zip(forecaster.values, components, strict=True)
    )
    each = (question(law, *given) for law in laws)
    return streamed_moments((1, mean, variance) for mean, variance in each)
