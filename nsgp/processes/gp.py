"""A Gaussian process as a user specifies it, and sums of them."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from dataclasses import fields as attributes_of
from typing import Any

from nsgp._ext import core
from nsgp.common.component import brief
from nsgp.fields import SLOTS, TIME_RANGE
from nsgp.priors import Prior, check_prior
from nsgp.processes.base import ParameterProcess
from nsgp.spatial.matern import check_smoothness

# A process's name begins those of its parameters, so it may not be that of any other parameter.
_RESERVED = (*SLOTS, TIME_RANGE, "smoothness", "likelihood", "family", "transform", "latent")
_PUNCTUATION = ".[]*?"  # these have a meaning in the names and patterns of parameters


def as_columns(given: Any, role: str) -> tuple[Any, ...]:
    """One column's name, or a list of them, as a tuple."""
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not names or not all(isinstance(x, str | int) and not isinstance(x, bool) for x in names):
        raise TypeError(
            f"{role} takes the name of a column, or a list of names, not {brief(given)}"
        )
    if len(set(names)) < len(names):
        raise ValueError(f"{role} must name distinct columns, each once, not {brief(list(names))}")
    return names


class _Summable:
    def __add__(self, other: "_Summable") -> "GPSum":
        """Return the sum of independent processes."""
        return GPSum((*summed(self), *summed(other)))

    def __radd__(self, other: Any) -> Any:
        # The built-in `sum` starts from 0.
        return self if type(other) is int and not other else NotImplemented


@dataclass(frozen=True, eq=False, repr=False)
class GP(_Summable):
    """One Gaussian process of a model. Add several with `+`, and pass them as `covariance=`.

    It has the covariance C of `nsgp.covariance` over its coordinates and time. Each covariate x
    among its `axes` adds `(x_i - x_j)^2 / range^2` to the squared distance `h' A^-1 h`, and for
    categories `1 / range^2` if they differ. The rows i and j then have the covariance
    `by_i by_j C_ij` if they agree in `within`, and are otherwise independent.

    Its parameters are reported under its name, as in "lasting.sd". Of processes that differ only in
    name, the first has the shortest range in every draw.

    Attributes:
        name: Any text without `.`, `[`, `]`, `*` or `?`, for `Fit.term` and its parameters.
        sd: As in `Model`. With `by`, it is in the response's units for each unit of that column.
            The default priors of m processes share the response's variance equally.
        anisotropy: As in `Model`. Over only some of the coordinates, it must have no direction.
        smoothness: The Matern's nu, or a prior to estimate it. For a curved effect of covariates,
            1.5 or 2.5 is usually better than the default.
        axes: The columns that it runs over: coordinates, the time, or covariates. By default, the
            coordinates and any time. A numeric covariate is standardised, after any skew or long
            tail is taken out by `asinh((x - a) / b)`; its range is in those standard units.
        by: A numeric column that multiplies it, which makes it a slope that varies. The column is
            not centred.
        within: A column, or a list of them, each of whose levels has an independent copy of the
            process. All copies share its parameters. A level without data may be predicted.
        time_range: As in `Model`, if it runs over time.
        ranges: The prior of the covariates' ranges. By default `LogNormal(log(10 c^2), 3)` for c
            covariates, under which a covariate is idle unless the data show that it matters.
    """

    name: str
    _: KW_ONLY
    sd: ParameterProcess | str | float = "constant"
    anisotropy: ParameterProcess | str | float = "isotropic"
    smoothness: float | Prior = 0.5
    axes: Any = None
    by: Any = None
    within: Any = None
    time_range: Any = None
    ranges: Prior | None = None

    def __post_init__(self) -> None:
        if not isinstance(name := self.name, str):
            raise TypeError(f"a GP's first argument is its name, such as 'fine', not {brief(name)}")
        if not name.strip() or name in _RESERVED or set(name) & set(_PUNCTUATION):
            raise ValueError(
                f"{name!r} cannot name a GP, since it would be mistaken for other parameters. Use "
                f"some text without any of {_PUNCTUATION}, and other than {', '.join(_RESERVED)}"
            )
        if not isinstance(self.smoothness, Prior):
            check_smoothness(self.smoothness)
        if self.ranges is not None:
            check_prior(self.ranges, f"{name}.ranges", 0)
        for role in (role for role in ("axes", "within") if getattr(self, role) is not None):
            object.__setattr__(self, role, as_columns(getattr(self, role), role))
        if self.by is not None and as_columns(self.by, "by") != (self.by,):
            raise TypeError(f"by takes the name of one column, not {brief(self.by)}")

    def __repr__(self) -> str:
        parts = [repr(self.name)]
        for attribute in attributes_of(self)[1:]:
            value = getattr(self, attribute.name)
            if repr(value) != repr(attribute.default):
                shown = brief(list(value) if isinstance(value, tuple) else value)
                parts.append(f"{attribute.name}={shown}")
        return f"GP({', '.join(parts)})"


@dataclass(frozen=True, eq=False, repr=False)
class GPSum(_Summable):
    """What `+` makes of processes."""

    processes: tuple[GP, ...]

    def __post_init__(self) -> None:
        names = [process.name for process in self.processes]
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f"two processes are named {name!r}; give each a name of its own")
        if not 0 < len(names) <= core.MOST_PROCESSES:
            raise ValueError(f"a sum has 1 to {core.MOST_PROCESSES} processes, not {len(names)}")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.processes))


def summed(given: Any) -> tuple[GP, ...]:
    """The processes of a `GP`, of a sum or of a list of them."""
    if isinstance(given, list | tuple):
        return GPSum(tuple(process for each in given for process in summed(each))).processes
    if not isinstance(given, GP | GPSum):
        raise TypeError(
            f"a covariance is an nsgp.GP or a sum of them, not {brief(given)}. A field's process "
            "goes inside one, as in nsgp.GP('name', sd=...)"
        )
    return (given,) if isinstance(given, GP) else given.processes
