"""The modes of a model whose weights act through scales, with neighbours in the fitted metric."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.graph import follow, is_provisional, rechosen
from nsgp.laplace.shrinkage import Groups
from nsgp.laplace.shrinkage_search import Mode, Search
from nsgp.posterior.density import Posterior

# With time, the search for the metric takes as many gradients as all the rest. So from so many rows
# it is made on a share of them, and only finished on all.
_THINNED_FROM, _THINNED_SHARE = 150_000, 1 / 8
_GAIN_PRECISION = 0.02  # of the evidence over the stationary fit's


class Modes(NamedTuple):
    search: Search
    stationary: Mode
    best: Mode

    def gain(self) -> float:
        return self.best.log_evidence - self.stationary.log_evidence


def find_modes(posterior: Posterior, groups: Groups, tick: Callable[[], object]) -> Modes | None:
    """None if the likelihood or its information cannot be computed."""
    problem = posterior.problem
    many = len(problem.z) >= _THINNED_FROM and not problem.observation.has_latent
    if many and is_provisional(problem):
        thinned = problem.thinned(int(_THINNED_SHARE * len(problem.z)))
        if rough := _from_start(Posterior(thinned, posterior.integrated), groups, tick, False):
            stretch = rough.search.posterior.problem.metric.stretch
            assert stretch is not None
            problem.forget_graph()
            whole = Posterior(problem.in_metric(stretch), posterior.integrated)
            if found := _continued(rough, whole):
                return found
    return _from_start(posterior, groups, tick)


def _from_start(
    posterior: Posterior, groups: Groups, tick: Callable[[], object], final: bool = True
) -> Modes | None:
    initial = posterior.layout.initial()

    def start(ratios: Array) -> tuple[Search, Mode | None]:
        def climb(posterior: Posterior, x: Array) -> Array:
            search = Search(posterior, groups, tick)
            return groups.at_reference(search.first_products(x[groups.inner], ratios))

        fitted, x = follow(posterior, climb(posterior, initial), climb)
        return (search := Search(fitted, groups, tick)), search.mode_at(x[groups.inner], ratios)

    search, stationary = start(np.zeros(len(groups.scales)))
    if stationary is None:
        return None
    found = None
    if groups.raised.any():
        second, raised = start(groups.raised * groups.ratios_at(initial[groups.scales]))
        if raised is not None and raised.log_evidence > stationary.log_evidence:
            found = _continued(Modes(search, stationary, raised), second.posterior, final)
    found = found or Modes(search, stationary, search.improved(stationary, final=final))
    # The fields may have moved the metric, as stations' own effects shorten the range in time.
    other = rechosen(found.search.posterior, groups.at_reference(found.best.products))
    if other and not final:
        return found._replace(search=Search(other, groups, tick))
    return (other and _continued(found, other)) or found


def _continued(found: Modes, posterior: Posterior, final: bool = True) -> Modes | None:
    """Those of a posterior with other neighbours or more rows, from the best so far."""
    search = Search(posterior, found.search.groups, found.search.tick)
    # The stationary fit is now only a yardstick.
    slack = _GAIN_PRECISION * found.gain()
    zeros, near = 0 * found.best.ratios, (found.best.products, found.best.ratios)
    products = search.first_products(found.stationary.products, zeros, slack)
    stationary = search.mode_at(products, zeros)
    return stationary and Modes(search, stationary, search.improved(stationary, near, final))
