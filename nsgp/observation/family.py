"""A response that has a `Family`, whose latent z is integrated out or sampled."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, require_rows
from nsgp.data import flags
from nsgp.data.columns import read_numbers
from nsgp.families.base import RESPONSE, Family, tilted
from nsgp.fields import Fields
from nsgp.laws.base import Latent, Law, resampled
from nsgp.observation.base import LATENT, Columns, LawMaker, ObservationModel, require_variation
from nsgp.observation.columns import CATEGORIES, PREFIX, as_counts, read_column
from nsgp.observation.rows import (
    Augmentation,
    GaussianDensity,
    Geometry,
    HasPrecision,
    RowModel,
    cavities,
)
from nsgp.priors import constrain, support
from nsgp.processes.base import Values

# The least nugget, as a share of z's spread. With none, z would have no joint density at a
# repeated site.
JITTER = 1e-4
# The step of a finite difference, as a share of the prior's width. It is long, since a curvature
# differences the result again, and densities of large counts have few digits to spare.
_STEP = 1e-3


class FamilyResponse(ObservationModel):
    """What all families share. A subclass is for one way in which y depends on z.

    Attributes:
        propagated: The class of its `Propagation`, for a Laplace fit.
        augmented: The class of its `Augmentation`, for MCMC.
    """

    family: Family
    propagated: Any
    augmented: Any
    has_latent, takes_transform = True, False

    def __init__(
        self,
        name: Any,
        y: Array,
        family: Family,
        initial: Values,
        frame: pd.DataFrame,
        transform: Any,
        memory: dict[str, Any],
    ) -> None:
        """`initial` has the starting values of the family's parameters, by their full names."""
        super().__init__(name, y)
        self.family, self.start, self.discrete = family, y, family.discrete
        self.column_names, self.size_key = dict(family.columns()), family.size_key
        self.binary = RESPONSE in family.flags
        self.categories = [str(memory[key]) for key in CATEGORIES if key in memory] or None
        self.parameters = {PREFIX + key: p for key, p in family.parameters().items()}
        if name in self.column_names.values():
            raise ValueError(
                f"{family!r} names the response, {name!r}, as another column; give the family "
                "a column of its own"
            )
        self._initial = initial
        self.columns = {key: read_column(family, key, frame) for key in self.column_names}
        for key, column in self.columns.items():
            message = f"column {self.column_names[key]!r} has missing or infinite values"
            message += ": it must be true or false in every row" * (key in family.flags)
            advice = "Fill them in, or leave out those rows"
            require_rows(np.isfinite(column), message, frame.index, advice)
        self.check(y, self.columns, frame.index)
        self.require_information()
        self.set_transform(transform, memory)
        self._set_scale(frame.index)

    @staticmethod
    def read_response(family: Family, column: pd.Series, memory: dict[str, Any]) -> Array:
        """The training response as numbers. Its two categories, if any, are put in `memory`."""
        if RESPONSE not in family.flags:
            return as_counts(read_numbers(column)) if family.discrete else read_numbers(column)
        if (categories := flags.two_categories(column)) is not None:
            memory.update(zip(CATEGORIES, categories, strict=False))
        return flags.read_binary(column, categories)

    def check(self, y: Array, columns: Columns, labels: Any) -> None:
        names = {RESPONSE: self.name, **self.column_names}
        columns = dict.fromkeys(self.column_names, np.full(len(y), np.nan)) | {**columns}
        with np.errstate(invalid="ignore"):
            for key, bad, fault in self.family.faults(y, self.values(self._initial, columns)):
                require_rows(~np.asarray(bad), f"column {names[key]!r} {fault}", labels)

    def require_information(self) -> None:
        """Refuse a response that leaves nothing to fit."""
        require_variation(self.y, self.name)

    @property
    def highest(self) -> Any:
        """The greatest response that each training row could have."""
        return self.family.response_range(self.values(self._initial))[1]

    def set_transform(self, transform: Any, memory: dict[str, Any]) -> None:
        if transform is not None:
            raise ValueError(
                f"{self.family!r} takes no transform, since it describes the response as it "
                "stands; only Censored does. A continuous response may be transformed in the table"
            )

    def _set_scale(self, labels: Any) -> None:
        """Find a typical z, and see that the family can describe every row."""
        y, values = self.start, self.values(self._initial)
        with np.errstate(all="ignore"):
            self.centre, self.spread = map(float, self.family.scale(y, values))
            if not np.isfinite(self.centre) or not 0 < self.spread < np.inf:
                raise ValueError(
                    f"{self.family!r} gives no finite centre and positive spread. Check the "
                    "response, or give the family a scale method that returns them"
                )
            spreads = np.full(len(y), self.spread)
            found = self.tilted(np.full(len(y), self.centre), spreads**2, self._initial, spreads)
        message = f"column {self.name!r} has a value that is impossible under {self.family!r}"
        advice = "Correct it, or choose another family"
        require_rows(np.isfinite(found).all(axis=0), message, labels, advice)
        if not self.measured:
            self.weight = max(1 - float(found[2].mean()) / self.spread**2, 0.0)

    def values(self, draw: Values, columns: Columns | None = None) -> dict[str, Any]:
        """What the family's methods are given. The `columns` are by default the training rows'."""
        found = {name.removeprefix(PREFIX): draw[name] for name in self.parameters}
        if self.size_key and self.size_key in self.column_names:
            found[self.size_key] = np.ones(())
        return found | {**(self.columns if columns is None else columns)}

    def tilted(self, mean: Array, variance: Array, draw: Values, nugget: Array) -> Array:
        """`Family.tilted` at the training rows."""
        return tilted(self.family, self.start, mean, variance, self.values(draw))

    def log_densities(self, z: Array, draw: Values) -> Array:
        """`Family.log_density` at the training rows."""
        return self.family.log_density(self.start, z, self.values(draw))

    def derivatives(self, function: Callable[[Values], Any], draw: Values) -> Values:
        """Central differences in each of the family's parameters, within its prior's support."""
        found = {}
        for name, parameter in self.parameters.items():
            (lower, upper), value = support(parameter.prior), draw[name]
            width = np.ptp(constrain(parameter.prior, np.array([-0.5, 0.5])))
            step = _STEP * min(value - lower, upper - value, width)
            above, below = value + step, value - step
            change = function({**draw, name: above}) - function({**draw, name: below})
            found[name] = change / ((above - below) or 1.0)
        return found

    def row_model(self, precise: bool = False) -> RowModel:
        return self.propagated(self, precise)

    def reference(
        self, geometry: Geometry, gaussian: GaussianDensity, values: Values, fields: Fields
    ) -> dict[str, Array]:
        pseudo = self.propagated(self).propagate(gaussian, values, fields, None)
        return self.augmented.reference(self, geometry, gaussian, values, fields, pseudo)

    def augmentation(self, geometry: Geometry, reference: Columns) -> Augmentation:
        return self.augmented(self, geometry, reference)

    def auto_options(self) -> Mapping[str, Any]:
        return self.family.auto_options(self.y, self.values(self._initial))

    def gaussian_data(
        self, draw: Values, fields: Fields, rows: Array | None = None
    ) -> tuple[Array, Fields]:
        z = draw[LATENT] if rows is None else draw[LATENT][rows]
        return z, replace(fields, nugget=self.latent_nugget(fields.nugget))

    def left_out(self, bound: HasPrecision, z: Array, seen: Fields, nugget: Array) -> Array:
        mean, variance = cavities(bound, z, seen)
        apart = self.parts("response") == 3
        return np.array([mean, variance, nugget] if apart else [mean, variance + nugget**2])

    def latent(self, parts: Sequence[Array], draws: Values, columns: Columns) -> Latent:
        """What a family's law is made from. `draws` has each parameter's values, (draw,)."""
        shape = parts[0].shape
        values = self.values(draws, {key: x[:, None] for key, x in columns.items()})
        nugget = parts[2] if len(parts) == 3 else np.broadcast_to(0.0, shape)
        values = {key: np.broadcast_to(x, shape) for key, x in values.items()}
        return Latent(parts[0], parts[1], nugget, values)

    def law(self, latent: Latent, target: str) -> Law:
        """That of a target which is neither normal nor a transform of a normal."""
        raise NotImplementedError

    def laws(self, target: str, draws: Sequence[Values]) -> LawMaker:
        if self.is_normal(target) or self.warp is not None:
            return super().laws(target, draws)
        stacked = {name: np.array([x[name] for x in draws], float) for name in self.parameters}

        def law(parts: Sequence[Array], columns: Columns, weights: Array | None) -> Law:
            latent = self.latent(parts, stacked, columns)
            if weights is not None:
                latent = latent.take((np.arange(len(weights))[:, None], resampled(weights)))
            return self.law(latent, target)

        return law

    def wanted_columns(self, target: str) -> dict[str, bool]:
        wanted = {} if self.is_normal(target) else dict.fromkeys(self.column_names, True)
        if target == "mean" and self.size_key in wanted:
            wanted[self.size_key] = False
            if self.family.mean_is_probability:
                del wanted[self.size_key]
        return wanted

    def allowances(self, y: Array, columns: Columns) -> dict[Any, dict[str, Any]]:
        found = {name: {"listed": True} for name in self.column_names.values()}
        if self.discrete:
            # A count with an upper limit, such as its trials, has been checked against that.
            found[self.name] = {"listed": True, "genuine": bool(np.isfinite(self.highest).all())}
        return found

    def family_text(self) -> str:
        success = "" if self.categories is None else f", where {self.categories[-1]!r} is a success"
        return f"{self.family!r}{success}"
