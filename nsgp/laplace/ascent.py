"""From a first mode to the hyperparameters' marginal mode, by rounds that raise the evidence.

A round moves the hyperparameters towards the surrogate's optimum, maximises over the inner
parameters, and expands the likelihood anew. It is undone if the Laplace evidence speaks against it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.normal import Conditional
from nsgp.laplace.objective import Objective
from nsgp.laplace.surrogate import Surrogate
from nsgp.laplace.volume import LogVolume
from nsgp.observation.propagation import PseudoData

_ROUNDS = 12  # three or four are usual
_UPDATES, _STEPS = 5, 12  # of the scales and the basis parameters; a surrogate repays no more
# In a round each ratio starts from no less than the first, since zero is a fixed point. It may
# reach the second, or grow by the third: the surrogate is not trusted further.
_REVIVAL, _FIRST_REACH, _GROWTH = 0.2, 3.0, 2.5
# A basis parameter moves by up to one of its scales. After a setback every move is cut to a third,
# down to this share.
_LEAST_RADIUS = 0.1
_SETTLED = 0.07  # a round that gains less for each hyperparameter is the last
# The log density that the optimiser may leave to gain, and its most steps. In a round, a long ridge
# of SD and range would take many and change little.
_IN_A_ROUND, _AT_THE_END = (1.0, 10), (0.3, 25)
# A search that ends further short is warned of, so it first runs the optimiser up to so many times.
LARGEST_SHORTFALL, _LAST_ATTEMPTS = 5.0, 4
_EVIDENCE_NOISE = 5.0  # what a move may seem to lose, as the information is from a sample of terms
# New basis parameters change the fields' curvature, which the surrogate cannot foresee. So the
# evidence may dip on the way to their mode, and a round that loses less than this is followed.
_DIP = 10.0


class Mode(NamedTuple):
    """The inner parameters' mode at some hyperparameters, as the centred vector `point`.

    Attributes:
        log_evidence: Laplace's approximation to the integral over the inner parameters.
        gradient: That of the log density in the inner entries of x, which should be near zero.
        pseudo: With a family, the pseudo-data that the rest were computed from.
    """

    point: Array
    surrogate: Surrogate
    given: Conditional
    log_evidence: float
    gradient: Array
    volume: LogVolume
    pseudo: PseudoData | None

    @property
    def shortfall(self) -> float:
        """The log density that one more Newton step would gain."""
        return float(np.square(self.given.pull_back(self.gradient)).sum()) / 2


def trusted_ratios(ratios: Array, ceilings: Array) -> Array:
    """The largest ratios at which a surrogate from these is trusted."""
    return np.minimum(np.maximum(_GROWTH * ratios, _FIRST_REACH), ceilings)


class Ascent:
    """The rounds on one `objective`. No scale's ratio goes beyond its `ceilings`.

    They also end with one that adds less than the `settled_share` to the gain so far.
    """

    def __init__(self, objective: Objective, ceilings: Array, settled_share: float) -> None:
        self.objective, self.hierarchy = objective, objective.hierarchy
        self.ceilings, self.settled_share = ceilings, settled_share

    def mode_at(self, y: Array, like: Mode | None = None) -> Mode | None:
        """None if the likelihood fails at y. It keeps the curvature of any mode it is `like`."""
        objective = self.objective
        value, gradient = objective(y)
        if value == -math.inf:
            return None
        surrogate = objective.surrogate(y) if like is None else like.surrogate
        if (given := surrogate.conditional(y) if like is None else like.given) is None:
            return None
        value += given.log_volume() - objective.volume(y[self.hierarchy.rest])[0]
        pseudo = None if (held := objective.posterior.propagation) is None else held.pseudo
        return Mode(y, surrogate, given, value, gradient, objective.volume, pseudo)

    def _return_to(self, mode: Mode) -> None:
        """Take up a mode's log volume and any pseudo-data again, after trying moves from it."""
        self.objective.volume = mode.volume
        held = self.objective.posterior.propagation
        if held is not None and held.pseudo is not mode.pseudo:
            held.restore(mode.pseudo)

    def _proposal(self, here: Mode, radius: float) -> Array:
        """A centred vector with better hyperparameters, according to the surrogate."""
        h, y = self.hierarchy, here.point.copy()
        if len(h.basis_parameters):
            widths = radius * self.objective.scales[h.basis_parameters]
            y = _better_basis(here.surrogate, y, here.given.log_evidence, widths)
        if len(h.scales):
            places, quadratic = h.scales.entries, here.surrogate.quadratic(y)
            limits = h.scales.table[:, 0], trusted_ratios(y[places], self.ceilings)
            y[places] = np.maximum(y[places], np.minimum(_REVIVAL, self.ceilings))
            for _ in range(_UPDATES):
                y[places] = quadratic.better_ratios(y).clip(*limits)
            y[places] = radius * y[places] + (1 - radius) * here.point[places]
        return y

    def _round(self, here: Mode, y: Array, given: Conditional, last: bool) -> Mode | None:
        """The mode at y's hyperparameters, where the surrogate expects the distribution `given`."""
        h, objective = self.hierarchy, self.objective
        tolerance, steps = _AT_THE_END if last else _IN_A_ROUND
        # The surrogate's own mode is the better start, unless it has gone too far.
        shrunk = y.copy()
        shrunk[h.inner] = h.inner_of(here.point) * np.minimum(h.spreads(y), h.spreads(here.point))
        start = max(h.with_inner(y, given.mean), shrunk, key=objective.value)
        if not last:  # a new estimate would only set the optimiser off along a ridge again
            objective.renew_volume(start, given)
        return self.mode_at(objective.maximize(start, tolerance, given, steps).point)

    def improved(self, first: Mode, start: Array | None = None) -> Mode:
        """The mode where the rounds end, from any `start`. It has no less evidence than `first`."""
        h, radius = self.hierarchy, 1.0
        there = None if start is None else self.mode_at(start)
        if there and there.log_evidence < first.log_evidence:  # as from a share of the rows
            there = self._round(there, there.point, there.given, last=False)
        here = kept = there if there and there.log_evidence >= first.log_evidence else first
        dip = _DIP if len(h.basis_parameters) else 0.0
        for _ in range(_ROUNDS if len(h.hyper) else 0):
            self._return_to(here)
            if (given := here.surrogate.conditional(y := self._proposal(here, radius))) is None:
                break
            before, after = (h.scales.log_prior(v[h.scales.entries]) for v in (here.point, y))
            so_far = here.log_evidence - first.log_evidence
            slight = max(_SETTLED * len(h.hyper), self.settled_share * so_far)
            expected = given.log_evidence - here.given.log_evidence + after - before
            expected += here.shortfall
            gain, there = -math.inf, self._round(here, y, given, last := expected < slight)
            if there and there.log_evidence >= first.log_evidence - dip:
                gain = there.log_evidence - here.log_evidence + after - before
            if there and gain > -dip:
                here, go_on = there, abs(gain) >= slight
                kept = here if here.log_evidence >= first.log_evidence else kept
            else:
                radius /= 3
                go_on = (dip > 0 or expected > _EVIDENCE_NOISE) and radius > _LEAST_RADIUS
            if last or not go_on:
                break
        self._return_to(kept)
        return kept

    def _polished(self, here: Mode, renew: bool) -> Mode | None:
        if renew:
            self.objective.renew_volume(here.point, here.given)
        y = self.objective.maximize(here.point, _AT_THE_END[0], here.given, _AT_THE_END[1]).point
        return self.mode_at(y, None if renew else here)

    def finished(self, first: Mode, here: Mode) -> Mode:
        """The same hyperparameters, with the inner parameters closer to their mode."""
        for _ in range(_LAST_ATTEMPTS if len(self.hierarchy.hyper) else 0):
            if not here.shortfall > _AT_THE_END[0]:
                break
            there = self._polished(here, renew=here.shortfall > LARGEST_SHORTFALL)
            floor = max(first.log_evidence - _AT_THE_END[0], here.log_evidence - _EVIDENCE_NOISE)
            if there is None or there.log_evidence < floor:
                there = self._polished(here := self._without_pull(here), renew=False)
                safe = there is not None and there.log_evidence >= first.log_evidence
                here = there if there and safe and there.shortfall < here.shortfall else here
                break
            if not (here := there).shortfall > LARGEST_SHORTFALL:
                break
        self._return_to(here)
        return here

    def _without_pull(self, mode: Mode) -> Mode:
        """With the log volume's slope changed so that the rest are at their mode.

        That slope is a rough estimate. If following it loses evidence, it was wrong.
        """
        rest = mode.point[self.hierarchy.rest]
        white = mode.given.pull_back(mode.gradient)[len(mode.gradient) - len(rest) :]
        slope = mode.volume(rest)[1] - white @ mode.given.marginal_factor(len(rest))
        self._return_to(mode._replace(volume=replace(mode.volume, origin=rest, slope=slope)))
        return self.mode_at(mode.point, mode) or mode


def _better_basis(surrogate: Surrogate, y: Array, here: float, widths: Array) -> Array:
    """y with the basis parameters that the surrogate likes best, no further off than `widths`."""
    from scipy import optimize

    def moved(step: Array) -> Array:
        other = y.copy()
        other[surrogate.hierarchy.basis_parameters] += widths * step
        return other

    def loss(step: Array) -> tuple[float, Array]:
        value, gradient = surrogate.marginal(moved(step))
        # A finite loss makes the line search step back; infinity would end it.
        return (here - value, -widths * gradient) if value > -math.inf else (1e10, 0 * step)

    options, box = {"maxiter": _STEPS, "ftol": _SETTLED / 10}, [(-1, 1)] * len(widths)
    found = optimize.minimize(loss, 0 * widths, jac=True, bounds=box, options=options)
    return moved(found.x)
