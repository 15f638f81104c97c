"""Settling ambiguous signs and labels in draws, without changing any field."""

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import defined_together
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Node, same_field

_CHECKED_DRAWS = 16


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
    return draws


def _harmless(problem: Problem, root: Node, old: dict[str, Array], new: dict[str, Array]) -> bool:
    places: set[tuple[int, ...]] = set()
    for name in root.depends:
        differs = old[name] != new[name]
        changed = np.argwhere(differs.reshape(*differs.shape[:2], -1).any(axis=2))
        places.update(map(tuple, changed[:: 1 + len(changed) // _CHECKED_DRAWS]))
    names = root.depends + root.reads
    pairs = [[{name: x[name][at] for name in names} for x in (old, new)] for at in places]
    return not pairs or same_field(root, problem.data.sites, pairs)
