"""The search for the posterior's mode, with latent weights integrated out. Both engines use it.

It finds a first mode with every scale at zero, chooses the neighbours in the metric that this
shows, and then lets `Ascent` move the hyperparameters.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.approximation import Laplace
from nsgp.laplace.ascent import Ascent, Mode, trusted_ratios
from nsgp.laplace.graph import follow, is_provisional, rechosen, rough_tolerance
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.objective import Objective
from nsgp.laplace.quasi_newton import Optimum
from nsgp.laplace.starts import feasible_start, local_optima, log_share
from nsgp.laplace.volume import LogVolume, SaturatingVolume
from nsgp.machine.progress import progress_bar
from nsgp.machine.threads import serial_blas
from nsgp.posterior.density import Posterior

# The log density that the first mode may leave to gain: if it is the last too, and otherwise.
_PRECISE, _ROUGH = 1e-5, 0.3
# With time, the search for the metric takes as many gradients as all the rest. So from so many rows
# it is made on a share of them, and only finished on all.
_THINNED_FROM, _THINNED_SHARE = 150_000, 1 / 8
# Fitting K weights to n rows biases a variance by about K / sqrt(n) of its posterior SDs.
_CROWDED = 2.0


@contextlib.contextmanager
def searching(progress: bool) -> Iterator[Callable[[], object]]:
    """A context for a search, which calls the function that it is given for each gradient."""
    bar = progress_bar("Finding the mode", progress, unit="gradients", delay=1, leave=False)
    with bar, serial_blas, np.errstate(all="ignore"):
        yield bar.update


def find_laplace(
    posterior: Posterior, rng: np.random.Generator, tick: Callable[[], object] = lambda: None
) -> Laplace:
    """The approximation at the hyperparameters' marginal mode.

    Its posterior has the neighbours in the fitted metric, so it may be a new one.
    """
    return next(approximations(posterior, rng, tick))


def approximations(
    posterior: Posterior, rng: np.random.Generator, tick: Callable[[], object]
) -> Iterator[Laplace]:
    """As `find_laplace`, and then simpler ones for a caller who cannot use it.

    In the second only the mean's scales may leave zero, and in the third none may. Those that
    break down are passed over, and after the last comes a ValueError.
    """
    hierarchy = Hierarchy(posterior)
    scales = hierarchy.scales
    most = np.bincount(scales.group)[scales.early].max(initial=0)
    search = _CrowdedSearch if most > _CROWDED * len(posterior.problem.z) ** 0.5 else _Search
    masks: list[Any] = [True, np.isin(scales.entries, hierarchy.in_mean), False]
    for fallback, free in enumerate(masks[: 3 if len(scales) else 1]):
        ceilings = np.where(free, scales.table[:, -1], scales.table[:, 1])
        with contextlib.suppress(np.linalg.LinAlgError):
            laplace = search(ceilings, rng, tick).laplace(posterior)
            laplace.stats |= {"fallback": fallback} if fallback else {}
            yield laplace
    raise ValueError(
        "the posterior's curvature at its mode could not be computed, as when a field "
        "overflows. Give the fields that vary tighter priors or fewer terms, or use "
        "nsgp.BoundedMultiscale for them"
    )


class _Found(NamedTuple):
    """`first` has every scale at zero. `log_share` is its share among the modes that were found."""

    ascent: Ascent
    first: Mode
    best: Mode
    log_share: float = 0.0


class _Search:
    """No scale's ratio goes beyond its `ceilings`. A step that fails raises a LinAlgError."""

    volume: type[LogVolume] = LogVolume
    settled_share = 0.02

    def __init__(
        self, ceilings: Array, rng: np.random.Generator, tick: Callable[[], object]
    ) -> None:
        self.ceilings, self.rng, self.tick = ceilings, rng, tick

    def _ascent(self, posterior: Posterior) -> Ascent:
        objective = Objective(posterior, self.tick, self.volume)
        return Ascent(objective, self.ceilings, self.settled_share)

    def laplace(self, posterior: Posterior) -> Laplace:
        ascent, first, best, share = self._on_all_rows(posterior)
        best, objective = ascent.finished(first, best), ascent.objective
        h, posterior = objective.hierarchy, objective.posterior
        if not posterior.excess(h.at_reference(best.point)) < 0:
            raise ValueError(
                f"no parameters were found with the anisotropy's {posterior.problem.bounds}; "
                "loosen the bounds, or check their units"
            )
        limits = trusted_ratios(best.point[h.scales.entries], self.ceilings)
        laplace = Laplace(objective, objective.surrogate(best.point, final=True), limits)
        laplace.log_share = share
        if len(h.scales):
            laplace.stats["evidence_gain"] = best.log_evidence - first.log_evidence
        return laplace

    def _on_all_rows(self, posterior: Posterior) -> _Found:
        problem = posterior.problem
        many = len(problem.z) >= _THINNED_FROM and not problem.observation.has_latent
        if many and is_provisional(problem):
            thinned = problem.thinned(int(_THINNED_SHARE * len(problem.z)))
            found = self._from_start(Posterior(thinned, posterior.integrated))
            if problem.chooses_graph:
                x = found.ascent.hierarchy.at_reference(found.best.point)
                fitted_sum = problem.with_graph_for(posterior.gaussian_view(x).fields)
                return self._continued(found, Posterior(fitted_sum, posterior.integrated))
            fitted = self._rechosen(found) or found.ascent.objective.posterior
            stretch = fitted.problem.metric.stretch
            assert stretch is not None
            problem.forget_graph()
            return self._continued(
                found, Posterior(problem.in_metric(stretch), posterior.integrated)
            )
        found = self._from_start(posterior)
        # The fields may have moved the metric, as stations' own effects shorten the range in time.
        other = None if found.best is found.first else self._rechosen(found)
        return found if other is None else self._continued(found, other)

    def _rechosen(self, found: _Found) -> Posterior | None:
        objective = found.ascent.objective
        return rechosen(objective.posterior, objective.hierarchy.at_reference(found.best.point))

    def _from_start(self, posterior: Posterior) -> _Found:
        ascent = self._ascent(posterior)
        found = self._first(ascent, feasible_start(ascent.objective, 0 * self.ceilings))
        scales = ascent.hierarchy.scales
        ratios = scales.early * scales.ratios(posterior.layout.initial()[scales.entries])
        if (ratios := ratios * (ratios <= self.ceilings)).any():
            with contextlib.suppress(np.linalg.LinAlgError):
                start = feasible_start((ascent := self._ascent(posterior)).objective, ratios)
                if (better := self._from_early_scales(ascent, start, found)) is not None:
                    return better
        return found._replace(best=found.ascent.improved(found.first))

    def _from_early_scales(self, ascent: Ascent, start: Array, plain: _Found) -> _Found | None:
        """What a `start` with some scales above zero leads to, if it beats the `plain` mode."""
        second = self._first(ascent, start)
        if second.first.log_evidence <= plain.first.log_evidence:
            return None
        return self._continued(plain._replace(best=second.first), second.ascent.objective.posterior)

    def _first(self, ascent: Ascent, start: Array) -> _Found:
        """The mode at the hyperparameters of `start`, with the neighbours in its metric."""
        h, posterior, optima = ascent.hierarchy, ascent.objective.posterior, list[Optimum]()

        def optimum(posterior: Posterior, y: Array) -> Array:
            nonlocal ascent, optima
            if posterior is not ascent.objective.posterior:
                ascent = self._ascent(posterior)
            optima = self._optima(ascent.objective, y)
            return optima[0].point

        posterior, y = follow(posterior, optimum(posterior, start), optimum, h.at_reference)
        # Rough optima, at hyperparameters that are soon left, say little of the other modes.
        share = log_share(posterior, optima) if len(optima) > 1 and not len(h.hyper) else 0.0
        first = _required(ascent.mode_at(y))
        return _Found(ascent, first, first, share)

    def _optima(self, objective: Objective, y: Array) -> list[Optimum]:
        """The inner parameters' modes at y's hyperparameters, with the best first."""
        if is_provisional(problem := objective.posterior.problem):
            return [objective.maximize(y, rough_tolerance(problem))]
        tolerance = _ROUGH if len(objective.hierarchy.hyper) else _PRECISE
        return local_optima(objective, y, self.rng, tolerance)

    def _continued(self, found: _Found, posterior: Posterior) -> _Found:
        """The modes of a posterior with other neighbours or more rows, from those `found`."""
        objective = (ascent := self._ascent(posterior)).objective
        tolerance = _ROUGH if len(ascent.hierarchy.hyper) else _PRECISE
        first = _required(ascent.mode_at(objective.maximize(found.first.point, tolerance).point))
        return _Found(ascent, first, ascent.improved(first, found.best.point))


class _CrowdedSearch(_Search):
    """For an early scale with so many weights that they compete with the nugget and the process.

    The effects of many small groups do. On other models this is slower, and ends no better.
    """

    volume = SaturatingVolume
    settled_share = 0.0  # the first round gains so much that any share would end the search early

    def _optima(self, objective: Objective, y: Array) -> list[Optimum]:
        with_weights = y[objective.hierarchy.scales.entries].any()
        if with_weights and (given := objective.surrogate(y).conditional(y)):
            objective.renew_volume(y, given)  # or the weights would take the nugget to zero
        return super()._optima(objective, y)

    def _from_early_scales(self, ascent: Ascent, start: Array, plain: _Found) -> _Found | None:
        # The rounds bring a nugget down far faster than they bring one up.
        h, nugget = ascent.hierarchy, ascent.objective.posterior.problem.roots["nugget"]
        constant = np.intersect1d(h.layout.indices(nugget.depends), h.rest)
        start[constant] = plain.first.point[constant]
        # Such a start shows its worth only after the rounds. From zero, a process with a tiny range
        # would have taken the place of the groups.
        second = self._first(ascent, start)
        best = second.ascent.improved(second.first)
        better = best.log_evidence > plain.first.log_evidence
        return _Found(second.ascent, plain.first, best) if better else None


def _required(mode: Mode | None) -> Mode:
    if mode is None or not math.isfinite(mode.log_evidence):
        raise np.linalg.LinAlgError("the inner parameters' precision could not be factorised")
    return mode
