"""Reading a table's rows: their coordinates, and the response with all that goes with it."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows, require_rows
from nsgp.data.columns import as_frame, get_column
from nsgp.data.crs import Georeference
from nsgp.data.datasets import is_grid
from nsgp.data.located import from_geometry, reference_of_columns
from nsgp.data.outliers import check_outliers, read_outliers
from nsgp.errors import DataWarning, warn
from nsgp.posterior.observations import Observations, check_family, read_response
from nsgp.posterior.response import Response
from nsgp.posterior.specification import BY_CRS, Provenance, Specification
from nsgp.priors import Prior
from nsgp.transforms.choices import arguments_of, check_transform

_RECHECK = "Check the column, and any filter on the rows"


def read_rows(
    table: Any, spec: Specification, provenance: Provenance
) -> tuple[pd.DataFrame, Array, Response, Observations | None]:
    """The rows that have a response, their mask, and that response. It resolves `spec` in place."""
    memory, frame, name = provenance.memory, as_frame(table), spec.response
    spec.family = family = check_family(spec.family)
    y = read_response(family, get_column(frame, name), memory)
    frame, y, observed = _observed_rows(frame, name, y, is_grid(table))
    spec.outliers = read_outliers(spec.outliers, table, observed)
    if family is None:
        _require_variation(y, name)
        if spec.outliers is not None:
            check_outliers(spec.outliers, y, whole=not provenance.same_table)
        return frame, observed, Response(y, spec.transform, spec.outliers, memory), None

    rows = Observations(family, frame, name, y, memory)
    censored = None if rows.side is None else rows.side != 0
    if rows.heavy_tailed or (censored is not None and not censored.any()):
        _require_variation(y, name)
    _check_companions(spec, censored is not None)
    rows.settle((response := Response(y, spec.transform, None, memory, censored)).start)
    return frame, observed, response, rows


def read_coordinates(
    table: Any, frame: pd.DataFrame, observed: Array, spec: Specification, memory: dict[str, Any]
) -> tuple[pd.DataFrame, tuple[Any, ...]]:
    """The rows with their coordinates, and those columns' names. Any CRS goes into `memory`."""
    reference: Georeference | None
    geometry = None if spec.geometry is BY_CRS else spec.geometry
    if spec.coords is None:
        found = from_geometry(table, frame, observed, spec.response, geometry)
        frame, spec.coords, spec.geometry, reference = found
    else:
        spec.geometry = "euclidean" if spec.geometry is BY_CRS else spec.geometry
        spec.coords = (spec.coords,) if isinstance(spec.coords, str) else tuple(spec.coords)
        reference = reference_of_columns(frame, spec.coords)
    memory |= {} if reference is None else reference.to_memory()
    return frame, spec.coords


def _check_companions(spec: Specification, censored: bool) -> None:
    """Refuse the options that a family cannot go with."""
    if spec.outliers is not None:
        raise ValueError(
            f"outliers cannot be marked with the family {spec.family!r}; leave those rows out"
        )
    if spec.transform is None:
        return
    if not censored:
        raise ValueError(
            f"{spec.family!r} takes no transform, since it describes the response as it stands; "
            "only Censored does. A continuous response may be transformed in the table"
        )
    if any(isinstance(x, Prior) for x in arguments_of(check_transform(spec.transform)).values()):
        raise ValueError(
            f"Censored needs a transform that is not learnt, unlike {spec.transform!r}: use 'log', "
            "'sqrt', or give every argument as a number, as in nsgp.BoxCox(power=0.25)"
        )


def _require_variation(y: Array, response: Any) -> None:
    if len(y) > 1 and not np.ptp(y):
        raise ValueError(
            f"the response {response!r} is constant ({y[0]:g}): there is nothing to fit. {_RECHECK}"
        )


def _observed_rows(
    frame: pd.DataFrame, response: Any, z: Array, masked: bool
) -> tuple[pd.DataFrame, Array, Array]:
    advice = (
        "Replace those with NaN; if they are logs of zeros, pass the raw values and a transform"
    )
    require_rows(~np.isinf(z), f"the response {response!r} is infinite", frame.index, advice)
    observed = ~np.isnan(z)
    if not observed.any():
        raise ValueError(f"the response {response!r} has no values. {_RECHECK}")
    if observed.all():
        return frame, z, observed
    if not masked:
        warn(
            f"{(~observed).sum():,} of {len(z):,} rows are left out, because the response "
            f"{response!r} is missing ({list_rows(~observed, frame.index)})",
            DataWarning,
        )
    return frame[observed], z[observed], observed
