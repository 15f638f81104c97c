"""What is drawn, in words and units."""

from typing import Any

import pandas as pd

from nsgp.data.space import names_latitude, names_longitude
from nsgp.posterior.problem import Problem
from nsgp.posterior.training_data import TrainingData
from nsgp.posterior.tree import Node
from nsgp.predictive.coordinates import length_unit
from nsgp.predictive.prediction import Prediction, is_share, problem_of_prediction


def with_unit(name: Any, unit: str | None) -> str:
    return f"{name} ({unit})".lstrip() if unit else str(name)


def sentence(text: str) -> str:
    """With a capital, and the case of any column's name left alone."""
    return text[:1].upper() + text[1:]


def check_units(units: Any) -> str | None:
    if not isinstance(units, str | None):
        raise TypeError(f"units must be text, such as units='mg/kg', not {units!r}")
    return units


def in_degrees(data: TrainingData) -> bool:
    """Whether the coordinates are longitude and latitude, even in a model on the plane."""
    names = data.space.columns
    named = len(names) == 2 and names_longitude(names[0]) and names_latitude(names[1])
    bounded = named and bool((pd.Series(data.sites.coords[:, 1]).abs() <= 90).all())
    return data.space.geometry == "sphere" or bounded


def distance_unit(data: TrainingData) -> str | None:
    """That of ranges and lags, if all the coordinates are known to share one."""
    names = data.space.columns
    if dated := [name for name in names if name in data.schema.times]:
        return "days" if len(dated) == len(names) else None
    if len(names) > 2:  # a CRS says nothing of a third coordinate
        return None
    return length_unit(data) or ("degrees" if in_degrees(data) else None)


def time_unit(data: TrainingData) -> str:
    return "days" if (time := data.space.time) in data.schema.times else f"units of {time}"


def is_squared_range(node: Node) -> bool:
    """Whether a process gives the logarithm of one."""
    return node.role.count(".") == 1 and node.role.startswith("anisotropy.") and node.link == "log"


def z_is_response(problem: Problem) -> bool:
    """Whether the mean, the SD and the nugget are in the response's units."""
    return problem.observation.is_normal("mean")


def z_name(problem: Problem) -> str:
    """What the Gaussian model describes."""
    return problem.observation.quantity("process", {})


def unit_of(prediction: Prediction, units: Any) -> str | None:
    """The response's `units`, if the prediction is in them."""
    units, problem = check_units(units), problem_of_prediction(prediction)
    apart = not z_is_response(problem) if prediction.target == "process" else is_share(prediction)
    return None if apart else units
