"""emcee's ensemble moves (Foreman-Mackey et al. 2013) as one update in a sweep."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, whole_number
from nsgp.samplers.base import Sampler, State, Target, accept

_NAMED_MOVES = {"stretch": "StretchMove", "de": "DEMove"}


class Ensemble(Sampler):
    """Proposals built from the positions of other walkers, with emcee's moves.

    With w and v other walkers, "stretch" proposes `w + c (x - w)` for a random c from 1/2 to 2, and
    "de" proposes `x + g (w - v)`, with g near `2.38 / sqrt(2 k)` for k entries.

    Each chain becomes an ensemble whose walkers are whole copies of the model's state. A walker is
    accepted under its own conditional density, and the sweep's other samplers update every walker,
    so the joint posterior is invariant, and a sweep costs that many times more. It needs no
    gradient, and reports `acceptance` in `Fit.stats`.

    Args:
        walkers: At least twice the block's size. By default two more than that, and at least 8.
            emcee's `KDEMove` needs those two, and `WalkMove(s)` needs 2 s.
        moves: "stretch", "de" (differential evolution), one of emcee's red-blue moves, or a list of
            any of those or of (move, weight) pairs, from which each sweep draws one.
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
        default = max(least + 2, 8)
        least = max(least, *(_least_walkers(move, size) for move in self.moves))
        if self.walkers is None:
            return max(default, least)
        if self.walkers < least:
            raise ValueError(
                f"Ensemble needs at least {least} walkers for a block of {size} parameters "
                f"with these moves, but has {self.walkers}; add walkers or use a smaller block"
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
            try:
                proposals, factors = move.get_proposal(points[moving], others, legacy)
            except np.linalg.LinAlgError:
                if not _is_kde(move):
                    raise
                # The others lie in a plane. That does not depend on these, so they may stay put.
                proposals, factors = points[moving], np.full(len(moving), -np.inf)
            for walker, proposal, factor in zip(moving, proposals, factors, strict=True):
                density = targets[walker].log_density
                accepted = accept(factor - density(points[walker]) + density(proposal), rng)
                states[walker]["stats"] = {"acceptance": float(accepted)}
                if accepted:
                    points[walker] = proposal
        return points


def _is_kde(move: Any) -> bool:
    import emcee

    return isinstance(move, emcee.moves.KDEMove)


def _least_walkers(move: Any, size: int) -> int:
    """Enough that the walkers outside the largest group can make a proposal."""
    import emcee

    name, others = type(move).__name__, size + 1 if _is_kde(move) else 2
    if move.nsplits < 2:
        raise ValueError(f"{name} needs nsplits of at least 2, so that some walkers stand still")
    if isinstance(move, emcee.moves.WalkMove) and move.s is not None:
        others = whole_number(move.s, f"s, the number of walkers that guide a {name},", 2)
    if isinstance(move, emcee.moves.StretchMove) and (not 0 < move.a < np.inf or move.a == 1):
        raise ValueError(f"{name} needs a stretch a above 1 to move the walkers, not {move.a!r}")
    if isinstance(move, emcee.moves.DEMove) and move.gamma0 == 0:
        raise ValueError(f"{name} needs a gamma0 other than 0 to move the walkers")
    return -(-others * move.nsplits // (move.nsplits - 1))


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
