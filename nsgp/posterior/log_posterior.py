"""The log posterior as a plain function, for outside samplers and optimisers."""

import math
import threading
from typing import Any

import cloudpickle
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, float_array
from nsgp.posterior.density import Posterior
from nsgp.posterior.problem import Problem, refuse_structures
from nsgp.processes.base import Values


class LogPosterior:
    """A picklable callable from a vector u, shape (size,), to `log p(y | u) - |u|^2 / 2`.

    `Model.log_posterior` returns it. Each entry of u is unconstrained and has a standard normal
    prior. The value is -inf outside a hard bound or where a factorisation fails. y is the response
    in its own units, without any outliers, so a transform's Jacobian is included. With a family,
    `p(y | u)` is expectation propagation's approximation.

    Attributes:
        size: The length of u.
        names: The name of each entry, as in `Fit.summary`.
        initial: A starting vector, (size,), that follows the data's scale.
    """

    def __init__(self, problem: Problem) -> None:
        refuse_structures(problem, "a density over one vector", "Use model.sample()")
        self._posterior = Posterior(problem, None, problem.observation.row_model(precise=True))
        self._lock = threading.Lock()  # the posterior's work space serves one call at a time
        self.size: int = problem.layout.size
        self.names: list[str] = problem.layout.entry_names()
        self.initial: Array = problem.layout.initial()

    def __reduce__(self) -> tuple[Any, ...]:
        # Classes defined in a notebook or in __main__ must travel by value.
        return _restore, (cloudpickle.dumps(self._posterior.problem),)

    def __call__(self, u: ArrayLike) -> float:
        with self._lock:
            return self._posterior.log_density(float_array(u, "u", (self.size,)).copy())

    def value_and_grad(self, u: ArrayLike) -> tuple[float, Array]:
        """Return the value at `u`, (size,), and its gradient, (size,).

        Parts with no derivative are differenced.
        """
        wanted = frozenset(self._posterior.layout.slices)
        with self._lock:
            result = self._posterior.relaxed(float_array(u, "u", (self.size,)).copy(), wanted)
        return -math.inf if result.violation > 0 else result.value, result.gradient.copy()

    def constrain(self, u: ArrayLike) -> dict[str, Array]:
        """Return each parameter by name on its natural scale, for `u` of shape (..., size).

        Each has the leading axes of `u`, and then its own shape.
        """
        array = float_array(u, "u")
        return self._posterior.layout.constrain(
            float_array(array, "u", (*array.shape[:-1], self.size))
        )

    def unconstrain(self, values: Values) -> Array:
        """Return u, (size,), for natural `values` by name: the inverse of `constrain`.

        A parameter that is not given takes its prior median, where u is 0. A value outside its
        prior's range gives an entry that is not finite.
        """
        return self._posterior.layout.unconstrain(values)


def _restore(problem: bytes) -> LogPosterior:
    return LogPosterior(cloudpickle.loads(problem))
