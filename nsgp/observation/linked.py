"""A response that follows from z through a link, as counts and presences do."""

from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.families.base import offers, sample
from nsgp.families.integrated import Integrated
from nsgp.families.simulated import Simulated, expected
from nsgp.laws.base import Latent, Law, just_below
from nsgp.observation.base import Columns
from nsgp.observation.family import JITTER, FamilyResponse
from nsgp.observation.latent_values import LatentValues
from nsgp.observation.propagation import Propagation
from nsgp.processes.base import Values

_LATENT_SDS = 3  # either side of the centre, within which the rows' z is taken to lie


class LinkedResponse(FamilyResponse):
    """The family describes y given z, whose error has the nugget as its SD."""

    propagated, augmented = Propagation, LatentValues
    measured = False

    def require_information(self) -> None:
        """Refuse data whose likelihood keeps rising as z goes to infinity."""
        name = f"the response {self.name!r}"
        if self.discrete and not self.y.any():
            what = "0" if self.categories is None else repr(self.categories[0])
            raise ValueError(
                f"{name} is constant ({what} in every row): there is nothing to fit. Check the "
                "column, and any filter on the rows"
            )
        if self.discrete and np.all(self.y == self.highest):
            raise ValueError(
                f"{name} has no failure in any row: there is nothing to fit. Check the column"
                + f", and any {self.size_key}=" * bool(self.size_key)
            )

    def latent_nugget(self, nugget: Array) -> Array:
        return np.hypot(nugget, JITTER * self.spread)

    def is_normal(self, target: str) -> bool:
        return target == "process"

    def _own_law(self, latent: Latent, target: str) -> Law | None:
        offered = offers(self.family, "predictive_law")
        return self.family.predictive_law(latent, target) if offered else None

    def law(self, latent: Latent, target: str) -> Law:
        """The family's own law, or else the best that its methods allow."""
        if (own := self._own_law(latent, target)) is not None:
            return own
        if target == "response" and offers(self.family, "cdf"):
            return Integrated(self.family, latent)
        return Simulated(self.family, latent, target)

    def is_bernoulli(self, target: str) -> bool:
        # A simulated mean would be too rough for a rare outcome's log score.
        exact = all(offers(self.family, x) for x in ("predictive_law", "mean", "variance"))
        return self.binary and exact and target == "response"

    def just_below(self, y: Array) -> Array:
        return y - 1 if self.discrete else just_below(y)

    def response_given(
        self, z: Array, draw: Values, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return sample(self.family, z, self.values(draw, columns), rng)

    def expected_response(
        self,
        process: Array,
        nugget: Array,
        draw: Values,
        columns: Columns,
        rng: np.random.Generator,
    ) -> Array:
        parts = [x[:, None] for x in (process, np.zeros(len(process)), nugget)]
        if (own := self._own_law(self.latent(parts, draw, columns), "mean")) is not None:
            return own.moments()[0]
        return expected(self.family, process, nugget, self.values(draw, columns), rng)

    def limits(self, target: str, draw: Values, columns: Columns) -> tuple[Any, Any]:
        if target == "process":
            return self.centre - _LATENT_SDS * self.spread, self.centre + _LATENT_SDS * self.spread
        if not self.columns or not offers(self.family, "mean"):
            return super().limits(target, draw, columns)
        # An exposure, say, scales the response as it does the expected value at a typical z.
        old, new = (
            self.family.mean(np.array(self.centre), self.values(draw, given))
            for given in (self.columns, columns)
        )
        if not np.all(old > 0):
            return super().limits(target, draw, columns)
        # No expected count is too small to allow one event.
        return (self.y / old).min() * new, np.maximum((self.y / old).max() * new, self.discrete)

    def tail_advice(self) -> str:
        return (
            ". Read quantile() or interval() instead, or fit a family that allows more spread at "
            "each site." + " Counts with many zeros need nsgp.NegativeBinomial()." * self.discrete
        )

    def quantity(self, target: str, columns: Columns) -> str:
        family = self.family
        name = str(self.name) if self.categories is None else f"{self.name} = {self.categories[-1]}"
        if target == "response":
            return name
        if target == "process":
            return f"{family.latent_name} of {name}" if family.latent_name else f"latent {name}"
        if family.mean_is_probability:
            return f"probability of {name}"
        if self.is_share(target, columns):
            return f"{name} per unit of {self.size_column}"
        return f"expected {name}"

    def is_share(self, target: str, columns: Columns) -> bool:
        if self.size_column is None:
            return target != "process" and self.family.mean_is_probability
        return target != "process" and self.size_key not in columns

    def scale_text(self) -> str:
        opening, scale = "The mean, the SD and the nugget below are", self.family.latent_name
        if scale is None:
            return f"{opening} on the scale of its latent z."
        if self.family.mean_is_probability:
            return f"{opening} in {scale}."
        unit = "" if self.size_column is None else f" per unit of {self.size_column}"
        return f"{opening} those of the {scale}{unit}."
