"""What a `Problem` is built from, besides its table."""

from dataclasses import dataclass, field
from typing import Any


class _Default(str):
    """Text that can be told from the same text given by a caller."""


# The default geometry: the plane, unless the coordinates come from a geographic CRS.
BY_CRS = _Default("euclidean")
# `Model`'s keywords for its one process, with their defaults. Each `GP` has its own.
OF_ONE_PROCESS = {
    "sd": "constant",
    "anisotropy": "isotropic",
    "smoothness": 0.5,
    "time_range": None,
}


@dataclass(eq=False)
class Specification:
    """A model apart from its data, as `Model` was given it."""

    response: Any
    coords: Any
    mean: Any
    sd: Any
    nugget: Any
    anisotropy: Any
    smoothness: Any
    likelihood: Any
    geometry: str
    axis_scale: Any
    transform: Any = None
    outliers: Any = None
    family: Any = None
    time: Any = None
    time_range: Any = None
    covariance: Any = None
    replicates: Any = None


@dataclass(eq=False)
class Provenance:
    """What a loaded model inherits from its file, or a fold's from the whole model."""

    memory: dict[str, Any] = field(default_factory=dict)
    trust_formulas: bool = True
    same_table: bool = False  # whether it will predict other rows of its own table
