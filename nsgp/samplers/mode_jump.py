"""Independence Metropolis from a mixture fitted in warm-up (after Giordani and Kohn 2010)."""

from collections.abc import Sequence

import numpy as np

from nsgp.common.arguments import Array, whole_number
from nsgp.samplers import mixture as mixtures
from nsgp.samplers.base import Sampler, State, Target, accept, check_entries

_SLOW = 0.65  # the lag-one autocorrelation below which the other sampler needs no help


class ModeJump(Sampler):
    """Jumps to points drawn from a mixture q of t distributions, crossing between modes.

    A proposal y is accepted with the probability `min(1, p(y) q(x) / (p(x) q(y)))`. It complements
    another sampler of the same block, of up to about 30 entries. It learns the mixture from the
    warm-up, and stays idle if the other sampler mixes well by itself: if no entry's lag-one
    autocorrelation is above 0.65. It reports the `jumps` accepted in `Fit.stats`.

    Args:
        steps: Proposals in each sweep, which cost a density each.
        mirrored: The places in the block, from 0, of entries whose signs can all be reversed
            without changing the density.
        leading: If given, only the entries at these places jump, and the others keep their
            regression residuals. It cannot be given with `mirrored`.
        always: Whether to jump even if the other sampler mixed well in the warm-up.
    """

    always = False  # for instances that were pickled without it

    def __init__(
        self,
        steps: int = 24,
        mirrored: Sequence[int] = (),
        leading: Sequence[int] = (),
        always: bool = False,
    ) -> None:
        if len(mirrored) and len(leading):
            raise ValueError("ModeJump takes mirrored or leading entries, not both")
        self.steps, self.mirrored = whole_number(steps, "steps"), list(mirrored)
        self.leading, self.always = list(leading), bool(always)

    @property
    def _jumping(self) -> list[int] | slice:
        return self.leading or slice(None)

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        check_entries(self.mirrored, len(x), "mirrored")
        check_entries(self.leading, len(x), "leading", once=True)
        empty = np.empty((0, len(x)))
        return {"mixture": None, "points": empty, "moves": empty, "last": x}

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        points, path = x[None], [0]
        if (mixture := state["mixture"]) is not None:
            here = x[self._jumping]
            signs = mixtures.mirror_signs(len(here), self.mirrored)
            points = np.vstack([here, mixtures.draw(mixture, signs, self.steps, rng)])
            proposal = mixtures.log_density(mixture, signs, points)
            if self.leading:
                points = x + (points - here) @ state["regression"]
            path = jumps(target, points, proposal, rng)
        kept = path[: 0 : -max(1, self.steps // 3)][::-1]  # about three, with the last
        state["visited"], state["stats"] = points[[0, *kept]], {"jumps": len(set(path)) - 1.0}
        return points[path[-1]]

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        if iteration >= mixtures.SETTLED * warmup:
            state["points"] = np.vstack([state["points"], state["visited"]])
            state["moves"] = np.vstack([state["moves"], state["visited"][0] - state["last"]])
        state["last"] = x
        if iteration + 1 in [int(share * warmup) for share in mixtures.REFITS]:
            self._refit(state)
        if iteration + 1 == warmup:
            state["points"] = state["moves"] = np.empty((0, len(x)))
            state.pop("borrowed", None)

    def _refit(self, state: State) -> None:
        every = mixtures.with_borrowed(state, "points")
        points, moves = every[:, self._jumping], state["moves"][:, self._jumping]
        size = points.shape[1]
        useful = len(moves) > mixtures.FEWEST_DRAWS + size and np.all(points.var(axis=0) > 0)
        if useful and state["mixture"] is None and not self.always:
            useful = np.max(1 - 0.5 * np.mean(moves**2, axis=0) / points.var(axis=0)) > _SLOW
        if not useful:
            state["mixture"] = None
            return
        signs = mixtures.mirror_signs(size, self.mirrored)
        fitted = mixtures.fit(points, signs, mixtures.distinct(points))
        state["mixture"] = mixtures.make(*mixtures.proposal(points, signs, fitted))
        if self.leading:
            centred = every - every.mean(axis=0)
            state["regression"] = np.linalg.lstsq(centred[:, self.leading], centred)[0]
            # The proposal's density needs this exactly, which a fit of low rank would not give.
            state["regression"][:, self.leading] = np.eye(size)

    def adapt_across_chains(self, state: State, others: Sequence[State]) -> None:
        if "points" in state:  # a subclass may keep its state in another way
            state["borrowed"] = mixtures.borrowed([other["points"] for other in others])


def jumps(
    target: Target, points: Array, proposal: Sequence[float], rng: np.random.Generator
) -> list[int]:
    """Independence Metropolis from the first point, with the others proposed in turn.

    `proposal` has their log densities. Return which point the chain is at, first and after each.
    """
    path, current = [0], target.log_density(points[0]) - proposal[0]
    for i in range(1, len(points)):
        weight = target.log_density(points[i]) - proposal[i]
        if accepted := accept(weight - current, rng):
            current = weight
        path.append(i if accepted else path[-1])
    return path
