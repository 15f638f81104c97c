"""The nearest-neighbour Gaussian process for the response (Finley et al. 2019)."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, whole_number
from nsgp.likelihoods.base import BoundLikelihood, SumContext
from nsgp.likelihoods.full_scale import BoundFullScale
from nsgp.likelihoods.gaussian import GaussianBound
from nsgp.likelihoods.replicates import bind_replicates
from nsgp.likelihoods.response import BoundNNGP, BoundOnGraph
from nsgp.likelihoods.vecchia import VecchiaLikelihood, bind_vecchia
from nsgp.machine.threads import serial_blas
from nsgp.spatial.greedy import Graph, choose_graph
from nsgp.spatial.inducing import Basis, checked_inducing, choose_inducing


class NNGP(VecchiaLikelihood):
    """`p(z) = prod_i p(z_i | z_q(i))`, where q(i) is the k nearest earlier sites; O(n k^3).

    Each factor is the normal conditional of `Exact`, with the nugget. It is `Model`'s default
    beyond 400 rows if the smoothness is above 1.5 or estimated; for binary data and sparse counts
    it then has k = 31. Its predictor is `AdaptiveKriging`.

    For a sum of processes, q(i) is chosen from each process's 2 k nearest earlier rows, one by one
    for the variance that they remove. Replicates with the same sites share their factors.

    Args:
        neighbors: k. From n - 1 on, the likelihood is exact.
        ordering: "maxmin", in which each site is the furthest from all those before it, or "given"
            for the order of the rows.
        pool_repeats: Whether rows with equal coordinates count as one site. Otherwise they fill
            the places of k neighbours, and the dependence between sites is understated. With
            `w_i = (sd_i / nugget_i)^2`, the approximation is made for each site's w-weighted mean
            of `(z_i - mean_i) / sd_i`, and the deviations from that mean have their exact density.
            Rows at one site must have the same anisotropy, or a `ValueError` is raised; they get
            equal parts of its gradient. It does not serve a sum.
        inducing: For a sum: how many values of its processes every row is also conditioned on. They
            are chosen for the variance that they remove, and are integrated out. Processes over
            different axes need them, and 128 make a fit about five times as slow.
    """

    inducing = 0  # for instances that were pickled without it

    def __init__(
        self,
        neighbors: int = 15,
        ordering: str = "maxmin",
        *,
        pool_repeats: bool = False,
        inducing: int = 0,
    ) -> None:
        super().__init__(neighbors, ordering, pool_repeats=pool_repeats)
        self.inducing = whole_number(inducing, "inducing", 0)

    def bind(self, coords: ArrayLike, smoothness: float = 0.5) -> BoundLikelihood:
        if self.inducing:
            raise ValueError("inducing= serves a sum of processes; for one process, leave it out")
        return bind_vecchia(BoundNNGP, self, coords, smoothness)

    def bind_sum(self, context: SumContext) -> BoundLikelihood:
        if self.pool_repeats:
            raise ValueError(
                "pool_repeats serves one process, not a sum of processes or replicates; leave it "
                "out, since their neighbours are chosen for the variance that they remove"
            )

        return bind_replicates(context, partial(self._bind_rows, context), len(context.alike))

    def _bind_rows(self, context: SumContext, rows: Array, replicates: int) -> GaussianBound:
        fields, inducing = context.fields.take(rows), np.empty((0, 2), np.intc)
        if self.inducing:
            choose = partial(choose_inducing, fields, self.inducing)
            inducing = checked_inducing(context.remember(f"{replicates}.inducing", choose), fields)

        def table() -> Array:
            basis = Basis(fields, inducing).columns if len(inducing) else None
            return choose_graph(fields, self.neighbors, self.ordering, basis).table()

        with serial_blas:
            graph = Graph.of_table(context.remember(str(replicates), table), len(rows))
        return BoundFullScale(graph, inducing) if len(inducing) else BoundOnGraph(graph)
