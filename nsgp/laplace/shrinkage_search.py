"""From the stationary fit to the scales' mode, by steps that each raise the evidence."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.curvature import precision_factor
from nsgp.laplace.graph import is_provisional, rough_tolerance
from nsgp.laplace.lanczos import corrected
from nsgp.laplace.quasi_newton import maximize
from nsgp.laplace.shrinkage import Groups, Quadratic
from nsgp.laplace.surrogate import Conditional
from nsgp.laplace.volume import LogVolume, estimate_volume
from nsgp.observation.propagation import PseudoData
from nsgp.posterior.density import Posterior
from nsgp.posterior.information import information

# A sample of the likelihood's terms: so many, and so many more for each parameter.
_TERMS, _TERMS_EACH = 1500, 3
_TERMS_A_STATION = 20  # as few terms touch each, and one that none did would seem unknown
_ROUNDS = 8  # three or four are usual
_UPDATES = 5  # of the scales on one quadratic, which is too rough to repay more
# In a round each ratio starts from no less than the first, since zero is a fixed point. It may
# reach the second, or grow by the third: the quadratic is not trusted further.
_REVIVAL, _FIRST_REACH, _GROWTH = 0.2, 3.0, 2.5
# The last round gains less than so much evidence, or than this share of the gain so far.
_SETTLED, _SETTLED_SHARE = 1.0, 0.02
# The log density that a climb may leave to gain, and its most steps. In a round, a long ridge of
# SD and range would take many and change little.
_STATIONARY_CLIMB, _ROUND_CLIMB, _LAST_CLIMB = (0.05, 60), (1.0, 10), (0.5, 25)
# A search that ends further short is warned of, so it first tries up to so many climbs.
LARGEST_SHORTFALL, _LAST_CLIMBS = 5.0, 4
_EVIDENCE_NOISE = 5.0  # what a climb may seem to lose, as the information is from a sample of terms
# Beyond so many sites, the posterior is nearly normal and each likelihood counts.
_MANY_SITES = 1000
_STALE = 0.2  # a move, in a parameter's scale, that doubles the information of a small nugget
_PROBES = 2  # directions in the weights, from which their log volume's slope is estimated
_LONGEST_CHANGE = 2.0  # of a product, in reference scales: what alters a field noticeably


class Mode(NamedTuple):
    """The inner parameters' mode given the scales, and the Laplace evidence for those scales."""

    ratios: Array
    products: Array
    quadratic: Quadratic
    given: Conditional
    log_evidence: float
    volume: LogVolume
    pseudo: PseudoData | None = None  # those that were held, with a family

    @property
    def inner(self) -> Array:
        """The inner entries of x. Weights are zero where their scale is."""
        spreads = self.quadratic.groups.spreads(self.ratios)
        return self.products / np.where(spreads > 0, spreads, 1)

    @property
    def reach(self) -> Array:
        """The largest ratios at which the quadratic is trusted."""
        reach = np.maximum(_GROWTH * self.ratios, _FIRST_REACH)
        return np.minimum(reach, self.quadratic.groups.ceilings)

    @property
    def shortfall(self) -> float:
        """The log density that one more Newton step would gain."""
        return float(np.square(self.given.whiten(self.inner)).sum()) / 2


class Search:
    """`tick` is called for each gradient."""

    def __init__(self, posterior: Posterior, groups: Groups, tick: Callable[[], object]) -> None:
        self.posterior, self.groups, self.tick = posterior, groups, tick
        self.many_sites = len(posterior.problem.z) > _MANY_SITES
        self.wanted = groups.names(groups.inner)
        self.scales = posterior.scales[groups.inner]
        self.scales[: len(groups.weights)] = _LONGEST_CHANGE
        self.volume = LogVolume.flat(len(groups.inner))

    def value(self, products: Array) -> float:
        """The log likelihood, plus the change in the weights' log `volume`."""
        x = self.groups.at_reference(products)
        return self.posterior.log_density(x) + x @ x / 2 + self.volume(products)[0]

    def value_and_grad(self, products: Array) -> tuple[float, Array]:
        (value, gradient), (added, slope) = self._likelihood(products), self.volume(products)
        return value + added, gradient + slope

    def _likelihood(self, products: Array) -> tuple[float, Array]:
        self.tick()
        x = self.groups.at_reference(products)
        value, gradient = self.posterior.quick_gradient(x, self.wanted)
        return value + x @ x / 2, (gradient + x)[self.groups.inner]

    def _information(self, products: Array, entries: Array) -> Array | None:
        x, terms = self.groups.at_reference(products), _TERMS + _TERMS_EACH * len(entries)
        raised = self.groups.weights[self.groups.raised[self.groups.group]]
        terms += _TERMS_A_STATION * int(np.isin(raised, entries).sum())
        matrix = information(self.posterior, x, terms, self.groups.names(entries))
        return None if matrix is None else matrix[np.ix_(entries, entries)]

    def _climb(
        self, products: Array, ratios: Array, hessian: Callable[[Array], Array], *limits: float
    ) -> Array:
        """Maximise over the entries of x that act. `hessian` is given the products."""
        spreads = self.groups.spreads(ratios)
        acting = np.flatnonzero(spreads)
        spreads, (tolerance, steps) = spreads[acting], limits

        def whole(part: Array) -> Array:
            products = np.zeros(len(self.scales))
            products[acting] = spreads * part
            return products

        def function(part: Array) -> tuple[float, Array]:
            value, gradient = self.value_and_grad(whole(part))
            return value - part @ part / 2, spreads * gradient[acting] - part

        def settle(part: Array) -> bool:
            return self.posterior.settle(self.groups.at_reference(whole(part)))

        start, scales = products[acting] / spreads, self.scales[acting] / spreads
        found = maximize(
            function, start, lambda y: hessian(whole(y)), scales, tolerance, int(steps), settle
        )
        return whole(found.point)

    def mode_at(
        self, products: Array, ratios: Array, curvature: Array | None = None
    ) -> Mode | None:
        """None if the likelihood or its information fails at these products."""
        value, gradient = self.value_and_grad(products)
        if curvature is None and value > -math.inf:
            curvature = self._information(products, self.groups.inner)
            curvature = None if curvature is None else curvature + self.volume.curvature()
        if curvature is None:
            return None
        quadratic = Quadratic(self.groups, products, gradient, curvature)
        if (given := quadratic.conditional(ratios)) is None:
            return None
        pseudo = None if (held := self.posterior.propagation) is None else held.pseudo
        value += given.log_volume() - self.volume(products)[0]
        mode = Mode(ratios, products, quadratic, given, value, self.volume, pseudo)
        return mode._replace(log_evidence=mode.log_evidence - mode.inner @ mode.inner / 2)

    def first_products(self, start: Array, ratios: Array, slack: float = 0.0) -> Array:
        """The mode at some ratios, of which most are zero, from a start that may be far off.

        The search may stop within `slack` of it in log density.
        """
        spreads = self.groups.spreads(ratios)
        entries, spreads = self.groups.inner[spreads > 0], spreads[spreads > 0]

        def hessian(products: Array) -> Array:
            if (matrix := self._information(products, entries)) is None:
                return np.diag(1 / self.posterior.scales[entries])
            return precision_factor(matrix * np.outer(spreads, spreads))

        tolerance = _LAST_CLIMB[0] if self.many_sites else _STATIONARY_CLIMB[0]
        if is_provisional(problem := self.posterior.problem):
            tolerance = rough_tolerance(problem)
        return self._climb(start, ratios, hessian, max(tolerance, slack), _STATIONARY_CLIMB[1])

    def _proposed_ratios(self, here: Mode) -> Array:
        ratios = np.maximum(here.ratios, np.minimum(_REVIVAL, self.groups.ceilings))
        for _ in range(_UPDATES):
            ratios = here.quadratic.updated(ratios).clip(self.groups.ratios[:, 0], here.reach)
        return ratios

    def _moved(
        self,
        here: Mode,
        ratios: Array,
        given: Conditional,
        renew: bool,
        limits: tuple[float, int] | None = None,
    ) -> Mode | None:
        """The mode at other ratios. Unless told to `renew`, it may keep the curvature from here."""
        spreads, count = self.groups.spreads(ratios), len(self.groups.weights)
        self.volume = here.volume
        shrunk = here.inner * np.minimum(spreads, self.groups.spreads(here.ratios))
        # The quadratic's own mode is the better start, unless it has gone too far.
        start = max(
            (spreads * given.mean, shrunk),
            key=lambda c: self.value(c) - np.square(c / np.where(spreads, spreads, 1)).sum() / 2,
        )
        if renew and len(self.groups.rest):
            weights = given.upper[:count, :count], spreads[:count]
            self.volume = estimate_volume(self._likelihood, start, *weights, _PROBES)
        limits = limits or (_ROUND_CLIMB if renew else _LAST_CLIMB)
        upper = given.upper[np.ix_(spreads > 0, spreads > 0)]
        products = self._climb(start, ratios, lambda _: upper, *limits)
        change = ((products - here.products) / self.scales)[len(self.groups.weights) :]
        renew = renew or np.abs(change).max(initial=0) > _STALE
        return self.mode_at(products, ratios, None if renew else here.quadratic.curvature)

    def improved(
        self, stationary: Mode, near: tuple[Array, Array] | None = None, final: bool = True
    ) -> Mode:
        """The best mode found. Its evidence is no less than the stationary fit's.

        `near` holds products and ratios to go on from. A mode that is not `final` is left rough.
        """

        def is_safe(mode: Mode | None) -> TypeGuard[Mode]:
            return mode is not None and mode.log_evidence >= stationary.log_evidence

        there = near and self.mode_at(*near)
        here = there if is_safe(there) else stationary
        for _ in range(_ROUNDS):
            if (given := here.quadratic.conditional(ratios := self._proposed_ratios(here))) is None:
                break
            prior_gain = self.groups.log_prior(ratios) - self.groups.log_prior(here.ratios)
            slight = max(_SETTLED, _SETTLED_SHARE * (here.log_evidence - stationary.log_evidence))
            last = given.marginal - here.given.marginal + prior_gain + here.shortfall < slight
            if last and not final:
                break
            there = self._moved(here, ratios, given, renew=not last)
            if (
                not is_safe(there)
                or (gain := there.log_evidence - here.log_evidence) <= -prior_gain
            ):
                break
            here = there
            if last or gain + prior_gain < slight:
                break
        if not final:
            return here
        for _ in range(_LAST_CLIMBS):
            renew = here.shortfall > LARGEST_SHORTFALL
            if not here.shortfall > _LAST_CLIMB[0]:
                break
            there = self._moved(here, here.ratios, here.given, renew, _LAST_CLIMB)
            if not is_safe(there) or there.log_evidence < here.log_evidence - _EVIDENCE_NOISE:
                here = self._pinned(here)
                there = self._moved(here, here.ratios, here.given, False, _LAST_CLIMB)
                here = there if is_safe(there) and there.shortfall < here.shortfall else here
                break
            here = there
            if not here.shortfall > LARGEST_SHORTFALL:
                break
        self._return_to(here)
        return self._corrected(here)

    def _return_to(self, mode: Mode) -> None:
        """Take up the log volume and any pseudo-data of a mode again, after climbs from it."""
        self.volume = mode.volume
        if (held := self.posterior.propagation) is not None and held.pseudo is not mode.pseudo:
            held.restore(mode.pseudo)

    def _pinned(self, mode: Mode) -> Mode:
        """With the log volume's slope changed so that the rest are at their mode.

        That slope is a rough estimate. If a climb loses evidence, it was wrong.
        """
        first, (_, slope) = len(self.groups.weights), mode.volume(mode.products)
        upper = mode.given.upper[first:, first:]
        slope[first:] -= upper.T @ upper @ (mode.given.mean - mode.inner)[first:]
        volume = mode.volume._replace(origin=mode.products, slope=slope)
        self._return_to(mode._replace(volume=volume))
        return self.mode_at(mode.products, mode.ratios, mode.quadratic.curvature) or mode

    def _corrected(self, mode: Mode) -> Mode:
        """With more curvature in the rest where differences show it, as they do for a transform.

        None is taken away, since the quadratic must stay concave at other scales.
        """
        groups, spreads = self.groups, self.groups.spreads(mode.ratios)
        curvature, gradient = mode.quadratic.curvature.copy(), self.value_and_grad(mode.products)[1]

        def product(step: Array) -> Array:
            value, there = self.value_and_grad(mode.products + spreads * step)
            change = gradient - there if value > -math.inf else curvature @ (spreads * step)
            return spreads * change

        places, first = np.arange(len(spreads)), len(groups.weights)
        if self.many_sites:  # a transform's parameters, or a family's, are the last
            first = len(places) - len(self.posterior.problem.response_parameters)
        if first == len(places):
            return mode
        found = corrected(curvature * np.outer(spreads, spreads), places, places[first:], product)
        upper = mode.given.upper[first:, first:]
        root = np.linalg.inv(upper)
        excess, axes = np.linalg.eigh(root.T @ (found - curvature)[first:, first:] @ root)
        added = np.sqrt(excess.clip(0))[:, None] * axes.T @ upper
        curvature[first:, first:] += added.T @ added
        quadratic = Quadratic(groups, mode.products, gradient, curvature)
        given = quadratic.conditional(mode.ratios)
        return mode if given is None else mode._replace(quadratic=quadratic, given=given)
