"""Student's t as a normal error whose variance is divided by a gamma weight."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.observation.propagation import PseudoData
from nsgp.observation.rows import Augmentation, GaussianDensity, Geometry, RowDensity, WhiteDensity
from nsgp.processes.base import Values


class _Weights(NamedTuple):
    logs: Array
    by_white: Array  # the logs' derivatives
    by_nugget: Array
    log_density: float  # of the white noise


class ErrorScales(Augmentation):
    """Each row's unknown is its gamma weight. `rows` is a `StudentResponse`.

    Given the row's error, the weight is gamma too. `white` is its logarithm, standardised by that
    distribution.
    """

    def __init__(self, rows: Any, geometry: Geometry, reference: Mapping[str, Array]) -> None:
        super().__init__(len(rows.y))
        self.rows = rows
        self.square, self.spread = reference["rows"][:2]

    @classmethod
    def reference(
        cls,
        rows: Any,
        geometry: Geometry,
        gaussian: GaussianDensity,
        values: Values,
        fields: Fields,
        pseudo: PseudoData,
    ) -> dict[str, Array]:
        """Each error's squared mean, and its variance in nuggets; then the cavities."""
        _, mean, variance = rows.tilted(pseudo.mean, pseudo.variance, values, fields.nugget)
        errors = (rows.y - mean) ** 2, variance / fields.nugget**2
        return {"rows": np.array([*errors, pseudo.mean, pseudo.variance])}

    def _weights(self, values: Values, nugget: Array, white: Array) -> _Weights:
        half = self.rows.freedom(values) / 2
        rate = half + (self.spread + self.square / nugget**2) / 2
        sd = np.sqrt(special.zeta(2, half + 0.5))  # the root of the trigamma function
        logs = special.digamma(half + 0.5) - np.log(rate) + sd * white
        constant = half * np.log(half) - special.gammaln(half) + np.log(sd)
        total = float(half * (logs - np.exp(logs)).sum() + len(logs) * constant)
        return _Weights(logs, sd, self.square / (nugget**3 * rate), total)

    def _evaluate(
        self, gaussian: GaussianDensity, fields: Fields, weights: _Weights, gradient: bool
    ) -> tuple[RowDensity, Array]:
        """The density, and its Gaussian part's gradient in the log weights if that is found."""
        nugget = fields.nugget * np.exp(-weights.logs / 2)
        if not math.isfinite(weights.log_density + np.square(nugget).sum()):
            return RowDensity(-math.inf), weights.logs
        found = gaussian.density(self.rows.y, replace(fields, nugget=nugget), gradient)
        pull = weights.logs if found.gradient is None else -found.gradient.nugget * nugget / 2
        return found._replace(value=found.value + weights.log_density), pull

    def _by_logs(self, values: Values, weights: _Weights, pull: Array) -> Array:
        return pull - self.rows.freedom(values) / 2 * np.expm1(weights.logs)

    def density(
        self, gaussian: GaussianDensity, values: Values, fields: Fields, gradient: bool, hold: bool
    ) -> RowDensity:
        weights = self._weights(values, fields.nugget, self.white)
        found, pull = self._evaluate(gaussian, fields, weights, gradient)
        if found.gradient is None:
            return found
        found.gradient.nugget = self._by_logs(values, weights, pull) * weights.by_nugget
        found.gradient.nugget -= 2 * pull / fields.nugget

        def first_order(at: Values) -> float:
            moved = self._weights(at, fields.nugget, self.white)
            return moved.log_density + float(pull @ moved.logs)

        return found._replace(natural=self.rows.derivatives(first_order, values))

    def given(self, gaussian: GaussianDensity, values: Values, fields: Fields) -> WhiteDensity:
        def density(white: Array) -> tuple[float, Array]:
            weights = self._weights(values, fields.nugget, white)
            found, pull = self._evaluate(gaussian, fields, weights, True)
            return found.value, weights.by_white * self._by_logs(values, weights, pull)

        return density

    def latent(self, values: Values, fields: Fields) -> Array:
        return np.exp(-self._weights(values, fields.nugget, self.white).logs / 2)
