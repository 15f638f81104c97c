"""The values of the parameter fields at a set of sites, for one process or for a sum."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array, float_array, require_rows
from nsgp.spatial.matern import Matern, matern

SLOTS = ("mean", "sd", "nugget", "anisotropy")
TIME_RANGE = "time_range"  # a fifth slot, whose square is the anisotropy's last entry
_APART = 1e200  # a squared distance, in ranges, at which no kernel leaves any correlation
BEYOND_PRECISION_MESSAGE = (
    "the fields are beyond the range of double precision; rescale the response or the coordinates"
)


@dataclass(eq=False)
class Fields:
    """The parameter fields at n sites in d dimensions, or derivatives in them.

    In `Fit.fields` every array has two more leading axes, (chain, draw).

    Attributes:
        mean: mu(s), shape (n,), in the response's units, or on z's scale with a transform.
        sd: sigma(s) > 0, the process's standard deviation, shape (n,).
        nugget: tau(s) >= 0, the standard deviation of an observation's error, shape (n,).
        anisotropy: S(s), symmetric positive definite, shape (n, d, d), in squared units of the
            coordinates: its eigenvalues are squared ranges. In a model with time, that is the last
            axis: its entry is the squared range in time, and the rest of its row is zero.
        isotropic: A promise that every S is a multiple of the identity. It selects a faster
            kernel, and a gradient is then the one within that family.
    """

    mean: Array
    sd: Array
    nugget: Array
    anisotropy: Array
    isotropic: bool = field(default=False, kw_only=True)

    def take(self, rows: Any) -> "Fields":
        """Return the fields at some sites: `rows` is an index array, a mask, (n,), or a slice."""
        return Fields(
            self.mean[..., rows],
            self.sd[..., rows],
            self.nugget[..., rows],
            self.anisotropy[..., rows, :, :],
            isotropic=self.isotropic,
        )


class Inputs(NamedTuple):
    """What one process of a sum reads at n rows. It is the same for all parameters.

    Attributes:
        coords: Its coordinates and then any time, (n, d). It is one column of zeros if the process
            runs over neither.
        columns: Its covariates, as scores or as codes of categories. If it has independent copies,
            one more column has their codes. The shape is (n, columns).
        caps: For each of the `columns`, 1 if it holds codes, and otherwise infinity.
        by: What multiplies the process, (n,), or None.
    """

    coords: Array
    columns: Array
    caps: Array
    by: Array | None

    def take(self, rows: Any) -> "Inputs":
        """Return those of some rows."""
        coords, columns = (np.ascontiguousarray(x[rows]) for x in (self.coords, self.columns))
        by = None if self.by is None else np.ascontiguousarray(self.by[rows])
        return Inputs(coords, columns, self.caps, by)


@dataclass(frozen=True, eq=False)
class ProcessFields:
    """One process of a sum at n rows, or derivatives in its `sd`, `anisotropy` and `ranges`.

    Its covariance is that of `nsgp.covariance`, times `by_i by_j`, and zero between two copies.
    Each covariate x adds `min((x_i - x_j)^2, cap) / range^2` to `h' A^-1 h`.

    Attributes:
        sd: Shape (n,), before it is multiplied by `inputs.by`.
        anisotropy: Shape (n, d, d), in squared units of `inputs.coords`.
        ranges: One for each covariate, (covariates,).
        smoothness: The Matern's nu.
        inputs: Its `coords`, (n, d), its `columns`, (n, columns), with their `caps`, and `by`.
        isotropic: As in `Fields`.
    """

    sd: Array
    anisotropy: Array
    ranges: Array
    smoothness: Any
    inputs: Inputs
    isotropic: bool = False

    @property
    def copies(self) -> Array | None:
        """The code of each row's independent copy, (n,), or None if there is only one."""
        columns = self.inputs.columns
        return columns[:, -1] if columns.shape[1] > len(self.ranges) else None

    @functools.cached_property
    def weights(self) -> Array:
        """What multiplies the capped squared difference in each of the inputs' `columns`."""
        return np.append(self.ranges**-2.0, [] if self.copies is None else _APART)

    @functools.cached_property
    def matern(self) -> Matern:
        """The correlation function, as the compiled code takes it."""
        return matern(self.smoothness)

    @property
    def variance(self) -> Array:
        """Shape (n,): `(by sd)^2`."""
        return (self.sd if self.inputs.by is None else self.sd * self.inputs.by) ** 2

    def take(self, rows: Any) -> "ProcessFields":
        """Return the process at some `rows`, which are as in `Fields.take`."""
        sd, anisotropy = (np.ascontiguousarray(x[rows]) for x in (self.sd, self.anisotropy))
        return replace(self, sd=sd, anisotropy=anisotropy, inputs=self.inputs.take(rows))


@dataclass(eq=False)
class SumFields(Fields):
    """The fields of independent `processes` that add up, at n rows; or derivatives in them.

    One process counts as a sum if it has `by`, `within` or covariates, or leaves out an axis.
    `nsgp.covariance` takes everything from the `processes`, even their coordinates.

    Attributes:
        mean: As in `Fields`, shape (n,).
        sd: That of the whole sum, shape (n,). It enters no covariance.
        nugget: As in `Fields`, shape (n,).
        anisotropy: That of the first process, shape (n, d, d). It enters no covariance either.
        isotropic: Has no effect, since each process has its own.
        processes: A `ProcessFields` for each, in the order of the sum.
    """

    processes: tuple[ProcessFields, ...] = field(default=(), kw_only=True)

    @classmethod
    def of(cls, mean: Array, nugget: Array, processes: Sequence[ProcessFields]) -> "SumFields":
        """Return the sum of some `processes`, with a `mean` and a `nugget`, each (n,)."""
        sd = np.sqrt(sum(process.variance for process in processes))
        return cls(mean, sd, nugget, processes[0].anisotropy, processes=tuple(processes))

    def take(self, rows: Any) -> "SumFields":
        mean, nugget = (np.ascontiguousarray(x[rows]) for x in (self.mean, self.nugget))
        return self.of(mean, nugget, [process.take(rows) for process in self.processes])


def processes_of(fields: Fields) -> Sequence[Fields | ProcessFields]:
    """What has each process's `sd`, `anisotropy` and `isotropic`."""
    return fields.processes if isinstance(fields, SumFields) else [fields]


def alone(process: ProcessFields) -> SumFields:
    """A sum of this process only, with no mean and no nugget."""
    return SumFields.of(zeros := np.zeros(len(process.sd)), zeros, [process])


def gradient_of(fields: Fields, found: Sequence[Sequence[Array]]) -> Fields:
    """The core's derivatives in the `fields`. They may have a leading axis, as roots do."""
    if not isinstance(fields, SumFields):
        return Fields(*found[0][:4])
    processes = tuple(
        replace(own, sd=sd, anisotropy=matrices, ranges=weights.sum(axis=-2) * -2 / own.ranges**3)
        for own, (_, sd, _, matrices, weights) in zip(fields.processes, found, strict=True)
    )
    return SumFields(*found[0][:4], processes=processes)


def zeros_like(fields: Fields) -> Fields:
    """A gradient that is zero."""
    arrays = [np.zeros(getattr(fields, name).shape) for name in SLOTS]
    if not isinstance(fields, SumFields):
        return Fields(*arrays)
    zeros = np.zeros_like
    processes = tuple(
        replace(x, sd=zeros(x.sd), anisotropy=zeros(x.anisotropy), ranges=zeros(x.ranges))
        for x in fields.processes
    )
    return SumFields(*arrays, processes=processes)


def added(first: Fields, second: Fields) -> Fields:
    """The sum of two gradients."""
    arrays = [getattr(first, name) + getattr(second, name) for name in SLOTS]
    if not (isinstance(first, SumFields) and isinstance(second, SumFields)):
        return Fields(*arrays)
    processes = tuple(
        replace(
            a, sd=a.sd + b.sd, anisotropy=a.anisotropy + b.anisotropy, ranges=a.ranges + b.ranges
        )
        for a, b in zip(first.processes, second.processes, strict=True)
    )
    return SumFields(*arrays, processes=processes)


def rescaled(fields: Fields, factor: Array) -> Fields:
    """The fields with the SD of every process multiplied by a factor, (n,)."""
    if not isinstance(fields, SumFields):
        return replace(fields, sd=fields.sd * factor)
    processes = [replace(process, sd=process.sd * factor) for process in fields.processes]
    return SumFields.of(fields.mean, fields.nugget, processes)


def independent_sets(fields: Fields) -> Array:
    """A code for each row, (n,), such that rows with different codes are independent."""
    copies = [x.copies for x in fields.processes] if isinstance(fields, SumFields) else [None]
    codes = np.zeros(len(fields.mean), int)
    if any(each is None for each in copies):
        return codes
    # Rows are linked if they share any process's copy, or through other rows that do.
    codes, before = np.arange(len(codes)), codes - 1
    while not np.array_equal(codes, before):
        before = codes
        for copy in (np.asarray(each, int) for each in copies):
            least = np.full(copy.max() + 1, len(codes))
            np.minimum.at(least, copy, codes)
            codes = least[copy]
    # Numbered as the first process's copies are, and not as the rows happen to come.
    least = np.full(len(codes), np.inf)
    np.minimum.at(least, codes, np.asarray(copies[0]))
    return np.unique(least[codes], return_inverse=True)[1]


def conform(fields: Fields, n: int, d: int) -> Fields:
    """Return the fields as contiguous doubles, having checked their shapes."""
    if not isinstance(fields, Fields):
        raise TypeError(f"fields must be an nsgp.Fields, not {type(fields).__name__}")
    if isinstance(fields, SumFields):
        mean, nugget = (float_array(getattr(fields, x), x, (n,)) for x in ("mean", "nugget"))
        return replace(fields, mean=mean, nugget=nugget)
    return Fields(
        float_array(fields.mean, "fields.mean", (n,)),
        float_array(fields.sd, "fields.sd", (n,)),
        float_array(fields.nugget, "fields.nugget", (n,)),
        float_array(fields.anisotropy, "fields.anisotropy", (n, d, d)),
        isotropic=fields.isotropic,
    )


def check_values(fields: Fields) -> None:
    """Raise a ValueError that names the field and the rows, if any value is impossible."""
    require_rows(np.isfinite(fields.mean), "the mean must be finite")
    require_rows(
        np.isfinite(fields.nugget) & (fields.nugget >= 0),
        "the nugget must be finite and not negative",
    )
    for process in processes_of(fields):
        _check_process(process.sd, process.anisotropy)


def _check_process(sd: Array, matrices: Array) -> None:
    require_rows(np.isfinite(sd) & (sd > 0), "the sd must be positive and finite")
    require_rows(np.isfinite(matrices).all(axis=(1, 2)), "the anisotropy must be finite")
    scale = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    with np.errstate(all="ignore"):
        unit = np.nan_to_num(matrices / scale[:, :, None] / scale[:, None, :], posinf=0, neginf=0)
    symmetric = np.abs(unit - unit.swapaxes(1, 2)).max(axis=(1, 2)) <= 1e-6
    require_rows(symmetric, "the anisotropy must be symmetric")
    require_rows(np.linalg.eigvalsh(unit)[:, 0] > 0, "the anisotropy must be positive definite")


def same_isotropy(first: Fields, second: Fields) -> tuple[Fields, Fields]:
    """The pair with one `isotropic` flag, which the core needs to pair their sites."""
    if first.isotropic == second.isotropic:
        return first, second
    return replace(first, isotropic=False), replace(second, isotropic=False)


def concatenate(first: Fields, second: Fields) -> Fields:
    if isinstance(first, SumFields) and isinstance(second, SumFields):
        mean, nugget = np.append(first.mean, second.mean), np.append(first.nugget, second.nugget)
        return SumFields.of(mean, nugget, list(map(_joined, first.processes, second.processes)))
    arrays = (np.concatenate([getattr(first, name), getattr(second, name)]) for name in SLOTS)
    return Fields(*arrays, isotropic=first.isotropic and second.isotropic)


def _joined(first: ProcessFields, second: ProcessFields) -> ProcessFields:
    a, b, by = first.inputs, second.inputs, None
    if a.by is not None or b.by is not None:
        by = np.concatenate([np.ones(len(x.coords)) if x.by is None else x.by for x in (a, b)])
    inputs = Inputs(np.vstack([a.coords, b.coords]), np.vstack([a.columns, b.columns]), a.caps, by)
    sd, matrices = np.append(first.sd, second.sd), np.vstack([first.anisotropy, second.anisotropy])
    return replace(first, sd=sd, anisotropy=matrices, inputs=inputs)
