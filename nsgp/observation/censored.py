"""A Gaussian response, perhaps transformed, of which some rows give only a limit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nsgp.common.arguments import Array, list_rows
from nsgp.data import flags, text
from nsgp.data.columns import get_column
from nsgp.errors import DataWarning, warn
from nsgp.families.base import Family
from nsgp.families.censored import tilted_limits
from nsgp.fields import Fields
from nsgp.likelihoods.base import BoundLikelihood
from nsgp.observation.base import Columns
from nsgp.observation.family import FamilyResponse
from nsgp.observation.latent_values import LatentValues
from nsgp.observation.propagation import Propagation
from nsgp.observation.rows import GaussianDensity, Geometry
from nsgp.priors import Prior
from nsgp.processes.base import Values
from nsgp.transforms.choices import arguments_of, check_transform
from nsgp.transforms.warp import Warp

_SOFTNESS = 0.5  # of a limit, in the SDs of z given everything else
_ROUNDING = 1e-9  # relative; another machine may round a transformed limit differently


class LimitedValues(LatentValues):
    """A censored row's z is kept beyond its limit by a softplus, and another's is known."""

    def __init__(self, rows: FamilyResponse, geometry: Geometry, reference: Columns) -> None:
        super().__init__(rows, geometry, reference)
        self.side = rows.side
        self.free[: self.size] = self.side[self.graph.rows] != 0
        self.softness = np.where(self.side, _SOFTNESS * self.width, 1.0)

    @staticmethod
    def narrowed(variance: Array, gaussian: GaussianDensity, z: Array, fields: Fields) -> Array:
        return np.minimum(variance, 1 / gaussian.bound.precision(z, fields)[1])

    def _depth(self, free: Array) -> Array:
        """How far past its limit a censored z is, before the softplus."""
        return self.side * (free - self.rows.start) / self.softness

    def constrained(self, free: Array) -> Array:
        return self.rows.start + self.side * self.softness * np.logaddexp(0, self._depth(free))

    def own_density(self, free: Array, values: Values) -> float:
        """The softplus's log Jacobian."""
        return float(special.log_expit(self._depth(free)[self.side != 0]).sum())

    def slope(self, free: Array, values: Values, by_mean: Array) -> Array:
        share = special.expit(self._depth(free))
        return self.side * (1 - share) / self.softness - share * by_mean

    def nugget_slope(self, nugget: Array) -> Any:
        return 1.0


class CensoredResponse(FamilyResponse):
    """For a family with `censored_sides`. Its z, and its predictions, are of the true value."""

    propagated, augmented = Propagation, LimitedValues
    takes_transform = True
    _log_jacobian = 0.0

    @staticmethod
    def read_response(family: Family, column: pd.Series, memory: dict[str, Any]) -> Array:
        if column.dtype.kind not in "biuf" and (limits := text.marks_limits(column)).any():
            raise ValueError(
                f"column {column.name!r} should hold numbers, but has "
                f"{column.iloc[limits.argmax()]!r} ({list_rows(limits, column.index)}). Give each "
                "limit as a plain number, and mark its row in the column that Censored names"
            )
        return FamilyResponse.read_response(family, column, memory)

    def sides(self, columns: Columns, count: int) -> Array:
        given = dict.fromkeys(self.column_names, 0.0) | {**columns}
        return self.family.censored_sides(given) + np.zeros(count)

    def require_information(self) -> None:
        if (side := self.side)[0] and not np.ptp(side):
            raise ValueError(
                f"every row of the response {self.name!r} is censored, all "
                f"{'above' if side[0] > 0 else 'below'} their limits, so there is nothing to fit. "
                "A flag is true where a row is censored"
            )
        if not side.any():
            super().require_information()

    def set_transform(self, transform: Any, memory: dict[str, Any]) -> None:
        if transform is None:
            return
        if any(isinstance(x, Prior) for x in arguments_of(check_transform(transform)).values()):
            raise ValueError(
                f"Censored needs a transform that is not learnt, unlike {transform!r}: use 'log', "
                "'sqrt', or give every argument as a number, as in nsgp.BoxCox(power=0.25)"
            )
        self.warp = Warp(check_transform(transform), self.y, memory)
        curve = self.warp.curve({})
        self.start = curve.forward(self.y)
        # A censored row has a probability, which no transform changes.
        self._log_jacobian = float(self.warp.log_slopes(curve, self.y[self.side == 0]).sum())

    def tilted(self, mean: Array, variance: Array, draw: Values, nugget: Array) -> Array:
        return tilted_limits(self.start, self.side, mean, variance)

    def log_jacobian(self, values: Values) -> float:
        return self._log_jacobian

    def latent_fault(self, ends: Array) -> str | None:
        side, limits = self.side, self.start
        short = np.where(side, side * (limits - ends), np.abs(ends - limits))
        agree = np.all(short <= _ROUNDING * (np.abs(limits) + self.spread))
        return None if agree else "its latent values contradict the response or its limits"

    def simulate(
        self, bound: BoundLikelihood, values: Values, fields: Fields, rng: np.random.Generator
    ) -> dict[Any, Array]:
        y = super().simulate(bound, values, fields, rng)[self.name]
        # Only a row that was censored is known to have a limit.
        beyond = self.side * (y - self.y) > 0
        marks = {name: beyond & (self.columns[key] > 0) for key, name in self._flags().items()}
        return {self.name: np.where(beyond, self.y, y), **marks}

    def _flags(self) -> dict[str, Any]:
        return {key: name for key, name in self.column_names.items() if key in self.family.flags}

    def wanted_columns(self, target: str) -> dict[str, bool]:
        # The prediction needs none, but its scores do.
        return dict.fromkeys(self.column_names, False) if target == "response" else {}

    def check_observed(self, y: Array, columns: Columns, labels: Any) -> None:
        for key, name in self._flags().items():
            if key not in columns and (ties := np.isin(y, self.y[self.columns[key] > 0])).any():
                warn(
                    f"The observed value in {list_rows(ties, labels)} equals a limit of the "
                    "training rows, but is taken as exact, since the predicted table has no column "
                    f"{name!r}",
                    DataWarning,
                )

    def notice(self, frame: pd.DataFrame, observed: Array) -> None:
        for name in () if observed.all() else self._flags().values():
            if (lost := flags.true_rows(get_column(frame, name)) & ~observed).any():
                warn(
                    f"Column {name!r} marks {list_rows(lost, frame.index)} as censored, but the "
                    f"response {self.name!r} is missing there. Leaving censored rows out "
                    "biases the fit: give each one's limit as its response",
                    DataWarning,
                )

    def allowances(self, y: Array, columns: Columns) -> dict[Any, dict[str, Any]]:
        side = self.sides(columns, len(y))
        # An instrument that saturates often does so at 999 or 65535.
        own = {"listed": side != 0, "genuine": (side > 0) & (y > 0)}
        return super().allowances(y, columns) | {self.name: own}

    def family_text(self) -> str:
        counts = {"below": (self.side < 0).sum(), "above": (self.side > 0).sum()}
        sides = [f"{count:,} {side}" for side, count in counts.items() if count]
        return f"{self.family!r}, with {' and '.join(sides) or 'no row at'} a limit"
