"""The log posterior over a vector, and its gradient."""

import functools
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np

from nsgp._ext import core
from nsgp.common.arguments import Array
from nsgp.fields import Fields, check_values, processes_of
from nsgp.likelihoods.base import has_gradient
from nsgp.observation.propagation import Propagation
from nsgp.observation.rows import GaussianView, MeanGiven, RowDensity, RowModel
from nsgp.posterior.chain_rule import TreeFields, difference
from nsgp.posterior.compilation import CompiledFields, NotCompiled, rounding_matters
from nsgp.posterior.mean import Gaussian, IntegratedMean
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values
from nsgp.samplers.base import Relaxed
from nsgp.spatial.matern import LARGEST_SMOOTHNESS

_ONE_SIDED = 1e-5  # in a parameter's scale
_REMEMBERED = 128


_FAILED, _OUTSIDE = RowDensity(-math.inf), RowDensity(-math.inf)


class Posterior:
    """The posterior of x: the vector u, less the mean's parameter `integrated` if there is one.

    Every result is a pure function of x, whatever is cached, so a resumed chain repeats exactly.
    The caches make an instance unfit to share between threads.

    `rows` stands between the fields and the response. By default it is the observation model's own.
    For a family that is expectation propagation, whose results also depend a little on where it was
    last run.

    Attributes:
        opaque: The parameters in which the likelihood has no derivative, such as the smoothness.
        numerical: Those, and the parameters of or beneath a process that has no `vjp`. Their
            derivatives are differences.
    """

    def __init__(
        self, problem: Problem, integrated: str | None, rows: RowModel | None = None
    ) -> None:
        self.problem, self.integrated, self.observation = problem, integrated, problem.observation
        self.rows = rows or self.observation.row_model()
        self.layout = problem.layout.without(integrated)
        self.size, self.scales = self.layout.size, self.layout.scales()
        self.evaluator = Evaluator(
            problem.roots, problem.data.sites, 2 if len(problem.z) < 2e5 else 1
        )
        self.failures = 0
        self._recent: OrderedDict[Any, Any] = OrderedDict()

        own = problem.covariance.smoothness_names | problem.own.parameters
        self.opaque = own if has_gradient(problem.bound) else set(problem.layout.parameters)
        no_vjp = {name for node in problem.nodes() if not node.analytic for name in node.depends}
        self.numerical = (self.opaque | no_vjp) & set(self.layout.slices)
        self._mean = None if integrated is None else IntegratedMean(problem, integrated)

    @functools.cached_property
    def _tree(self) -> TreeFields:
        return TreeFields(self.evaluator, self.layout, self.scales, self.numerical)

    @functools.cached_property
    def _map(self) -> TreeFields | CompiledFields:
        try:
            with np.errstate(all="ignore"):
                return CompiledFields(self.problem, self.layout, self.problem.data.sites)
        except NotCompiled:
            return self._tree

    def hold(self, structures: Values) -> None:
        """Make this the posterior given these values of the structures."""
        self.layout.held = dict(structures)

    def _key(self, key: Any) -> Any:
        if self.layout.held:
            return key, *((name, value.tobytes()) for name, value in self.layout.held.items())
        return key, self.rows.key

    def _keep(self, key: Any, result: Any) -> None:
        self._recent[key] = result
        if len(self._recent) > _REMEMBERED:
            self._recent.popitem(last=False)

    def _remember(self, key: Any, compute: Callable[[], Any]) -> Any:
        if (result := self._recent.get(key := self._key(key))) is None:
            with np.errstate(all="ignore"):
                self._keep(key, result := compute())
        self._recent.move_to_end(key)
        return result

    def fields(self, values: Values) -> Fields:
        """The fields at the training sites, with an integrated mean left at zero."""
        return self.evaluator.fields(values, "mean" if self.integrated else None)

    def _fields_at(
        self, x: Array, compiled: bool = True
    ) -> tuple[TreeFields | CompiledFields, Values, Fields]:
        through = self._map if compiled else self._tree
        fields = through.fields(x, values := through.constrain(x))
        direct = not self.observation.has_latent
        if through is not self._tree and direct and rounding_matters(fields):
            return self._fields_at(x, False)
        return through, values, fields

    def _likelihood(
        self, values: Values, fields: Fields, gradient: bool, hold: bool = False
    ) -> RowDensity:
        problem = self.problem
        for name in problem.covariance.smoothness_names:
            if not 0 < values[name] <= LARGEST_SMOOTHNESS:
                return _FAILED
        if not math.isfinite(log_jacobian := self.observation.log_jacobian(values)):
            return _FAILED
        gaussian = Gaussian(problem.bound_at(values), self._mean)
        scaled = problem.metric.fields(fields)
        try:
            result = self.rows.density(gaussian, values, scaled, gradient, hold)
        except (core.InvalidFields, np.linalg.LinAlgError):
            return _FAILED
        except ValueError:
            if _possible(fields):
                raise
            return _FAILED
        value = result.value + log_jacobian
        return result._replace(value=value) if math.isfinite(value) else _FAILED

    def excess(self, x: Array) -> float:
        """The largest log ratio of the anisotropy to its bounds: negative within them."""
        if not self.problem.bounds:
            return -math.inf
        with np.errstate(all="ignore"):
            field = functools.partial(self._map.anisotropy, x, self._map.constrain(x))
            return self.problem.bounds.excess(field)

    def _evaluate(self, x: Array, bounded: bool = True) -> RowDensity:
        if bounded and not self.excess(x) < 0:
            return _OUTSIDE
        return self._remember(x.tobytes(), lambda: self._likelihood(*self._fields_at(x)[1:], False))

    def at(self, x: Array) -> tuple[Gaussian, Values, Fields]:
        """The likelihood, the natural values and the scaled fields, as `rows` takes them."""
        problem, values = self.problem, self.layout.constrain(x)
        fields = problem.metric.fields(self.fields(values))
        return Gaussian(problem.bound_at(values), self._mean), values, fields

    def gaussian_view(self, x: Array) -> GaussianView:
        """With a family, that of its pseudo-data, which raises a ValueError if there are none."""
        return self.rows.view(*self.at(x))

    def _nearby(self, x: Array) -> float:
        """The log likelihood a small step from where it was last computed."""
        return self._likelihood(*self._fields_at(x)[1:], False, hold=True).value

    @property
    def propagation(self) -> Propagation | None:
        """Expectation propagation, if its pseudo-data change only when told to."""
        rows = self.rows
        return rows if isinstance(rows, Propagation) and not rows.follows else None

    def settle(self, x: Array) -> bool:
        """Bring any such pseudo-data to their fixed point at x. Return whether that was done."""
        if (propagation := self.propagation) is None:
            return False
        try:
            propagation.settle(*self.at(x))
        except ValueError:
            return False
        return True

    def log_density(self, x: Array) -> float:
        result = self._evaluate(x)
        self.failures += result is _FAILED
        return result.value - 0.5 * float(x @ x)

    def relaxed(
        self, x: Array, wanted: frozenset[str], margin: float = 0.0, at: Array | None = None
    ) -> Relaxed:
        """The density without the hard bounds, and its gradient in the `wanted` parameters.

        The violation is measured from `margin` inside the bounds, in logs.
        With `at`, each process is linearised at those parameters instead of its own.
        """
        key = (x.tobytes(), wanted, margin, None if at is None else at.tobytes())
        result = self._remember(key, lambda: self._relaxed(x, wanted, margin, at))
        self.failures += result.value == -math.inf
        return result

    def _relaxed(self, x: Array, wanted: frozenset[str], margin: float, at: Any) -> Relaxed:
        found = self._gradient(x, wanted, at)
        if found is None or not np.isfinite(found[1]).all():
            return Relaxed(-math.inf, np.zeros(self.size))
        result, gradient = found
        violation, normal = self._violation(x, wanted, margin, at)
        if normal is not None and not np.isfinite(normal).all():
            return Relaxed(-math.inf, np.zeros(self.size))
        if self.integrated is not None:  # a draw or the information needs its conditional next
            self._keep(self._key(x.tobytes()), result)
        return Relaxed(result.value - 0.5 * float(x @ x), gradient - x, violation, normal)

    def _gradient(
        self, x: Array, wanted: frozenset[str], at: Any
    ) -> tuple[RowDensity, Array] | None:
        through, values, fields = self._fields_at(x, at is None)
        result = self._likelihood(values, fields, bool(wanted - self.opaque))
        if result is _FAILED:
            return None
        cotangents: Values = {}
        if result.gradient is not None:
            nugget = self.observation.without_outliers(fields.nugget)
            cotangents = self._cotangents(result.gradient, nugget)
        gradient = through.pull_back(x, values, cotangents, wanted, at)
        if result.gradient is not None:
            gradient += self._through_ranges(x, values, result.gradient)
        if cotangents and not wanted.isdisjoint(self.observation.parameters):
            gradient += self._through_transform(x, values, cotangents["mean"], jacobian=True)
        if result.natural:
            gradient += self.layout.pull_back(x, values, result.natural)
        for i in self.layout.indices(wanted & self.numerical & self.opaque):
            gradient[i] = difference(self._nearby, x, i, self.scales)
        return result._replace(gradient=None), gradient

    def quick_gradient(self, x: Array, wanted: frozenset[str]) -> tuple[float, Array]:
        """As `relaxed`, for a model without bounds, but with one-sided differences of likelihoods.

        They cost half as much, and will do for a search.
        """
        if self.rows.follows:
            return self.relaxed(x, wanted)[:2]
        value, gradient, *_ = self.relaxed(x, wanted - self.opaque)
        gradient = gradient.copy()
        for i in self.layout.indices(wanted & self.opaque) if value > -math.inf else ():
            y, step = x.copy(), _ONE_SIDED * self.scales[i]
            y[i] -= step
            gradient[i] = (value - self.log_density(y)) / step
        return (value, gradient) if np.isfinite(gradient).all() else (-math.inf, np.zeros(len(x)))

    def _cotangents(self, gradient: Fields, nugget_slope: Array) -> Values:
        """A likelihood's gradient, as `TreeFields.pull_back` takes it."""
        parts = self.problem.covariance.by_slot(self.problem.metric.pull_back(gradient))
        return parts | {"nugget": gradient.nugget * nugget_slope}

    def _through_ranges(self, x: Array, values: Values, gradient: Fields) -> Array | float:
        """That gradient's part in the covariates' ranges, which belong to no slot."""
        natural = self.problem.covariance.in_ranges(gradient)
        return self.layout.pull_back(x, values, natural) if natural else 0.0

    def _through_transform(self, x: Array, values: Values, mean: Array, jacobian: bool) -> Array:
        """The gradient in the transform's entries of x; that in z is minus that in the mean."""
        natural = {
            name: jacobian * log_jacobian - np.einsum("i,i", mean, z)
            for name, (z, log_jacobian) in self.observation.transform_derivatives(values).items()
        }
        return self.layout.pull_back(x, values, natural)

    def wall(self, x: Array, wanted: frozenset[str]) -> Array | None:
        """The `normal` of `relaxed`, without the likelihood."""
        if not self.problem.bounds:
            return None
        with np.errstate(all="ignore"):
            return self._violation(x, wanted, 0.0, None)[1]

    def _violation(
        self, x: Array, wanted: frozenset[str], margin: float, at: Any
    ) -> tuple[float, Array | None]:
        if not self.problem.bounds:
            return 0.0, None
        through = self._map if at is None else self._tree
        values, total, slopes = through.constrain(x), 0.0, {}
        for slot, bounds in self.problem.bounds.items():
            if bounds.excess(field := through.anisotropy(x, values, slot)) < -margin:
                continue
            if not np.isfinite(field).all():
                return math.inf, np.full(self.size, np.nan)
            violation, slopes[slot] = bounds.violation(field, margin)
            total += violation
        return total, through.pull_back(x, values, slopes, wanted, at) if slopes else None

    def mean_given(self, x: Array, bounded: bool = True) -> MeanGiven | None:
        """The integrated mean's conditional, empty without one; None where x has no density."""
        result = self._evaluate(x, bounded)
        return result.mean if result.value > -math.inf else None

    def fitted_mean(self, x: Array) -> Array | None:
        """The integrated mean's expected field given x, (n,); None without one, or a density."""
        given = self.mean_given(x, bounded=False)
        if self._mean is None or given is None:
            return None
        return self._mean.field(given)

    def mean_gradients(self, x: Array, most: int | None = None) -> Array:
        """Rows that span the gradients in x of an integrated mean's conditional.

        For q coefficients they take q (q + 5) / 2 + 1 gradients of the likelihood. With `most`,
        only the first rows are given, which are for the conditional's mean.
        """
        given, values = self.mean_given(x), self.layout.constrain(x)
        assert self._mean is not None and given is not None
        (z, fields, slope, _), rows = self.gaussian_view(x), []
        pairs = self._mean.gradient_pairs(self.problem.bound_at(values), z, fields, given)
        wanted = frozenset(self.layout.slices)
        for pair in itertools.islice(pairs, most):
            one, other = (self._cotangents(gradient, slope) for gradient in pair)
            change = {slot: one[slot] - other[slot] for slot in one}
            row = self._tree.pull_back(x, values, change, wanted)
            first, second = (self._through_ranges(x, values, gradient) for gradient in pair)
            row += first - second
            rows.append(row + self._through_transform(x, values, change["mean"], jacobian=False))
        return np.array(rows)

    def complete(self, x: Array, rng: np.random.Generator, given: MeanGiven | None = None) -> Array:
        """Return the whole vector u, with the integrated mean drawn from its conditional."""
        if self.integrated is None:
            return x.copy()
        given = given or self.mean_given(x)
        assert given is not None
        draw = given.mean + given.root @ rng.standard_normal(len(given.mean))
        start = self.problem.layout.slices[self.integrated].start
        return np.concatenate([x[:start], draw, x[start:]])


def _possible(fields: Fields) -> bool:
    """Whether the fields are so ordinary that a likelihood's error cannot be their fault."""
    try:
        check_values(fields)
    except ValueError:
        return False
    each = processes_of(fields)
    largest = max(fields.nugget.max(), *(np.abs(x.anisotropy).max() for x in each))
    return bool(max(np.abs(np.log(x.sd)).max() for x in each) < 100 and largest < 1e60)
