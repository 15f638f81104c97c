"""The exact posterior of a family's model, over the parameters and one more unknown for each row.

Each row's unknown is a function of the parameters and of `white`, a vector that is nearly standard
normal whatever they are. So the two can be updated in turn. Expectation propagation at the mode
shapes that function, and its Jacobian is counted: the approximation affects speed alone.
"""

from collections.abc import Mapping

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.posterior.augmentation.base import Augmentation
from nsgp.posterior.augmentation.error_scales import ErrorScales
from nsgp.posterior.augmentation.latent_values import LatentValues
from nsgp.posterior.mean import Gaussian
from nsgp.posterior.problem import Problem
from nsgp.posterior.propagation import Propagation
from nsgp.processes.base import Values


def _kind(problem: Problem) -> type[Augmentation]:
    assert problem.observations is not None
    return ErrorScales if problem.observations.heavy_tailed else LatentValues


def augmentation(problem: Problem, reference: Mapping[str, Array]) -> Augmentation:
    return _kind(problem)(problem, reference)


def reference_at(
    problem: Problem, gaussian: Gaussian, values: Values, fields: Fields
) -> dict[str, Array]:
    """What an `Augmentation` takes from the posterior's mode. It is saved with a run."""
    assert problem.observations is not None
    pseudo = Propagation(problem.observations).propagate(gaussian, values, fields, None)
    return _kind(problem).reference(problem, gaussian, values, fields, pseudo)
