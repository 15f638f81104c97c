"""Starting values that the caller gives to the chains."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.posterior.density import Posterior
from nsgp.posterior.layout import Layout
from nsgp.processes.base import Values

_ATTEMPTS = 50  # at other parameters that go with those given


def check_initial(layout: Layout, initial: Any, chains: int) -> list[Values]:
    """One mapping of natural values for each chain."""
    if initial is None or isinstance(initial, Mapping):
        initial = [initial or {}] * chains
    if not isinstance(initial, Sequence) or not all(isinstance(x, Mapping) for x in initial):
        raise TypeError(
            "initial must map parameters' names to values, or be a list with one such mapping "
            f"for each chain, not {type(initial).__name__}"
        )
    if len(initial) != chains:
        raise ValueError(
            f"initial lists {len(initial)} starts for {chains} chains; give one for each chain, "
            "or one mapping for all"
        )
    checked = [layout.check_values(values) for values in initial]
    for name, value in (item for values in checked for item in values.items()):
        if not np.isfinite(layout.unconstrain({name: value})).all():
            prior = layout.parameters[name].prior
            raise ValueError(
                f"the initial {name} is not inside its prior, {prior!r}; choose a value strictly "
                "within the prior's range"
            )
    return list(checked)


def start_at(posterior: Posterior, initial: Values, draw: Callable[[], Array]) -> Array:
    """A vector with these values, and the others from `draw`. An integrated mean has no start."""
    layout = posterior.layout
    given = {name: value for name, value in initial.items() if name in layout.slices}
    places = layout.indices(given)
    for _ in range(_ATTEMPTS):
        x = draw()
        x[places] = layout.unconstrain(given)[places]
        if not (given or layout.held) or posterior.log_density(x) > -math.inf:
            return x
    if not posterior.excess(x) < 0:
        bounds = posterior.problem.bounds
        raise ValueError(
            f"the initial values break the anisotropy's bounds: {bounds}. Start within them, or "
            "loosen them"
        )
    raise ValueError(
        "the covariance could not be factorised at the initial values; start with a larger "
        "nugget or a shorter range, or leave out initial="
    )
