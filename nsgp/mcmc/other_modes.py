"""A search for other modes, in each of which every chain is placed early in its warm-up.

A mixture that is learnt in warm-up then covers them all, however rarely a chain would cross.
"""

from collections.abc import Callable, Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.objective import Objective
from nsgp.mcmc.reflection import find_reflections
from nsgp.mcmc.replica import ChainState
from nsgp.samplers.mixture import mirror_signs

KEY = "modes"  # among a Laplace approximation's arrays
FIRST = "tour"  # the key, as files spell it, of the mode that a chain visits first
_STARTS = 16
# Of the starts, in each entry's scale and at most in its prior's SD: further out, a link is flat.
_SCATTER, _WIDEST = 1.5, 0.5
_ROUGH = 0.3  # the log density that an optimiser may leave to gain
_MOST_MODES, _DEEPEST = 4, 10.0  # so far below the best, even a wide mode has little weight
_SAME = 3.0  # modes are one if they are within so many SDs, under the curvature at the higher
_VISITS = (0.05, 0.45)  # shares of the warm-up


def find_modes(
    laplace: Laplace, block: Array, rng: np.random.Generator, tick: Callable[[], object]
) -> Array:
    """The best distinct modes, (mode, size), from starts that scatter the entries in `block`."""
    objective = Objective(laplace.posterior, tick)
    layout, h = laplace.posterior.layout, laplace.hierarchy
    maxima = sorted(_local_maxima(laplace, objective, block, rng), key=lambda found: -found[0])
    mirrored = layout.indices(name for name, p in layout.parameters.items() if p.mirrored)
    signs = mirror_signs(layout.size, mirrored.tolist())
    kept: list[tuple[Array, Array]] = []
    for value, x in maxima:
        if len(kept) == _MOST_MODES or not value > maxima[0][0] - _DEEPEST:
            break
        distances = (
            np.square((signs * x - mode)[:, block] @ root).sum(axis=1) for mode, root in kept
        )
        if all(distance.min() > _SAME**2 for distance in distances):
            # The ordinary parameters have the factor's last columns.
            upper = objective.curvature(h.centred(x)).upper
            kept.append((x, upper[:, h.rest.searchsorted(block) - len(h.rest)].T))
    return np.array([mode for mode, _ in kept])


def _local_maxima(
    laplace: Laplace, objective: Objective, block: Array, rng: np.random.Generator
) -> Iterator[tuple[float, Array]]:
    posterior, others = laplace.posterior, np.setdiff1d(np.arange(len(laplace.mode)), block)
    reflections, h = find_reflections(posterior), laplace.hierarchy
    scatter = np.minimum(_SCATTER * posterior.scales[block], _WIDEST)
    yield objective(h.centred(laplace.mode))[0], laplace.mode
    for _ in range(_STARTS):
        x = laplace.mode.copy()
        x[block] = scatter * rng.standard_normal(len(block))
        if objective(h.centred(x))[0] == -np.inf:
            continue
        y, value, _ = objective.maximize(h.centred(x), _ROUGH)
        x[h.inner] = h.inner_of(y)
        # A chain's flags see to the labelling, so all modes take that of the first.
        images = [x, *(each.linear_part(x) + each.shift for each in reflections)]
        x = min(images, key=lambda y: np.abs(y - laplace.mode)[others].sum())
        if posterior.excess(x) < 0:
            yield value, x


def visit(state: ChainState, modes: Array, warmup: int) -> None:
    """Move a chain to its next mode if that is due."""
    stops = (np.linspace(*_VISITS, len(modes), endpoint=False) * warmup).astype(int)
    for stop in np.flatnonzero(stops == state["sweeps"]):
        state.update(x=modes[[(state[FIRST] + stop) % len(modes)]], flags=0)
