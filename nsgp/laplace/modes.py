"""The modes of a model whose weights act through scales, with neighbours in the fitted metric."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsgp.arguments import Array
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

    def log_density(self) -> float:
        """The scales' marginal posterior density at the best."""
        return self.best.log_evidence + self.search.groups.log_prior(self.best.ratios)[0].sum()


def find_modes(posterior: Posterior, groups: Groups, tick: Callable[[], object]) -> Modes | None:
    """None if the likelihood or its information cannot be computed."""
    problem = posterior.problem
    many = len(problem.z) >= _THINNED_FROM and problem.observations is None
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

    def start(ratios: Array, slack: float = 0.0) -> tuple[Posterior, Array]:
        def climb(posterior: Posterior, x: Array) -> Array:
            search = Search(posterior, groups, tick)
            return groups.at_reference(search.first_products(x[groups.inner], ratios, slack))

        fitted, x = follow(posterior, climb(posterior, initial), climb)
        return fitted, x[groups.inner]

    fitted, products = start(np.zeros(len(groups.scales)))
    search = Search(fitted, groups, tick)
    if (stationary := search.stationary(products)) is None:
        return None
    found = Modes(search, stationary, search.improved(stationary, final=final))
    if groups.raised.any():
        ratios = groups.raised * groups.ratios_at(initial[groups.scales])
        fitted, products = start(ratios, _GAIN_PRECISION * found.gain())
        if second := _continued(found, fitted, (products, ratios), final):
            found = max(found, second, key=Modes.log_density)
    # The fields may have moved the metric, as stations' own effects shorten the range in time.
    other = rechosen(found.search.posterior, groups.at_reference(found.best.products))
    if other and not final:
        return found._replace(search=Search(other, groups, tick))
    return (other and _continued(found, other)) or found


def _continued(
    found: Modes, posterior: Posterior, near: tuple[Array, Array] | None = None, final: bool = True
) -> Modes | None:
    """Those of a posterior with other neighbours or more rows, from the best or from `near`."""
    search = Search(posterior, found.search.groups, found.search.tick)
    # The stationary fit is now only a yardstick.
    slack = _GAIN_PRECISION * found.gain()
    stationary = search.stationary(search.stationary_products(found.stationary.products, slack))
    near = near or (found.best.products, found.best.ratios)
    return stationary and Modes(search, stationary, search.improved(stationary, near, final))
