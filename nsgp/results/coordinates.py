"""The coordinates that results carry."""

import pandas as pd

from nsgp.posterior.problem import Problem


def with_geometry(problem: Problem, coords: pd.DataFrame | None = None) -> pd.DataFrame:
    """`coords`, by default the training sites', whose `attrs` tell a plot which column wraps."""
    space = problem.space
    coords = problem.schema.located(problem.table) if coords is None else coords
    coords.attrs["longitude"] = str(space.columns[0]) if space.geometry == "sphere" else None
    return coords
