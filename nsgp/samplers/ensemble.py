"""emcee's ensemble moves (Foreman-Mackey et al. 2013) as one update in a sweep."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsgp.checks import Array, whole_number
from nsgp.samplers.base import Sampler, State, Target, accept

_NAMED_MOVES = {"stretch": "StretchMove", "de": "DEMove"}


class Ensemble(Sampler):
    """Proposals built from the positions of other walkers.

    Each chain becomes an ensemble whose walkers are whole copies of the model's state. A walker
    is accepted under its own conditional density, and the sweep's other samplers update every
    walker, so the joint posterior is invariant.

    Args:
        walkers: At least twice the block's size. By default two more than that, and at least 8.
        moves: "stretch", "de" (differential evolution), one of emcee's red-blue moves, or a list
            of any of those or of (move, weight) pairs.
    """

    def __init__(self, walkers: int | None = None, moves: Any = "stretch") -> None:
        self.walkers = None if walkers is None else whole_number(walkers, "walkers")
        listed = moves if isinstance(moves, list | tuple) else [moves]
        pairs = [item if isinstance(item, list | tuple) else (item, 1.0) for item in listed]
        self.moves = [_move(move) for move, _ in pairs]
        weights = np.array([weight for _, weight in pairs], dtype=float)
        if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError(f"the moves' weights must not be negative or all zero: {weights}")
        self.weights = weights / weights.sum()

    def walker_count(self, size: int) -> int:
        least = max(2 * size, *(2 * move.nsplits for move in self.moves))
        if self.walkers is None:
            return max(least + 2, 8)
        if self.walkers < least:
            raise ValueError(
                f"Ensemble needs at least {least} walkers for a block of {size} parameters, "
                f"but has {self.walkers}; add walkers or use a smaller block"
            )
        return self.walkers

    def step(self, target: Target, x: Array, state: State, rng: np.random.Generator) -> Array:
        raise TypeError("Ensemble moves all walkers together; call step_walkers")

    def step_walkers(
        self,
        targets: Sequence[Target],
        points: Array,
        states: Sequence[State],
        rng: np.random.Generator,
    ) -> Array:
        # emcee's `propose` assumes one density for all walkers, so only its proposals are used.
        move = copy.copy(self.moves[rng.choice(len(self.moves), p=self.weights)])
        legacy = np.random.RandomState(rng.integers(2**32, size=4))
        points = points.copy()
        move.setup(points)
        groups = rng.permutation(len(points)) % move.nsplits
        for group in range(move.nsplits):
            moving = np.flatnonzero(groups == group).tolist()
            others = [points[groups == other] for other in range(move.nsplits) if other != group]
            proposals, factors = move.get_proposal(points[moving], others, legacy)
            for walker, proposal, factor in zip(moving, proposals, factors, strict=True):
                density = targets[walker].log_density
                accepted = accept(factor - density(points[walker]) + density(proposal), rng)
                states[walker]["stats"] = {"acceptance": float(accepted)}
                if accepted:
                    points[walker] = proposal
        return points


def _move(move: Any) -> Any:
    import emcee

    if isinstance(move, str) and move in _NAMED_MOVES:
        return getattr(emcee.moves, _NAMED_MOVES[move])()
    if not isinstance(move, emcee.moves.RedBlueMove):
        raise ValueError(
            f"a move must be one of {list(_NAMED_MOVES)} or an emcee red-blue move, not {move!r}"
        )
    if type(move).get_proposal is emcee.moves.DESnookerMove.get_proposal:
        raise ValueError(
            "emcee's DESnookerMove has a wrong Hastings factor in version 3.1.6 and would bias "
            "the posterior; use DEMove"
        )
    return move
