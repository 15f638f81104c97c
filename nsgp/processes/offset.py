"""A known term of a sum."""

from collections.abc import Mapping

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, value_of
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values


class Offset(ParameterProcess):
    """`field(s) = value(s)`, on the real (link) scale, with no parameter.

    In the mean of a Poisson model, `Offset("log(area)")` makes the rest a rate for each unit of
    area. In a log SD, `Offset("log(error)")` is the same as `Fixed("error")`.

    Args:
        value: A numeric column, or an expression such as "log(area)". New sites need it too.
    """

    exact_hints = unimodal = True

    def __init__(self, value: str) -> None:
        if not isinstance(value, str):
            raise TypeError(f"Offset takes a column's name or an expression, not {value!r}")
        self.value = value

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        return {}

    def evaluate(self, values: Values, sites: Sites) -> Array:
        return value_of(sites, self.value, anywhere=True)

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        return {}
