"""A response that is the process plus an error with Student's t distribution."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from nsgp._ext.densities import outcome
from nsgp.common.arguments import Array
from nsgp.families.integrated import MergedLaw
from nsgp.families.student import tilted_t
from nsgp.fields import Fields
from nsgp.laws.base import Latent, Law, mixture_moments
from nsgp.observation.base import LATENT
from nsgp.observation.error_scales import ErrorScales
from nsgp.observation.family import JITTER, FamilyResponse
from nsgp.observation.propagation import HeavyTailedPropagation
from nsgp.processes.base import Values


class HeavyTailed(MergedLaw):
    """The law of the process plus the nugget times a t, with "df" among the values."""

    def moments(self) -> Array:
        mean, variance, nugget, values = self.latent
        with np.errstate(divide="ignore"):
            noise = nugget**2 * values["df"] / np.maximum(values["df"] - 2, 0)
        return mixture_moments(mean, variance + noise)

    def guide(self) -> tuple[Array, Array]:
        return self.latent.mean.mean(axis=1), self.spread((self.few[0].nugget ** 2).mean(axis=1))

    def cdf_at(self, y: Array, sites: Array) -> Array:
        mean, variance, nugget, values = self.few[0].take(sites)
        return outcome.student_cdf(y, values["df"], nugget, mean, variance, self.few[1])

    def log_densities(self, latent: Latent, y: Array) -> Array:
        # The compiled integral takes one df at a time.
        df = latent.values["df"].ravel()
        arrays = [x.ravel() for x in (np.repeat(y, latent.mean.shape[1]), *latent[:3])]
        out, order = np.where(np.isinf(arrays[0]), -np.inf, np.nan), np.argsort(df)
        order = order[np.isfinite(arrays[0][order])]
        for at in np.split(order, np.flatnonzero(np.diff(df[order])) + 1) if len(order) else ():
            observed, mean, variance, nugget = (x[at] for x in arrays)
            out[at] = tilted_t(observed, nugget, df[at[0]], mean, variance)[0]
        return out.reshape(latent.mean.shape)


class StudentResponse(FamilyResponse):
    """For a family with `error_df`. Its z is the process alone."""

    propagated, augmented = HeavyTailedPropagation, ErrorScales
    nugget_role = "the scale of the t errors"

    def freedom(self, draw: Values) -> Array:
        """The degrees of freedom."""
        return self.family.error_df(self.values(draw))

    def tilted(self, mean: Array, variance: Array, draw: Values, nugget: Array) -> Array:
        return tilted_t(self.y, nugget, float(self.freedom(draw)), mean, variance)

    def latent_fault(self, ends: Array) -> str | None:
        return None if ends.min() > 0 else "its latent scales are not positive"

    def gaussian_data(
        self, draw: Values, fields: Fields, rows: Array | None = None
    ) -> tuple[Array, Fields]:
        where: Any = slice(None) if rows is None else rows
        return self.y[where], replace(fields, nugget=fields.nugget * draw[LATENT][where])

    def latent_nugget(self, nugget: Array) -> Array:
        return np.full(len(nugget), JITTER * self.spread)

    def with_normal_errors(self, draw: Values, z: Array, nugget: Array) -> Array:
        errors = (self.y - z) / nugget
        tail = np.maximum(special.stdtr(self.freedom(draw), -np.abs(errors)), np.finfo(float).tiny)
        return z - nugget * np.sign(errors) * special.ndtri(tail)

    def is_normal(self, target: str) -> bool:
        return target != "response"

    def parts(self, target: str) -> int:
        return 2 if self.is_normal(target) else 3

    def law(self, latent: Latent, target: str) -> Law:
        df = np.broadcast_to(self.family.error_df(latent.values), latent.mean.shape)
        return HeavyTailed(self.family, latent._replace(values={"df": df}))

    def error_sds(self, draw: Values, nugget: Array, rng: np.random.Generator) -> Array:
        df = self.freedom(draw)
        return nugget * np.sqrt(df / rng.chisquare(df, len(nugget)))

    def scale_text(self) -> str:
        return "The figures below are in the response's units."
