"""A family's response, or its expectation, from components on z's scale.

`Outcomes` has the summaries of `mixture`. Each is given the components' parts, then the family's
columns at the sites, then any y.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import overrides
from nsgp.families.base import sample
from nsgp.families.binomial import Binomial
from nsgp.families.counts import NegativeBinomial, Poisson
from nsgp.families.student import StudentT
from nsgp.posterior.observations import PREFIX, Observations
from nsgp.posterior.problem import Problem
from nsgp.predictive import linked, mixture, responses, simulated
from nsgp.predictive.law import Latent, Law
from nsgp.processes.base import Values

_LAWS: dict[type, dict[str, Any]] = {
    Binomial: {"response": responses.Successes, "mean": linked.Prevalence},
    Poisson: {"response": responses.Counts, "mean": linked.Rate},
    NegativeBinomial: {"response": responses.Counts, "mean": linked.Rate},
    StudentT: {"response": responses.HeavyTailed},
}
_SIMULATED_SITES = 64  # at a time, since each holds thousands of values


def through_family(problem: Problem, target: str) -> bool:
    """Whether the target is other than a normal, or a transform of one, in each draw."""
    rows = problem.observations
    if rows is None or rows.side is not None or target == "process":
        return False
    return target == "response" or not rows.heavy_tailed


class Outcomes:
    """The mixture over some draws.

    The parts of a component are its mean, its variance and, if `apart`, its nugget. If
    `resampled`, the draws differ between sites, and the family's parameters follow as more parts.
    """

    def __init__(
        self,
        observations: Observations,
        target: str,
        values: Sequence[Values],
        keys: Sequence[str],
        resampled: bool = False,
    ) -> None:
        """`keys` are those of the columns."""
        family = self.family = observations.family
        self.target, self.keys, self.count = target, list(keys), len(values)
        self.apart, self.resampled = target == "mean" or observations.heavy_tailed, resampled
        self.parameters = {
            name.removeprefix(PREFIX): np.array([x[name] for x in values], float)
            for name in observations.parameters
        }
        self.law: Any = None
        for base, laws in _LAWS.items():
            if isinstance(family, base) and not overrides(family, base, "log_density"):
                self.law = laws[target]
        if self.law is responses.Successes and "trials" not in keys:
            self.law = responses.Binary
        self.defaults: dict[str, Any] = {}
        if isinstance(family, Binomial):
            self.defaults["trials"] = 1.0
        if isinstance(family, Poisson | NegativeBinomial):
            self.defaults["exposure"] = 1.0
        if isinstance(family, NegativeBinomial) and "dispersion" not in self.parameters:
            self.defaults["dispersion"] = family.dispersion
        if isinstance(family, StudentT) and "df" not in self.parameters:
            self.defaults["df"] = family.df

    def _latent(self, parts: Sequence[Array], columns: Sequence[Array], draw: Any) -> Latent:
        own = parts[2 + self.apart :] if self.resampled else None
        parameters = [x[draw] for x in self.parameters.values()] if own is None else own
        values = self.defaults | dict(zip(self.parameters, parameters, strict=True))
        values |= zip(self.keys, columns, strict=True)
        return Latent(parts[0], parts[1], parts[2] if self.apart else np.zeros(()), values)

    def moments(self, components: mixture.Components, *columns: Array) -> Array:
        each = (self._latent(parts, columns, i) for i, parts in enumerate(components))
        if self.law is None:
            return simulated.moments(self.family, self.target, self.count, each)
        return mixture.moments(self.law.moments(self.family, latent) for latent in each)

    def pooled(self, mean: Array, variance: Array) -> Array | None:
        """One component, (1, part, site), with the same law as those of these `moments`, if any."""
        if self.law is not responses.Binary or self.parameters:
            return None
        # The variance is p (1 - p), and has the digits of 1 - p that the mean has lost.
        return np.array([[2 * np.log(mean) - np.log(variance), np.zeros(len(mean))]])

    def observe(
        self, draw: int, process: Array, nugget: Array, columns: Sequence[Array], rng: Any
    ) -> Array:
        """From one draw's joint sample of the process to one of the target."""
        latent = self._latent((process, np.zeros(len(process)), nugget), columns, draw)
        if self.target == "mean" and self.law is None:
            return simulated.expected(self.family, latent, rng)
        if self.target == "mean":
            return self.law.moments(self.family, latent)[0]
        if self.apart:
            return sample(self.family, process, {**latent.values, "nugget": nugget}, rng)
        z = process + nugget * rng.standard_normal(len(process))
        return sample(self.family, z, latent.values, rng)

    def _laws(self, arrays: Sequence[Array]) -> Iterator[tuple[slice, Law]]:
        cut = len(arrays) - len(self.keys)
        given = self._latent(arrays[:cut], [x[:, None] for x in arrays[cut:]], slice(None))
        shape = given.mean.shape
        values = {key: np.broadcast_to(x, shape) for key, x in given.values.items()}
        latent = given._replace(nugget=np.broadcast_to(given.nugget, shape), values=values)
        if self.law is not None:
            yield slice(None), self.law(self.family, latent)
            return
        for piece in range(math.ceil(shape[0] / _SIMULATED_SITES)):
            rows = slice(piece * _SIMULATED_SITES, (piece + 1) * _SIMULATED_SITES)
            yield rows, simulated.Simulated(self.family, latent.take(rows), self.target)

    def _ask(
        self, arrays: Sequence[Array], size: int, question: Callable[[Law, slice], Any]
    ) -> Array:
        out = np.empty((size, len(arrays[0])))
        for rows, law in self._laws(arrays) if out.size else ():
            out[:, rows] = np.vstack(question(law, rows))
        return out

    def tails(self, *arrays: Array, upper: bool = False) -> Array:
        """As `mixture.tail`, but for arrays (site, draw)."""
        return self._ask(arrays[:-1], 1, lambda law, rows: [law.tail(arrays[-1][rows], upper)])[0]

    def quantiles(self, *arrays: Array, levels: Array) -> Array:
        return self._ask(arrays, len(levels), lambda law, _: [law.quantiles(levels)])

    def scores(self, *arrays: Array, levels: Array) -> Array:
        def question(law: Law, rows: slice) -> list[Array]:
            y = arrays[-1][rows]
            return [law.crps(y), law.log_density(y), law.quantiles(levels)]

        return self._ask(arrays[:-1], 2 + len(levels), question)

    def left_out(self, *arrays: Array, levels: Array) -> Array:
        """P(Y < y), P(Y <= y), the CRPS, and the quantiles at `levels`."""

        def question(law: Law, rows: slice) -> list[Array]:
            below = law.tail(y := arrays[-1][rows])
            short = law.tail(y - 1) if self.family.discrete else below
            return [short, below, law.crps(y), law.quantiles(levels)]

        return self._ask(arrays[:-1], 3 + len(levels), question)
