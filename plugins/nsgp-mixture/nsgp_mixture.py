"""The mixture-component processes of Risser and Calder (2017), the method of convoSPAT."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import cdist, pdist
from scipy.special import softmax

import nsgp

Array = NDArray[Any]
Values = Mapping[str, Any]


class _Blend(nsgp.ParameterProcess):
    def __init__(self, components: int | ArrayLike = 9, bandwidth: float | None = None) -> None:
        if bandwidth is not None and not 0 < bandwidth < math.inf:
            raise ValueError(f"bandwidth must be positive and finite, not {bandwidth!r}")
        self.components, self.bandwidth = components, bandwidth

    def _place(self, context: nsgp.Context) -> int:
        self.locations = context.knots(self.components)
        gaps = pdist(self.locations)
        self.width = self.bandwidth or gaps[gaps > 0].min(initial=context.extent) / 2
        return len(self.locations)

    def _weights(self, sites: nsgp.Sites) -> Array:
        # The weights have no parameters, so each set of sites needs them once.
        known = _WEIGHTS.setdefault(sites, weakref.WeakKeyDictionary())
        if self not in known:
            distances = cdist(sites.scaled, self.locations, "sqeuclidean")
            known[self] = softmax(-distances / (2 * self.width**2), axis=1)
        return known[self]


_WEIGHTS: weakref.WeakKeyDictionary[nsgp.Sites, Any] = weakref.WeakKeyDictionary()


class Mixture(_Blend):
    """`field(s) = sum_k w_k(s) values_k`, with `w_k` proportional to `exp(-|s - b_k|^2 / 2h^2)`.

    It serves in any slot, and blends on the slot's link scale.

    Args:
        components: How many k-means centres b_k to use, or an array (K, d) of them.
        bandwidth: h, in the coordinates' units. By default half the least gap between centres.
        prior: Of each value. The default is normal and follows the data's scale.
    """

    def __init__(
        self,
        components: int | ArrayLike = 9,
        bandwidth: float | None = None,
        prior: nsgp.Prior | None = None,
    ) -> None:
        super().__init__(components, bandwidth)
        self.prior = prior

    def parameters(self, context: nsgp.Context) -> Mapping[str, nsgp.Parameter]:
        count, prior = (
            self._place(context),
            self.prior or nsgp.Normal(context.center, context.spread),
        )
        return {"values": nsgp.Parameter(prior, count, locations=self.locations)}

    def evaluate(self, values: Values, sites: nsgp.Sites) -> Array:
        return self._weights(sites) @ values["values"]

    def vjp(self, values: Values, sites: nsgp.Sites, cotangent: Array) -> Values:
        return {"values": cotangent @ self._weights(sites)}

    def linear(self, sites: nsgp.Sites) -> Array:
        return self._weights(sites)


class MixtureAnisotropy(_Blend):
    """`S(s) = sum_k w_k(s) S_k`: whole matrices are blended, in any dimension.

    Each `S_k = L_k L_k'`, where `L_k = diag(ranges_k) (I + shears_k)` with `shears_k` strictly
    lower triangular and N(0, 1). The weights and arguments are as in `Mixture`.
    """

    matrix = True

    def parameters(self, context: nsgp.Context) -> Mapping[str, nsgp.Parameter]:
        count, d = self._place(context), context.sites.coords.shape[1]
        self.below = np.tril_indices(d, -1)
        ranges = nsgp.Parameter(nsgp.LogNormal(context.center / 2, context.spread / 2), (count, d))
        shears = nsgp.Parameter(nsgp.Normal(0, 1), (count, len(self.below[0])))
        return {"ranges": ranges} | ({"shears": shears} if d > 1 else {})

    def _roots(self, values: Values) -> Array:
        count, d = values["ranges"].shape
        unit = np.tile(np.eye(d), (count, 1, 1))
        unit[:, *self.below] = values.get("shears", 0)
        return values["ranges"][..., None] * unit

    def evaluate(self, values: Values, sites: nsgp.Sites) -> Array:
        roots = self._roots(values)
        return np.tensordot(self._weights(sites), roots @ roots.swapaxes(1, 2), 1)

    def vjp(self, values: Values, sites: nsgp.Sites, cotangent: Array) -> Values:
        roots, pooled = self._roots(values), np.tensordot(self._weights(sites).T, cotangent, 1)
        roots_bar = (pooled + pooled.swapaxes(1, 2)) @ roots
        return {
            "ranges": (roots_bar * roots).sum(axis=2) / values["ranges"],
            "shears": (roots_bar * values["ranges"][..., None])[:, *self.below],
        }
