"""A map from white noise to nearly the posterior of the latent values, given pseudo-data."""

import numpy as np

from nsgp._ext import core
from nsgp._ext.vecchia import incomplete
from nsgp.common.arguments import Array
from nsgp.fields import Fields, gradient_of
from nsgp.spatial.matern import Matern
from nsgp.spatial.neighborhoods import Neighborhoods


class LatentGraph:
    """Each site's earlier neighbours. Nodes are the sites in the order of the `plan`'s graph.

    Attributes:
        rows: Each node's row, and `nodes` each row's node.
        places: Each node's place in the `plan`.
    """

    def __init__(self, plan: Neighborhoods) -> None:
        self.plan = plan
        self.places = np.argsort(plan.order)
        self.rows = plan.targets[self.places]
        self.nodes = np.argsort(self.rows)
        padded = np.append(self.nodes, -1).astype(np.intc)
        self.neighbors = padded[plan.neighbor_rows()[self.places]]


class LatentMap:
    """`z = centre + shift(white)`, for a prior N(mean, C + nugget^2) and terms in each shift s.

    Those are `exp(potential s - precision s^2 / 2)`. An infinite precision pins a row at its
    centre. The white noise is by node, and all else by row.
    """

    def __init__(
        self,
        graph: LatentGraph,
        fields: Fields,
        matern: Matern,
        centre: Array,
        precision: Array,
        potential: Array,
    ) -> None:
        self.graph, self.fields, self.matern = graph, fields, matern
        self.residual = (centre - fields.mean)[:, None]
        scalars, vectors, weights = (
            each[graph.places] for each in graph.plan.regress(fields, matern, self.residual)
        )
        variance, error = scalars[:, 0] + scalars[:, 1], vectors[:, 1, 0] - vectors[:, 0, 0]
        self.factor = incomplete.Factor(
            graph.neighbors, weights, variance, error, precision[graph.rows], potential[graph.rows]
        )

    def shift(self, white: Array) -> Array:
        return self.factor.color(white)[self.graph.nodes]

    def white_gradient(self, slope: Array) -> Array:
        """The gradient in the white noise, from the gradient `slope` in the shift."""
        return self.factor.pull_back(slope[self.graph.rows])[0]

    def gradient(self, white: Array, shift: Array, slope: Array) -> tuple[Fields, Array, Array]:
        """The gradient in the fields, the precision and the potential.

        It is that of the log Jacobian plus a function whose gradient in the shift is `slope`.
        """
        graph, plan = self.graph, self.graph.plan
        mean_bar = self.factor.pull_back(slope[graph.rows])[1]
        *bars, precision, potential = self.factor.adjoint(white, shift[graph.rows], mean_bar)
        weights, variance, error = (each[plan.order] for each in bars)
        found = core.condition_adjoint(
            plan,
            self.fields,
            self.matern,
            self.residual,
            plan.k * np.arange(plan.count + 1, dtype=np.int64),
            np.column_stack([variance, variance, error]),
            -error[:, None],
            np.append(weights, 0),
        )
        return gradient_of(self.fields, found), precision[graph.nodes], potential[graph.nodes]
