"""NUTS in the metric of one component of a mixture, and jumps between the components.

The component k is an auxiliary variable, drawn in proportion to its share r_k(x) of the mixture
(Pompe, Holmes and Latuszynski 2020). NUTS then moves under `p(x) r_k(x)`, which is nearly that
component wherever the mixture is nearly p. So the mixture affects speed alone.
"""

import math
from collections.abc import Sequence

import numpy as np

from nsgp.common.arguments import Array
from nsgp.samplers import mixture as mixtures
from nsgp.samplers import mixture_metric, mode_jump
from nsgp.samplers.adaptation import gain, start_step
from nsgp.samplers.base import Relaxed, State, Target, check_entries
from nsgp.samplers.nuts import LONGEST_STEP, NUTS, transition

# Jumps are proposed until about so many are accepted in a sweep, within these limits.
_WANTED_JUMPS, _FEWEST_JUMPS, _MOST_JUMPS = 2.5, 4, 24
# Below these rates of acceptance, jumps of all entries and of some do not repay their likelihoods.
_LEAST_RATES = (0.005, 0.045)
# Above this rate they hardly need NUTS, which then makes only this share of the sweeps.
_AMPLE_RATE, _LEAST_SHARE = 0.35, 1 / 3
_FIRST_RATE, _FORGETTING = 0.2, 0.02
_DEPTH, _STEPS_TO_CROSS = 4, 4.0  # a trajectory may be 2^depth steps, or last so long if longer


class MixtureNUTS(NUTS):
    """NUTS whose metric follows a mixture learnt in warm-up, with jumps drawn from that mixture.

    A sweep makes 4 to 24 proposals as `ModeJump` does. It then draws a component k in proportion to
    its share `r_k(x)` of the mixture, and runs NUTS on `p(x) r_k(x)` in that component's metric.

    It suits a posterior that is curved, skewed or has several modes, in up to about 30 entries.
    `Fit.stats` has NUTS's statistics and the `jumps` accepted. Where over 35% are, NUTS may run in
    only a third of the sweeps; the others have no `steps`, and repeat its last `acceptance` and
    `energy`.

    Args:
        target_accept: As for `NUTS`.
        leading: Places in the block, from 0. If given, the mixture is of these entries alone, and
            only they jump. The others should be nearly independent of them.
        mirrored: The places of leading entries whose signs can all be reversed without changing the
            density.
    """

    def __init__(
        self, target_accept: float = 0.8, leading: Sequence[int] = (), mirrored: Sequence[int] = ()
    ) -> None:
        super().__init__(target_accept)
        self.leading, self.mirrored = list(leading), list(mirrored)

    def _places(self, size: int) -> Array:
        return np.array(self.leading) % size if self.leading else np.arange(size)

    def start(self, x: Array, covariance: Array, warmup: int) -> State:
        check_entries(self.leading, len(x), "leading", once=True)
        check_entries(self.mirrored, len(x), "mirrored")
        places = self._places(len(x))
        if not {i % len(x) for i in self.mirrored} <= set(places):
            raise ValueError(f"the mirrored entries {self.mirrored!r} must be among the leading")
        return super().start(x, covariance, warmup) | {
            "mixture": None,
            "visited": np.empty((0, 2, len(places))),
            "log_steps": np.empty(0),
            "jump_rate": _FIRST_RATE,
            "share": 1.0,
            "remaining": warmup,
        }

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        jumps, start = 0, x
        if state["mixture"] is None:
            x = super().step(target, x, state, rng)
        else:
            start, jumps = self._jump(target, x, state, rng)
            if rng.random() < state["share"]:
                x = self._within_component(target, start, state, rng)
            else:
                x, state["stats"] = start, state["stats"] | {"diverging": 0.0, "steps": 0.0}
        state["stats"]["jumps"] = float(jumps)
        if state["remaining"]:
            state["ends"] = np.array([[y, target.relaxed(y).gradient] for y in (start, x)])
        return x

    def _jump(
        self, target: Target, x: Array, state: State, rng: np.random.Generator
    ) -> tuple[Array, int]:
        places, count = self._places(len(x)), _proposals(state)
        points, signs = x[None].repeat(count + 1, axis=0), np.ones((1, len(places)))
        points[1:, places] = mixtures.draw(state["mixture"], signs, count, rng)
        proposal = mixtures.log_density(state["mixture"], signs, points[:, places])
        path = mode_jump.jumps(target, points, proposal, rng)
        return points[path[-1]], len(set(path)) - 1

    def _within_component(
        self, target: Target, x: Array, state: State, rng: np.random.Generator
    ) -> Array:
        places, flows = self._places(len(x)), state["flows"]
        share = mixture_metric.Share(state["mixture"], len(flows["centre"]), x[places], rng)
        local = dict(state)
        for key in mixture_metric.FLOW:
            own, local[key] = flows[key][share.component], state["others"][key].copy()
            local[key][places if own.ndim == 1 else (places[:, None], places)] = own

        def relaxed(y: Array) -> Relaxed:
            value, gradient, violation, normal = target.relaxed(y)
            (log_share, slope), gradient = share(y[places]), gradient.copy()
            gradient[places] += slope
            return Relaxed(value + log_share, gradient, violation, normal)

        def log_density(y: Array) -> float:
            return target.log_density(y) + share(y[places])[0]

        depth = max(_DEPTH, math.ceil(math.log2(_STEPS_TO_CROSS / state["step"])))
        given = Target(log_density, relaxed, target.wall)
        x = transition(self, given, x, local, rng, min(depth, self.max_depth))
        state.update({key: local[key] for key in ("shortened", "contact", "stats")})
        return x

    def adapt(self, x: Array, state: State, iteration: int, warmup: int) -> None:
        ends, places, step = state.pop("ends"), self._places(len(x)), state["step"]
        state["gradient"], state["remaining"] = ends[1, 1], warmup - iteration - 1
        super().adapt(x, state, iteration, warmup)
        if state["mixture"] is not None:
            self._tune(state, step, iteration)
        if iteration >= mixtures.SETTLED * warmup:
            state["visited"] = np.concatenate([state["visited"], ends[..., places]])
        if iteration + 1 in [int(share * warmup) for share in mixtures.REFITS]:
            self._refit(state, places)
        if not state["remaining"]:
            if len(log_steps := state["log_steps"]):
                # Its last value suits wherever the chain happened to be.
                state.update(start_step(math.exp(np.median(log_steps))))
                if state["jump_rate"] > _AMPLE_RATE and len(places) == len(x):
                    state["share"] = _LEAST_SHARE
            state["visited"], state["log_steps"] = state["visited"][:0], log_steps[:0]
            state.pop("borrowed", None)

    def adapt_across_chains(self, state: State, others: Sequence[State]) -> None:
        state["borrowed"] = mixtures.borrowed([other["visited"] for other in others])

    def _tune(self, state: State, step: float, iteration: int) -> None:
        rate = state["stats"]["jumps"] / _proposals(state)
        state["jump_rate"] += _FORGETTING * (rate - state["jump_rate"])
        # Dual averaging would start afresh with each of NUTS's own metrics, which are not used.
        excess = (state["stats"]["acceptance"] - self.target_accept) * (not state["shortened"])
        state.update(start_step(min(step * math.exp(gain(iteration) * excess), LONGEST_STEP)))
        state["log_steps"] = np.append(state["log_steps"], math.log(state["step"]))

    def _refit(self, state: State, places: Array) -> None:
        size = len(state["centre"])
        signs = mixtures.mirror_signs(size, self.mirrored)
        points, scores = mixtures.with_borrowed(state, "visited").swapaxes(0, 1)
        pressure = state["pressure"][np.ix_(places, places)]
        if (found := mixture_metric.fit(points, scores, signs[:, places], pressure)) is None:
            return
        state["mixture"], state["flows"] = found
        axes, rest = np.eye(size), np.setdiff1d(np.arange(size), places)
        axes[np.ix_(rest, rest)] = np.linalg.cholesky(state["root"][rest] @ state["root"][rest].T)
        others = state["centre"], axes, np.linalg.inv(axes), np.ones(size)
        state["others"] = dict(zip(mixture_metric.FLOW, others, strict=True))


def _proposals(state: State) -> int:
    some = state["visited"].shape[2] < len(state["centre"])
    if state["jump_rate"] < _LEAST_RATES[some]:
        return _FEWEST_JUMPS
    return int(min(max(_WANTED_JUMPS / state["jump_rate"], _FEWEST_JUMPS), _MOST_JUMPS))
