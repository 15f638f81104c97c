"""The base of terms whose weights share one learnt SD: smooths, group effects and their like."""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, kept
from nsgp.priors import Gamma, Normal, Prior, check_prior, constrain
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values

_FIRST_SCORE = 0.5  # of the SD in its prior. Above 0, the search also tries a start with the term.


def slope_spread(context: Context) -> float:
    """The prior SD of a field's change for one SD of a covariate."""
    return context.spread / (1 if context.link == "identity" else 2)


class Term(ParameterProcess):
    """`field(s) = constant + slope line(s) + sd B(s) weights`, with K weights that are N(0, 1).

    A subclass writes `construct`, which learns from the training sites, and `design`, which gives
    B at any sites. It then has gradients, is integrated out by `Model.approximate`, adds to other
    processes with `+`, and is read by `Fit.term`. Everything is on the field's real (link) scale.

    The parameters are `sd` and `weights`, (K,). There is a `slope` if the subclass gives a `line`.
    There is a `constant`, `Normal(centre, spread)`, unless another term of a sum gives the level.
    """

    exact_hints = unimodal = True
    _weight_count = 0  # until `parameters` has been called

    @abstractmethod
    def construct(self, context: Context) -> Sequence[str]:
        """Learn knots, levels or scalings from `context.sites`, and return a label for each weight.

        It is called once, on a private copy, which keeps what it learns in attributes.
        """

    @abstractmethod
    def design(self, sites: Sites) -> Any:
        """Return B, (n, K), as an array or a `scipy.sparse` array. It is asked for once a table.

        A site's row must not depend on which other sites are given. Rows whose squares sum to about
        1 make `sd` the typical size of the term, as its default prior assumes.
        """

    def line(self, sites: Sites) -> Array | None:
        """Return a column, (n,), whose slope is not shrunk; by default None. Optional."""
        return None

    def sd_prior(self, context: Context) -> Prior:
        """Return the prior of `sd`, for the `context` that `construct` has had. Optional.

        By default it is exponential, with a mean of `spread / 3`, or `spread / 5` in a log field:
        the response's SD in the mean, and 0.3 in a log SD.
        """
        return Gamma(1, (3 if context.link == "identity" else 5) / context.spread)

    def new_effects(self, sites: Sites) -> Iterable[tuple[Array, Array]]:
        """Yield effects that have no weight, such as those of new levels. Optional.

        Each is a pair of arrays, (n,): its SD at the sites for an `sd` of 1, which is zero wherever
        the weights give the effect, and keys. Sites with equal keys share a value.
        """
        return ()

    def name(self) -> str:
        """Return what `Fit.terms` calls it. By default, the name of its class."""
        return type(self).__name__

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        labels = self.construct(context)
        if not isinstance(labels, Iterable) or not (labels := list(labels)):
            raise ValueError(f"{self!r}: construct must return a label for each weight")
        self._weight_count = len(labels)
        design, line = self._columns(context.sites)
        if not abs(design).max():
            raise ValueError(f"{self!r}: design is zero at every training site")
        if any(spread.any() for spread, _ in self._new_effects(context.sites)):
            raise ValueError(f"{self!r}: new_effects must give an SD of zero at the training sites")
        declared = {}
        if context.holds_level:
            level = Normal(context.center, context.spread)
            declared["constant"] = Parameter(level, scale=context.spread / 2)
        if line is not None:
            declared["slope"] = Parameter(Normal(0, slope_spread(context) / np.std(line)))
        prior = check_prior(self.sd_prior(context), f"{context.name}.sd", 0)
        declared["sd"] = Parameter(prior, initial=constrain(prior, np.array(_FIRST_SCORE)))
        scaled_by = "sd", [0] * len(labels)
        weights = Parameter(Normal(), len(labels), labels=labels, latent=True, scaled_by=scaled_by)
        return declared | {"weights": weights}

    def _columns(self, sites: Sites) -> tuple[Any, Array | None]:
        return kept(sites, self, functools.partial(self._computed, sites))

    def _computed(self, sites: Sites) -> tuple[Any, Array | None]:
        design, line = self.design(sites), self.line(sites)
        as_array = sparse.csr_array if sparse.issparse(design) else np.asarray
        design = as_array(design, dtype=float)
        if self._weight_count:
            self._check("design", design, (len(sites), self._weight_count))
        if line is not None:
            self._check("line", line := np.asarray(line, float), (len(sites),))
        return design, line

    def _check(self, method: str, array: Any, shape: tuple[int, ...]) -> None:
        if array.shape != shape:
            raise ValueError(
                f"{self!r}: {method} returned the shape {array.shape}, where {shape} is needed. "
                "Whatever decides the columns must be learnt in construct, which labels each"
            )
        if not np.isfinite(array.data if sparse.issparse(array) else array).all():
            raise ValueError(f"{self!r}: {method} returned values that are not finite")

    def _new_effects(self, sites: Sites) -> list[tuple[Array, Array]]:
        """With whole numbers for keys."""
        effects = []
        for effect in self.new_effects(sites) or ():
            if not isinstance(effect, tuple) or len(effect) != 2:
                raise TypeError(f"{self!r}: new_effects must yield pairs of SDs and keys")
            self._check("new_effects", spread := np.asarray(effect[0], float), (len(sites),))
            effects.append((spread, np.unique(effect[1], return_inverse=True)[1]))
        return effects

    def evaluate(self, values: Values, sites: Sites) -> Array:
        design, line = self._columns(sites)
        field = values.get("constant", 0.0) + design @ (values["sd"] * values["weights"])
        return field if line is None else field + values["slope"] * line

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        design, line = self._columns(sites)
        products = cotangent @ design
        found = {"sd": products @ values["weights"], "weights": values["sd"] * products}
        found |= {"constant": cotangent.sum()} if "constant" in values else {}
        return found if line is None else found | {"slope": cotangent @ line}

    def basis(self, values: Values, sites: Sites, name: str) -> Array:
        return self.sparse_basis(values, sites, name).toarray()

    def sparse_basis(self, values: Values, sites: Sites, name: str) -> Any:
        return float(values["sd"]) * sparse.csr_array(self._columns(sites)[0])

    def unseen(self, values: Values, sites: Sites) -> Iterator[tuple[Array, Array]]:
        effects = kept(sites, (self, "new"), lambda: self._new_effects(sites))
        return ((values["sd"] * spread, keys) for spread, keys in effects)


def design_at(term: Term, sites: Sites) -> Any:
    """A term's `design`, which is computed once for these sites."""
    return term._columns(sites)[0]
