"""A sum of terms from one formula."""

from collections.abc import Iterator

from nsgp.data.additive import Grouped, Smoothed, split_formula
from nsgp.priors import Prior
from nsgp.processes.base import ParameterProcess
from nsgp.processes.groups import Groups
from nsgp.processes.linear import Linear
from nsgp.processes.offset import Offset
from nsgp.processes.smooth import Smooth
from nsgp.processes.sum import Sum


class Additive(Sum):
    """A `Sum`, written as one formula: `"C(year) + s(depth) + (1 | vessel) + offset(log(area))"`.

    | Term | Is |
    |---|---|
    | `s(x)`, `s(x, k=40)`, `s(day, cyclic=365)` | `Smooth` |
    | `(1 \\| g)` | `Groups`: an effect for each level of g |
    | `(x \\| g)`, `(0 + x \\| g)` | A slope in x for each level, without lme4's intercept |
    | `(1 + x \\| g)`, `(x \\|\\| g)` | Both of those, independent of each other |
    | `(1 \\| a:b)`, `(1 \\| a/b)` | One for each combination; that and `(1 \\| a)` |
    | `offset(x)` | `Offset` |
    | All else | One `Linear`, with an intercept unless the formula says `0 +` |

    Args:
        formula: The right-hand side.
        prior: That of the linear coefficients, as in `Linear`.
    """

    def __init__(self, formula: str, prior: Prior | None = None) -> None:
        self.formula, self.prior = formula, prior
        super().__init__(*self._terms())

    def _terms(self) -> Iterator[ParameterProcess]:
        linear, special = split_formula(self.formula)
        if linear is not None or not special:
            yield Linear(linear or "0", self.prior)
        for part in special:
            match part:
                case Smoothed(covariate, options):
                    yield Smooth(covariate, **options)
                case Grouped(columns, slope):
                    yield Groups(columns if len(columns) > 1 else columns[0], slope)
                case str(value):
                    yield Offset(value)
