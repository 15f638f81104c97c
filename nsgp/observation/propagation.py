"""Expectation propagation (Minka 2001): a Gaussian pseudo-observation for each row.

A row's cavity is the distribution of its z given all other rows, which the likelihood's precision
gives for every row at once. The evidence is that of the pseudo-data, times each row's own integral
over its cavity, divided by its pseudo-observation's. At a fixed point, that is stationary in the
pseudo-data and in the cavities, so its gradient needs no derivative of either.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nsgp._ext.densities import tilted
from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.observation.family import FamilyResponse
from nsgp.observation.rows import (
    GaussianDensity,
    GaussianView,
    RowDensity,
    RowModel,
    cavities,
    prior_variance,
)
from nsgp.processes.base import Values

# Up to so many rows, the pseudo-data follow every change of the parameters. With more, they are
# held while optimising: a sweep costs several gradients, and under Vecchia's approximation a
# moving evidence would not quite have the gradient that is used for it.
FOLLOWED_ROWS = 400
# Tolerances for a sweep's change, in the cavities' SDs. The evidence's error is about their square.
# The last is for gradients, which may be differenced.
ROUGH, _CLOSE, _PRECISE = 0.02, 0.003, 1e-6
_MOST_SWEEPS = 50
_SLOW = 0.6  # a sweep that leaves more than this share of the last change is followed by damping
_DAMPING, _LEAST_STEP = 0.7, 0.3
_VAGUEST = 1e4  # a pseudo-observation's variance, over z's; beyond it, only its pull matters
# With t errors, a pseudo-observation lies within about this many SDs of its cavity's mean, unless
# the row itself is further.
_FURTHEST = 2.0
_ONSET = 0.2  # a cavity's variance hardly grows until the nugget's has fallen by this share
_STEP = 1e-6  # of a finite difference, relative to the nugget


class PseudoData(NamedTuple):
    """Row i is taken as `z[i]`, observed with the variance `factor[i] * nugget^2 + added[i]`.

    `mean` and `variance` are the cavities of the process alone, as found with `nugget`.
    """

    z: Array
    factor: Array
    added: Array
    mean: Array
    variance: Array
    nugget: Array

    def noise(self, nugget: Array, rows: Any = slice(None)) -> Array:
        return self.factor[rows] * nugget**2 + self.added[rows]

    def fields(self, fields: Fields, rows: Any = slice(None)) -> Fields:
        """The fields that go with `z`."""
        return replace(fields, nugget=np.sqrt(self.noise(fields.nugget, rows)))


def _match(
    mean: Array,
    variance: Array,
    moments: Array,
    fields: Fields,
    z: Array,
    noise: Array,
    step: float,
) -> float:
    """Move `z` and `noise` in place towards giving the tilted `moments`; return the full change."""
    largest = _VAGUEST * (prior_variance(fields) + fields.nugget**2)
    if not math.isfinite(change := tilted.update(mean, variance, moments, largest, z, noise, step)):
        raise np.linalg.LinAlgError("expectation propagation failed for these fields")
    return change


class Propagation(RowModel):
    """The evidence as a function of the fields, and the pseudo-data that it rests on.

    If `precise`, each evaluation makes the pseudo-data afresh, so that no result depends on an
    earlier one. The `key` changes when `settle` or `restore` replaces them.
    """

    key: int = 0

    def __init__(self, rows: FamilyResponse, precise: bool = False) -> None:
        self.rows, self.precise = rows, precise
        self.follows = precise or len(rows.start) <= FOLLOWED_ROWS
        self.pseudo: PseudoData | None = None
        self._last: tuple[PseudoData, Array, Array] | None = None

    def _cavity(self, pseudo: PseudoData, nugget: Array) -> Array:
        """The process's variance in each row's cavity."""
        return pseudo.variance

    def _latent_variance(self, pseudo: PseudoData, nugget: Array) -> Array:
        return pseudo.variance + nugget**2

    def _updated(
        self, old: PseudoData, values: Values, fields: Fields, step: float
    ) -> tuple[PseudoData, float]:
        """The pseudo-data after one damped update in `old`'s cavities, and the undamped change."""
        variance = self._latent_variance(old, fields.nugget)
        moments = self.rows.tilted(old.mean, variance, values, fields.nugget)
        z, added = old.z.copy(), old.added.copy()
        change = _match(old.mean, variance, moments, fields, z, added, step)
        return old._replace(z=z, added=added), change

    def propagate(
        self,
        gaussian: GaussianDensity,
        values: Values,
        fields: Fields,
        start: PseudoData | None,
        tolerance: float = _CLOSE,
    ) -> PseudoData:
        """Update all rows in parallel until they settle. By default, start as if independent."""
        if (pseudo := start) is None:
            ones = np.ones(len(fields.mean))
            mean = fields.mean if gaussian.mean is None else self.rows.centre * ones
            pseudo = PseudoData(mean, ones, 0 * ones, mean, prior_variance(fields), fields.nugget)
            pseudo = self._updated(pseudo, values, fields, 1.0)[0]
        step, last = 1.0, math.inf
        for _ in range(_MOST_SWEEPS):
            try:
                mean, variance = cavities(gaussian, pseudo.z, pseudo.fields(fields))
            except ValueError as error:
                raise np.linalg.LinAlgError(str(error)) from None
            pseudo = pseudo._replace(mean=mean, variance=variance, nugget=fields.nugget)
            pseudo, change = self._updated(pseudo, values, fields, step)
            if change < tolerance:
                break
            if change > last * (1 - step * (1 - _SLOW)):
                step = max(_DAMPING * step, _LEAST_STEP)
            last = change
        return pseudo

    def settle(self, gaussian: GaussianDensity, values: Values, fields: Fields) -> None:
        self.restore(self.propagate(gaussian, values, fields, self.pseudo))

    def restore(self, pseudo: PseudoData | None) -> None:
        self.pseudo, self.key = pseudo, self.key + 1

    def pseudo_data(
        self, gaussian: GaussianDensity, values: Values, fields: Fields, tolerance: float = ROUGH
    ) -> PseudoData:
        """The pseudo-data that the evidence uses at these fields."""
        if self.precise:
            self.pseudo = self.propagate(gaussian, values, fields, None, _PRECISE)
        elif self.follows:
            self.pseudo = self.propagate(gaussian, values, fields, self.pseudo, tolerance)
        elif self.pseudo is None:
            self.pseudo = self.propagate(gaussian, values, fields, None)
        return self.pseudo

    def _integrals(self, pseudo: PseudoData, values: Values, nugget: Array) -> Array:
        variance = self._latent_variance(pseudo, nugget)
        return self.rows.tilted(pseudo.mean, variance, values, nugget)

    def _own_integrals(self, pseudo: PseudoData, values: Values, nugget: Array) -> Array:
        """As `_integrals`, of which the last is kept: many steps change neither of its inputs."""
        inputs = np.append(nugget, [values[name] for name in self.rows.parameters])
        last = self._last
        if last is None or last[0] is not pseudo or not np.array_equal(last[1], inputs):
            self._last = last = pseudo, inputs, self._integrals(pseudo, values, nugget)
        return last[2]

    def scores(self, pseudo: PseudoData, values: Values, nugget: Array) -> Values:
        """The derivative of each row's log integral in each of the family's parameters."""
        return self.rows.derivatives(lambda at: self._integrals(pseudo, at, nugget)[0], values)

    def _pseudo_logs(self, pseudo: PseudoData, nugget: Array) -> Array:
        """The log density of each pseudo-observation, given its cavity."""
        total = self._cavity(pseudo, nugget) + pseudo.noise(nugget)
        return -((pseudo.z - pseudo.mean) ** 2 / total + np.log(2 * math.pi * total)) / 2

    def density(
        self, gaussian: GaussianDensity, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        """With `hold`, the pseudo-data stay those of the last call, as a difference needs."""
        if not hold or (pseudo := self.pseudo) is None:
            pseudo = self.pseudo_data(gaussian, values, fields, _PRECISE if gradient else ROUGH)
        nugget, seen = fields.nugget, pseudo.fields(fields)
        integrals = self._own_integrals(pseudo, values, nugget)
        ratios = integrals[0] - self._pseudo_logs(pseudo, nugget)
        value, slope, given, _ = gaussian.density(pseudo.z, seen, gradient)
        value += float(ratios.sum())
        if slope is None:
            return RowDensity(value, None, given)

        by_noise = np.divide(
            slope.nugget, seen.nugget, np.zeros(len(ratios)), where=seen.nugget > 0
        )
        by_nugget = pseudo.factor * nugget * by_noise
        by_nugget += self._ratio_slopes(pseudo, values, nugget, integrals)
        natural = {name: x.sum() for name, x in self.scores(pseudo, values, nugget).items()}
        return RowDensity(value, replace(slope, nugget=by_nugget), given, natural)

    def _ratio_slopes(
        self, pseudo: PseudoData, values: Values, nugget: Array, integrals: Array
    ) -> Array:
        """The derivative in the nugget of each row's log integral less its `_pseudo_logs`."""
        (_, mean, variance), cavity = integrals, pseudo.variance + nugget**2
        total = pseudo.variance + pseudo.noise(nugget)
        own = ((mean - pseudo.mean) ** 2 + variance - cavity) / cavity**2
        return nugget * (own - ((pseudo.z - pseudo.mean) ** 2 - total) / total**2)

    def view(self, gaussian: GaussianDensity, values: Values, fields: Fields) -> GaussianView:
        """The view of the pseudo-data. It raises a ValueError if they cannot be found."""
        seen = (pseudo := self.pseudo_data(gaussian, values, fields)).fields(fields)
        slope = np.nan_to_num(pseudo.factor * fields.nugget**2 / seen.nugget)
        return GaussianView(pseudo.z, seen, slope, pseudo)


def _attainable_variances(error: Array, cavity: Array, shift: Array, variance: Array) -> Array:
    """Tilted variances that pseudo-data can give, for a density that is not log-concave.

    A row in the tail would need a negative weight, and with a tiny one its pseudo-observation would
    lie so far off as to reward any large SD. So it gets more, which the other rows give up.
    """
    weights = 1 - variance / cavity
    pull = np.divide(shift, error, np.zeros(len(error)), where=error != 0)
    floor = np.minimum(shift**2 / cavity / _FURTHEST**2, pull)
    floored = np.maximum(weights, floor)
    room = (floored - floor) * floored * (1 - floored)
    return cavity * (1 - floored + room * min((floored - weights).sum() / (room.sum() or 1), 2))


class HeavyTailedPropagation(Propagation):
    """For t errors, where z is the process alone and the nugget is the errors' scale."""

    def __init__(self, rows: FamilyResponse, precise: bool = False) -> None:
        super().__init__(rows, precise)
        # There may be several fixed points, and a value that followed them would jump.
        self.follows = precise

    def _cavity(self, pseudo: PseudoData, nugget: Array) -> Array:
        """The cavity's variance, which grows by what the nugget's has lost since the last sweep.

        If it were fixed, only the tails could explain the residuals. That would reward a small
        nugget with few degrees of freedom even where the process explains them.
        """
        lost = np.maximum(1 - (nugget / pseudo.nugget) ** 2, 0)
        share = lost**3 / (lost**2 + _ONSET**2)
        return pseudo.variance + share * pseudo.factor * pseudo.nugget**2

    def _latent_variance(self, pseudo: PseudoData, nugget: Array) -> Array:
        return self._cavity(pseudo, nugget)

    def _updated(
        self, old: PseudoData, values: Values, fields: Fields, step: float
    ) -> tuple[PseudoData, float]:
        variance = self._cavity(old, nugget := fields.nugget)
        moments = self.rows.tilted(old.mean, variance, values, nugget)
        error, shift = self.rows.start - old.mean, moments[1] - old.mean
        moments[2] = _attainable_variances(error, variance, shift, moments[2])
        z, noise = old.z.copy(), old.noise(nugget)
        change = _match(old.mean, variance, moments, fields, z, noise, step)
        # What exceeds the nugget is an outlier's own, and must not vanish with it.
        factor, added = np.minimum(noise / nugget**2, 1), np.maximum(noise - nugget**2, 0)
        return old._replace(z=z, factor=factor, added=added), change

    def _ratio_slopes(
        self, pseudo: PseudoData, values: Values, nugget: Array, integrals: Array
    ) -> Array:
        more = nugget * (1 + _STEP)
        moved = self._integrals(pseudo, values, more)[0] - self._pseudo_logs(pseudo, more)
        return (moved - (integrals[0] - self._pseudo_logs(pseudo, nugget))) / (_STEP * nugget)
