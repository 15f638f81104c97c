"""Reading a table's response, with all that goes with it."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array, list_rows, require_rows
from nsgp.common.component import overrides
from nsgp.data.columns import get_column, read_numbers
from nsgp.data.datasets import is_grid
from nsgp.data.outliers import check_outliers, read_outliers
from nsgp.errors import DataWarning, warn
from nsgp.families.base import RESPONSE, Family, offers
from nsgp.observation.base import ObservationModel, require_variation
from nsgp.observation.censored import CensoredResponse
from nsgp.observation.columns import PREFIX
from nsgp.observation.family import FamilyResponse
from nsgp.observation.gaussian import GaussianResponse
from nsgp.observation.linked import LinkedResponse
from nsgp.observation.student import StudentResponse
from nsgp.posterior.layout import Layout
from nsgp.posterior.specification import Provenance, Specification
from nsgp.processes.base import Parameter, Values
from nsgp.registry import resolve


def read_rows(
    table: Any, frame: pd.DataFrame, spec: Specification, provenance: Provenance
) -> tuple[pd.DataFrame, Array, ObservationModel]:
    """The rows that have a response, their mask, and its model. It resolves `spec` in place."""
    memory, name = provenance.memory, spec.response
    spec.family = family = None if spec.family is None else resolve(Family, spec.family, "family")
    column = get_column(frame, name)
    if family is None:
        y = read_numbers(column)
    else:
        y = (model := _model_of(family)).read_response(family, column, memory)
    rows, y, observed = _observed_rows(frame, name, y, is_grid(table))
    spec.outliers = read_outliers(spec.outliers, table, frame, observed)
    if family is None:
        require_variation(y, name)
        if spec.outliers is not None:
            check_outliers(spec.outliers, y, whole=not provenance.same_table)
        return rows, observed, GaussianResponse(name, y, spec.transform, spec.outliers, memory)
    if spec.outliers is not None:
        raise ValueError(
            f"outliers cannot be marked with the family {family!r}; leave those rows out"
        )
    return rows, observed, model(name, y, family, _initial(family), rows, spec.transform, memory)


def _initial(family: Family) -> Values:
    """The starting values of its parameters, whose declarations are checked."""
    parameters = {PREFIX + key: p for key, p in family.parameters().items()}
    for key, parameter in parameters.items():
        if not isinstance(parameter, Parameter) or parameter.shape != ():
            raise TypeError(f"{family!r} must declare {key} as an nsgp.Parameter of shape ()")
    if shared := {RESPONSE, *family.parameters()} & {*family.columns()}:
        raise TypeError(f"{family!r} needs another key than {shared.pop()!r} for its column")
    layout = Layout(parameters)
    return layout.constrain(layout.initial())


def _model_of(family: Family) -> type[FamilyResponse]:
    for hook, kind in (("censored_sides", CensoredResponse), ("error_df", StudentResponse)):
        if offers(family, hook):
            return kind
        if overrides(family, Family, hook):
            parent = next(cls for cls in type(family).__mro__ if hook in vars(cls))
            raise TypeError(
                f"{family!r} redefines the density of {parent.__name__}, which is fitted in a way "
                "of its own; derive it from nsgp.Family instead"
            )
    return LinkedResponse


def _observed_rows(
    frame: pd.DataFrame, response: Any, z: Array, masked: bool
) -> tuple[pd.DataFrame, Array, Array]:
    advice = (
        "Replace those with NaN; if they are logs of zeros, pass the raw values and a transform"
    )
    require_rows(~np.isinf(z), f"the response {response!r} is infinite", frame.index, advice)
    observed = ~np.isnan(z)
    if not observed.any():
        raise ValueError(
            f"the response {response!r} has no values. Check the column, and any filter on the rows"
        )
    if observed.all():
        return frame, z, observed
    if not masked:
        warn(
            f"{(~observed).sum():,} of {len(z):,} rows are left out, because the response "
            f"{response!r} is missing ({list_rows(~observed, frame.index)})",
            DataWarning,
        )
    return frame[observed], z[observed], observed
