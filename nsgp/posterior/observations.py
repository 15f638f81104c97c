"""A family with the rows that it describes, checked."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows, require_rows
from nsgp.common.component import overrides
from nsgp.data import flags, text
from nsgp.data.columns import column_names, get_column, read_numbers
from nsgp.errors import DataWarning, warn
from nsgp.families.base import RESPONSE, Family, tilted
from nsgp.families.binomial import Binomial
from nsgp.families.censored import Censored, sides
from nsgp.families.student import StudentT
from nsgp.posterior.layout import Layout
from nsgp.priors import constrain, support
from nsgp.processes.base import Parameter, Values
from nsgp.registry import resolve

PREFIX = "family."
# The key, among an MCMC fit's draws, of each row's z; for `StudentT`, of its error's SD in nuggets.
LATENT = "latent"
CATEGORIES = (PREFIX + "failure", PREFIX + "success")  # keys of a model's memory
# Of the spread of z. With no nugget, its values at a repeated site would have no joint density.
_JITTER = 1e-4
# Of a difference. It is long, since a curvature differences it again and densities of large counts
# have few digits to spare.
_STEP = 1e-3
_ROUNDING, _ROUNDING_LIMITS = 1e-6, (1e-12, 0.01)  # of a count, which allows for single precision
_WEAK = 0.5  # a weight, about that of counts near 1


def check_family(given: Any) -> Family | None:
    if given is None:
        return None
    family = resolve(Family, given, "family")
    for base in (Censored, StudentT):
        if isinstance(family, base) and overrides(family, base, "log_density"):
            raise TypeError(
                f"{family!r} redefines the density of {base.__name__}, which is fitted in a way "
                "of its own; derive it from nsgp.Family instead"
            )
    return family


def read_response(family: Family | None, column: pd.Series, memory: dict[str, Any]) -> Array:
    """The training response as numbers. Its two categories, if any, are put in `memory`."""
    written = isinstance(family, Censored) and column.dtype.kind not in "biuf"
    if written and (limits := text.marks_limits(column)).any():
        raise ValueError(
            f"column {column.name!r} should hold numbers, but has "
            f"{column.iloc[limits.argmax()]!r} ({list_rows(limits, column.index)}). Give each "
            "limit as a plain number, and mark its row in the column that Censored names"
        )
    if family is None or RESPONSE not in family.flags:
        values = read_numbers(column)
        return as_counts(values) if family is not None and family.discrete else values
    if (categories := flags.two_categories(column)) is not None:
        memory.update(zip(CATEGORIES, categories, strict=False))
    return flags.read_binary(column, categories)


def as_counts(values: Array) -> Array:
    """With those made whole that are so but for rounding, as is a proportion times its trials."""
    whole = np.rint(values) + 0.0  # without a negative zero
    with np.errstate(invalid="ignore"):
        close = np.abs(values - whole) <= np.clip(_ROUNDING * whole, *_ROUNDING_LIMITS)
    return np.where(close, whole, values)


def _read(family: Family, key: str, frame: pd.DataFrame) -> Array:
    name = family.columns()[key]
    if isinstance(name, numbers.Real) and name not in column_names(frame):
        remedy = "is true in the rows that it applies to" if key in family.flags else "holds it"
        raise ValueError(
            f"{type(family).__name__}'s {key} takes the name of a column, and the table has none "
            f"called {name!r}. If that is a value, add a column that {remedy}"
        )
    column = get_column(frame, name)
    if key in family.flags:
        return flags.read_flags(column)
    return as_counts(read_numbers(column)) if key == "trials" else read_numbers(column)


class Observations:
    """Arrays are (n,), over the rows that have a response.

    Attributes:
        columns: Those that the family reads, by its keys.
        parameters: The family's, by their full names.
        side: For `Censored`, the result of `sides`; otherwise None.
        heavy_tailed: Whether it is `StudentT`, whose z has no nugget.
        categories: A binary response's failure and success, if it was given so.
        y: The response, after any transform; `settle` sets it.
        centre, spread: A typical z and its SD, likewise.
        weight: The share of that variance that a row removes on average, likewise. It is about
            0.17 for binary data, and is taken as 1 if the error is the nugget's.
    """

    def __init__(
        self, family: Family, frame: pd.DataFrame, response: Any, y: Array, memory: dict[str, Any]
    ) -> None:
        self.family, self.response, self.y = family, response, y
        self.heavy_tailed = isinstance(family, StudentT)
        self.categories = [str(memory[key]) for key in CATEGORIES if key in memory] or None
        self.parameters = {PREFIX + key: p for key, p in family.parameters().items()}
        for name, parameter in self.parameters.items():
            if not isinstance(parameter, Parameter) or parameter.shape != ():
                raise TypeError(f"{family!r} must declare {name} as an nsgp.Parameter of shape ()")
        if shared := {RESPONSE, *family.parameters()} & {*family.columns()}:
            raise TypeError(f"{family!r} needs another key than {shared.pop()!r} for its column")
        if response in family.columns().values():
            raise ValueError(
                f"{family!r} names the response, {response!r}, as another column; give the family "
                "a column of its own"
            )
        layout = Layout(self.parameters)
        self._start = layout.constrain(layout.initial())
        self.columns = {key: _read(family, key, frame) for key in family.columns()}
        for key, column in self.columns.items():
            message = f"column {family.columns()[key]!r} has missing or infinite values"
            message += ": it must be true or false in every row" * (key in family.flags)
            advice = "Fill them in, or leave out those rows"
            require_rows(np.isfinite(column), message, frame.index, advice)
        self.check(y, self.columns, frame.index)
        self.side = sides(self.columns) if isinstance(family, Censored) else None
        self._index = frame.index
        self._require_information()

    def check(self, y: Array, columns: Mapping[str, Array], labels: Any) -> None:
        """Raise the family's first fault with some rows. NaN is never one."""
        names = {RESPONSE: self.response, **self.family.columns()}
        with np.errstate(invalid="ignore"):
            for key, bad, fault in self.family.faults(y, self.values(self._start, columns)):
                require_rows(~np.asarray(bad), f"column {names[key]!r} {fault}", labels)

    def _require_information(self) -> None:
        """Such data fit the better the further z goes, so that only the prior would stop it."""
        y, name = self.y, f"the response {self.response!r}"
        if self.side is not None and self.side[0] and not np.ptp(self.side):
            raise ValueError(
                f"every row of {name} is censored, all {'above' if self.side[0] > 0 else 'below'} "
                "their limits, so there is nothing to fit. A flag is true where a row is censored"
            )
        if self.family.discrete and not y.any():
            what = "0" if self.categories is None else repr(self.categories[0])
            raise ValueError(
                f"{name} is constant ({what} in every row): there is nothing to fit. Check the "
                "column, and any filter on the rows"
            )
        if isinstance(self.family, Binomial) and np.all(y == self.columns.get("trials", 1)):
            raise ValueError(
                f"{name} has no failure in any row: there is nothing to fit. Check the column, "
                "and any trials="
            )

    def allowances(self, y: Array) -> dict[Any, dict[str, Any]]:
        """By column, the options of `notice_codes` that spare ordinary data. `y` is as given."""
        found: dict[Any, dict[str, Any]] = {
            name: {"listed": True} for name in self.family.columns().values()
        }
        if self.side is not None:
            # An instrument that saturates often does so at 999 or 65535.
            ceiling = (self.side > 0) & (y > 0)
            found[self.response] = {"listed": self.side != 0, "genuine": ceiling}
        elif self.family.discrete:
            # Successes have been checked against their trials.
            found[self.response] = {"listed": True, "genuine": isinstance(self.family, Binomial)}
        return found

    def notice_lost_limits(self, frame: pd.DataFrame, observed: Array) -> None:
        """Warn of censored rows that were left out of `frame` for having no response."""
        if self.side is None or observed.all():
            return
        for name in self.family.columns().values():
            if (lost := flags.true_rows(get_column(frame, name)) & ~observed).any():
                warn(
                    f"Column {name!r} marks {list_rows(lost, frame.index)} as censored, but the "
                    f"response {self.response!r} is missing there. Leaving censored rows out "
                    "biases the fit: give each one's limit as its response",
                    DataWarning,
                )

    def settle(self, y: Array) -> None:
        """Take the response on z's scale, and see that the family can describe it."""
        self.y, values = y, self.values(self._start)
        with np.errstate(all="ignore"):
            self.centre, self.spread = map(float, self.family.scale(y, values))
            if not np.isfinite(self.centre) or not 0 < self.spread < np.inf:
                raise ValueError(
                    f"{self.family!r} gives no finite centre and positive spread. Check the "
                    "response, or give the family a scale method that returns them"
                )
            spreads = np.full(len(y), self.spread)
            found = self.tilted(np.full(len(y), self.centre), spreads**2, self._start, spreads)
        message = f"column {self.response!r} has a value that is impossible under {self.family!r}"
        advice = "Correct it, or choose another family"
        require_rows(np.isfinite(found).all(axis=0), message, self._index, advice)
        measured = self.heavy_tailed or self.side is not None
        self.weight = 1.0 if measured else max(1 - float(found[2].mean()) / self.spread**2, 0.0)

    @property
    def weak(self) -> bool:
        """Whether a row says so little that many more must be pooled than of measurements."""
        return self.weight < _WEAK

    def values(
        self, draw: Values, columns: Mapping[str, Array] | None = None, nugget: Array | None = None
    ) -> dict[str, Any]:
        """What the family's methods are given. The `columns` are by default the training rows'."""
        found = {name.removeprefix(PREFIX): draw[name] for name in self.parameters}
        found |= self.columns if columns is None else columns
        return found | {"nugget": nugget} if self.heavy_tailed and nugget is not None else found

    def tilted(self, mean: Array, variance: Array, draw: Values, nugget: Array) -> Array:
        """`Family.tilted` at the training rows."""
        return tilted(self.family, self.y, mean, variance, self.values(draw, None, nugget))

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

    def freedom(self, draw: Values) -> Array:
        """The degrees of freedom, if `heavy_tailed`."""
        assert isinstance(self.family, StudentT)
        return self.family.freedom(self.values(draw))

    def latent_nugget(self, nugget: Array) -> Array:
        """The nugget in the density of z, when MCMC holds a value of it for each row."""
        return nugget if self.side is not None else np.hypot(nugget, _JITTER * self.spread)

    def new_columns(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Those of the family's columns that a table to predict has, with NaN where missing."""
        known, names = column_names(frame), self.family.columns()
        return {key: _read(self.family, key, frame) for key in names if names[key] in known}

    def new_response(self, column: pd.Series) -> Array:
        """A binary response's observed values, which may be in its categories, as numbers."""
        return flags.read_binary(column, self.categories)
