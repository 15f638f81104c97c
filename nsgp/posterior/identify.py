"""Settling ambiguous signs and labels in draws, without changing any field."""

from collections.abc import Collection
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import defined_together
from nsgp.data.sites import take
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, Node, same_field, some_rows
from nsgp.posterior.twins import exchangeable, log_size, names_of
from nsgp.processes.base import Values

_CHECKED_DRAWS = 16
_COMPARED_SITES = 50  # whose ranges stand for a process's


def identified(problem: Problem, draws: dict[str, Array]) -> dict[str, Array]:
    """Apply each process's `identify` to draws, each (chain, draw, ...), where that is harmless.

    A process speaks for its own field only. Another may share the parameter, or a subclass may
    give it a new meaning, and then the draws are left as they are if the field would change.
    """
    for root in problem.roots.values():
        for node in root.walk():
            if not node.names or not any(np.size(value) for value in draws.values()):
                continue
            own = node.process.identify({key: x.copy() for key, x in node.own(draws).items()})
            settled = draws | {name: own[key] for key, name in node.names.items()}
            alone = all(root.depends.count(name) == 1 for name in node.names.values())
            trusted = alone and defined_together(node.process, "evaluate", "identify")
            if trusted or _harmless(problem, root, draws, settled):
                draws = settled
    return in_order_of_range(problem, draws)


def in_order_of_range(
    problem: Problem, draws: dict[str, Array], given: Collection[str] = ()
) -> dict[str, Array]:
    """Relabel processes that differ only in name, so that the first has the shortest range.

    Their prior and their likelihood are symmetric, so this is the posterior under that order.
    Those with a parameter that is `given` are left alone.
    """
    for twins in exchangeable(problem.roots, problem.layout, problem.data.sites):
        names = [names_of(gp, problem.layout) for gp in twins]
        if not draws[names[0][0]].size or any(name in given for own in names for name in own):
            continue
        sites = take(problem.data.sites, some_rows(problem.data.sites, _COMPARED_SITES))
        evaluator, shape = Evaluator(problem.roots, sites, 1), draws[names[0][0]].shape[:2]
        sizes = np.empty((len(twins), *shape))
        with np.errstate(all="ignore"):
            for i, gp in enumerate(twins):
                for at in np.ndindex(shape):
                    sizes[i][at] = log_size(gp, evaluator, {x: draws[x][at] for x in names[i]})
        places = (sizes.argsort(axis=0, kind="stable"), *np.indices(shape))
        for alike in zip(*names, strict=True):
            draws = draws | dict(
                zip(alike, np.array([draws[x] for x in alike])[places], strict=True)
            )
    return draws


def relabelled(problem: Problem, values: Values, given: Collection[str] = ()) -> dict[str, Any]:
    """As `in_order_of_range`, for one draw."""
    draws = {name: np.asarray(x)[None, None] for name, x in values.items()}
    return {name: x[0, 0] for name, x in in_order_of_range(problem, draws, given).items()}


def _harmless(problem: Problem, root: Node, old: dict[str, Array], new: dict[str, Array]) -> bool:
    places: set[tuple[int, ...]] = set()
    for name in root.depends:
        differs = old[name] != new[name]
        changed = np.argwhere(differs.reshape(*differs.shape[:2], -1).any(axis=2))
        places.update(map(tuple, changed[:: 1 + len(changed) // _CHECKED_DRAWS]))
    names = root.depends + root.reads
    pairs = [[{name: x[name][at] for name in names} for x in (old, new)] for at in places]
    return not pairs or same_field(root, problem.data.sites, pairs)
