"""The values of the four parameter fields at a set of sites."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, float_array, require_rows

SLOTS = ("mean", "sd", "nugget", "anisotropy")
TIME_RANGE = "time_range"  # a fifth slot, whose square is the anisotropy's last entry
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


def in_slot(fields: Fields, slot: str, timed: bool) -> Array:
    """The part of the fields, or of derivatives in them, that one slot's process gives."""
    if slot == TIME_RANGE:
        return fields.anisotropy[..., -1, -1]
    spatial = slot == "anisotropy" and timed
    return fields.anisotropy[..., :-1, :-1] if spatial else getattr(fields, slot)


def conform(fields: Fields, n: int, d: int) -> Fields:
    """Return the fields as contiguous doubles, having checked their shapes."""
    if not isinstance(fields, Fields):
        raise TypeError(f"fields must be an nsgp.Fields, not {type(fields).__name__}")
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
    require_rows(np.isfinite(fields.sd) & (fields.sd > 0), "the sd must be positive and finite")
    require_rows(
        np.isfinite(fields.nugget) & (fields.nugget >= 0),
        "the nugget must be finite and not negative",
    )
    matrices = fields.anisotropy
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
    arrays = (np.concatenate([getattr(first, name), getattr(second, name)]) for name in SLOTS)
    return Fields(*arrays, isotropic=first.isotropic and second.isotropic)
